"""Whether a result knows that its search was still gaining, on the models from the field.

A run is far if it ends over 10% above the minimum, and ten times its budget would halve the
model's mean regret. It is near within 1%. An argument picks `design` or `set_aside`.
"""

import importlib
import sys
from collections.abc import Iterator

import common
import field_solvers
import numpy as np

import smras_jax as sm

BUDGETS, SEEDS = (1000, 10_000, 100_000), 6
FAR, NEAR = 10, 1


def verdicts(half: str) -> Iterator[list]:
    far, near = [], []
    for model in importlib.import_module(f"field_models.{half}").MODELS:
        problem = field_solvers.problem(model)
        runs = [sm.run(common.seeds(SEEDS), problem, sm.Config(own)) for own in BUDGETS]
        regrets = np.array([model.regret(np.asarray(field_solvers.joined(own.x))) for own in runs])
        says = np.array([own.is_gaining for own in runs])
        is_mended = regrets[1:].mean(axis=1, keepdims=True) < regrets[:-1] / 2
        far += says[:-1][is_mended & (regrets[:-1] > FAR)].tolist()
        near += says[regrets < NEAR].tolist()
    yield [half, *(f"{sum(own)} of {len(own)}" for own in (far, near))]


if __name__ == "__main__":
    print(common.hardware())
    rows = (row for half in sys.argv[1:] or ["design", "set_aside"] for row in verdicts(half))
    common.table("Runs that say that they were still gaining", ["models", "far", "near"], rows)
