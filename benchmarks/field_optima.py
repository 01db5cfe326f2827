"""Solve the field benchmark's models again, and check what is stored and what is simulated."""

import json
from collections.abc import Iterator

import common
import numpy as np
from field_models.model import Model
from field_models.sample_average import SampleAverage, sampling_error

OBSERVATIONS = 100_000
MOST_STANDARD_ERRORS = 4
# Costs are compared and not points, since a flat region has many optima. In per cent.
MOST_DISAGREEMENT = 1e-4


def rows(models: list[Model], store: bool, faults: list[str]) -> Iterator[list]:
    for model in models:
        solved = model.solve(model)
        if store:
            model.optimum_file.parent.mkdir(exist_ok=True)
            model.optimum_file.write_text(json.dumps(solved.round(6).tolist()) + "\n")
        disagreement, at_start = model.regret(np.array([solved, model.start]))
        halfway_up = model.nearest_allowed((model.optimum + model.upper) / 2)
        scores = model.discrepancy(np.array([model.optimum, model.start, halfway_up]), OBSERVATIONS)
        if not abs(disagreement) <= MOST_DISAGREEMENT:
            faults.append(f"{model.name}: the stored optimum is not the one that was found.")
        if not np.abs(scores).max() <= MOST_STANDARD_ERRORS:
            faults.append(f"{model.name}: the simulator's mean is not the true objective.")
        yield [
            model.name,
            model.variables,
            f"{model.minimum:.6g}",
            f"{at_start:.1f}",
            f"{disagreement:.0e}",
            f"{sampling_error(model):.0e}" if isinstance(model.exact, SampleAverage) else "",
            ", ".join(f"{score:.1f}" for score in scores),
        ]


def check(models: list[Model], store: bool) -> list[str]:
    """Print a row for each model, and return what is wrong."""
    header = [
        "model",
        "variables",
        "minimum",
        "start's regret, %",
        "solved again, %",
        "fixed sample's error, %",
        "simulated less true at three points, standard errors",
    ]
    faults: list[str] = []
    common.table("Optima", header, rows(models, store, faults))
    return faults
