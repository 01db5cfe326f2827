"""A slow run with a checkpoint. It says when it has begun to simulate, so that it can be killed."""

import functools
import sys
import time

import numpy as np

import smras_jax as sm

announce = functools.cache(lambda: print("running", flush=True))


def simulate(rng, x):
    time.sleep(2e-4)
    return np.sum((x - 3.0) ** 2) * rng.exponential() + rng.normal()


def solve(checkpoint=None, callback=None):
    problem = sm.Problem.from_python(simulate, sm.Real([0.0, 0.0], 5.0))
    config = sm.Config(2000, common_random_numbers=False, surrogate=False)
    return sm.run(0, problem, config, checkpoint=checkpoint, callback=callback)


if __name__ == "__main__":
    solve(sys.argv[1], lambda _: announce())
