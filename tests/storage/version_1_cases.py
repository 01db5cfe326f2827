"""The runs behind the files in version_1/, which commit 24ac8d3 wrote. Never write them again.

`expected.npz` there holds what that release reported for each: its result, or the trials that an
optimizer had asked and was about to ask.
"""

import dataclasses

import numpy as np
from helpers import PLANE, SEEDS, as_stored, bowl, python_bowl

import smras_jax as sm


def below_line(x):
    return x[0] + x[1] - 2


def python_allocation(rng, x):
    return np.sum((x - [3, 1, 2]) ** 2) + rng.normal()


def python_trough(rng, x):
    """The second coordinate does not matter, so the search scans along it."""
    return (x[0] - 3.0) ** 2 + 0.01 * rng.normal()


SHARES = sm.Allocation(6, 3)
PYTHON = sm.Problem.from_python(python_bowl, PLANE)
PYTHON_CONSTRAINED = sm.Problem.from_python(python_bowl, PLANE, constraints=below_line)
PRESET = dataclasses.replace(sm.paper.inventory(1, 10**6)[1], elite_fraction=0.1, sample_size=20)

# The arguments of `run`, and the iteration after which it was interrupted, if it was.
CHECKPOINTS = {
    "jax_unfinished": (0, bowl(), as_stored(2000), 40),
    "jax_finished": (0, bowl(), as_stored(2000), None),
    "jax_batch_constrained_unfinished": (
        SEEDS, bowl(constraints=below_line), as_stored(2000), 30,
    ),
    "jax_batch_finished": (SEEDS, bowl(), as_stored(1000), None),
    "jax_preset_unfinished": (SEEDS, *sm.paper.inventory(1), 6),
    "jax_restarted_unfinished": (0, bowl(noise=0.0), as_stored(3000), 90),
    "python_finished": (0, PYTHON, sm.Config(600), None),
    "python_batch_constrained_unfinished": (SEEDS, PYTHON_CONSTRAINED, as_stored(600), 12),
    "python_discrete_finished": (
        0, sm.Problem.from_python(python_allocation, SHARES), as_stored(400), None,
    ),
}  # fmt: skip

# The key, space and config, the simulator, and the constraints.
OPTIMIZERS = {
    "mid_sample": (0, PLANE, as_stored(2000), python_bowl, None),
    "mid_sample_batch_constrained": (SEEDS, PLANE, sm.Config(600), python_bowl, below_line),
    "mid_sample_discrete": (0, SHARES, as_stored(400), python_allocation, None),
    "mid_sample_restarting": (0, PLANE, sm.Config(3000), python_bowl, None),
    "mid_recheck": (0, PLANE, PRESET, python_bowl, None),
    "mid_scan": (0, PLANE, as_stored(5000), python_trough, None),
    "mid_race": (0, SHARES, as_stored(400), python_allocation, None),
    "mid_estimate": (0, PLANE, as_stored(600), python_bowl, None),
    "finished": (0, PLANE, as_stored(600), python_bowl, None),
}
