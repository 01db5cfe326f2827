"""The runs behind the files in version_2/d410cd3, which that commit wrote. Never write them again.

`expected.npz` there holds what it reported for each: the result at the time, or the trials that an
optimizer had asked. For a journal it holds the calls that were finished.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from helpers import PLANE, SEEDS, bowl, python_bowl

import smras_jax as sm


def outputs(key, x):
    noise = jax.random.normal(key, (2,))
    return {"cost": jnp.sum((x - 3.0) ** 2) + noise[0], "load": x.sum() + 0.1 * noise[1]}


def python_outputs(rng, x):
    return {"cost": np.sum((x - 3.0) ** 2) + rng.normal(), "load": x.sum() + 0.1 * rng.normal()}


def python_mixed(rng, x):
    return (x["rate"] - 3) ** 2 + (x["count"] - 4) ** 2 + (x["rule"] != "b") + 0.1 * rng.normal()


def python_centred(rng, x, centre):
    return np.sum((x - centre) ** 2) + rng.normal()


LIMITED = {"objective": "cost", "subject_to": [sm.Mean("load") <= 4]}
MIXED = {
    "rate": sm.Real(lower=0.0, upper=10.0),
    "count": sm.Integer(lower=0, upper=9),
    "rule": sm.Choice(["a", "b", "c"]),
}
PYTHON = sm.Problem.from_python(python_bowl, PLANE)
GUIDED, BY_RANKS = sm.Config(150), sm.Config(6000)
CENTRES = [1.0, 2.0, 3.0, 4.0]


def run(key, problem, config):
    return functools.partial(sm.run, key, problem, config)


# A call that lacks only its checkpoint, the iteration after which the unfinished file was written,
# and the optimum. Each has a finished checkpoint and a saved result too.
CHECKPOINTS = {
    "ranks": (run(SEEDS, bowl(), BY_RANKS), 30, 3),
    "guided": (run(0, PYTHON, GUIDED), 4, 3),
    "ranks_limits": (run(SEEDS, sm.Problem(outputs, PLANE, **LIMITED), BY_RANKS), 20, 2),
    "guided_limits": (
        run(0, sm.Problem.from_python(python_outputs, PLANE, **LIMITED), GUIDED), 4, 2,
    ),
    "tail": (run(SEEDS, dataclasses.replace(bowl(), objective=sm.CVaR(level=0.9)), BY_RANKS), 8, 3),
    "sweep": (
        functools.partial(
            sm.sweep, 0, sm.Problem.from_python(python_centred, PLANE, args=0.0),
            sm.Config(600, surrogate=False), CENTRES,
        ),
        10, np.array(CENTRES)[:, None],
    ),
}  # fmt: skip

# The config of a run of `python_bowl`, and the call at which it was cut off.
JOURNALS = {"ranks": (sm.Config(600, surrogate=False), 203), "guided": (GUIDED, 44)}

# The simulator, and the arguments and keywords of an `Optimizer`.
OPTIMIZERS = {
    "ranks": (python_bowl, (0, PLANE, sm.Config(600, surrogate=False)), {}),
    "guided": (python_bowl, (0, PLANE, GUIDED), {}),
    "guided_limits": (python_outputs, (0, PLANE, GUIDED), LIMITED),
    "guided_mixed": (python_mixed, (0, MIXED, GUIDED), {}),
}
