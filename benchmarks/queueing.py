"""Queueing networks: their speed against SimPy, their agreement with ciw, and a roster.

An argument picks `speed`, `ciw` or `roster`. Run `speed` on one core, with `taskset -c 0`.
"""

import json
import random
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ciw_twin
import common
import numpy as np
from networks import MODELS

import smras_jax as sm

SIMPY_RUNS, OBSERVATIONS, BUDGET = 20, 2000, 10_000
NETWORKS, CIW_RUNS = 10, 100
NOTEBOOK = Path(__file__).parent.parent / "notebooks" / "5_emergency_department.ipynb"
ROSTERS, JUDGING_RUNS = 10, 4000


def speed(name: str) -> list:
    """Compiling is left out."""
    model, rng, theirs = MODELS[name], random.Random(0), []

    def in_simpy() -> None:
        theirs.extend(model.in_simpy(rng, model.usual)["cost"] for _ in range(SIMPY_RUNS))

    def evaluate() -> sm.Estimate:
        return sm.evaluate(0, model.problem(), model.usual, OBSERVATIONS)

    def run() -> sm.Result:
        return sm.run(0, model.problem(), sm.Config(BUDGET))

    ours, spent = evaluate().value, run().observations
    first, evaluating = common.in_turns(in_simpy, evaluate, 3) / [SIMPY_RUNS, OBSERVATIONS]
    second, running = common.in_turns(in_simpy, run, 2) / [SIMPY_RUNS, spent]
    each, means = min(first, second), [common.mean_and_error(np.array(theirs), 0), f"{ours:.0f}"]
    return [name, *means, 1000 * each, each / evaluating, each / running]


def agreement() -> Iterator[list]:
    each = [ciw_twin.standard_scores(seed, CIW_RUNS) for seed in common.seeds(NETWORKS)]
    scores = np.abs(np.concatenate([part for own in each for part in own.values()]))
    yield [NETWORKS, len(scores), f"{np.mean(scores < 1.96):.1%}", scores.max()]


def rosters() -> Iterator[list]:
    """The best known is found from the answers, by dropping people while the limits hold."""
    cells, model = json.loads(NOTEBOOK.read_text())["cells"], dict[str, Any]()
    exec("".join(next(own for own in cells if own["cell_type"] == "code")["source"]), model)
    problem, judged = model["problem"], dict[tuple, bool]()

    def is_feasible(roster: tuple) -> bool:
        if roster not in judged:
            x = problem.space.present(np.array([roster], float))
            means = sm.evaluate(
                0, problem, {n: own[0] for n, own in x.items()}, JUDGING_RUNS
            ).outputs
            each = ((own.bound, *own.statistic.names) for own in problem.subject_to)
            judged[roster] = all(
                np.all(means[a].value <= most * means[b].value) for most, a, b in each
            )
        return judged[roster]

    found = []
    for seed in common.seeds(ROSTERS):
        began = time.perf_counter()
        result = sm.run(seed, problem, model["config"])
        seconds, roster = time.perf_counter() - began, tuple(problem.space.encode(result.x))
        found.append(roster)
        yield [seed, result.status, result.x, int(sum(roster)), is_feasible(roster), seconds]
    best = min(filter(is_feasible, found), key=sum)
    for step in np.eye(len(best)):
        while min(fewer := tuple(best - step)) > 0 and is_feasible(fewer):
            best = fewer
    yield ["best known", "", list(map(int, best)), int(sum(best)), True, ""]


if __name__ == "__main__":
    print(common.hardware())
    parts = sys.argv[1:] or ["speed", "ciw", "roster"]
    if "speed" in parts:
        header = ["network", "cost in SimPy", "ours", "SimPy, ms a run", "in evaluate", "in run"]
        common.table("Multiples of SimPy's speed", header, map(speed, MODELS))
    if "ciw" in parts:
        header = ["networks", "totals", "within the 95% interval", "largest standard score"]
        common.table("Agreement with ciw", header, agreement())
    if "roster" in parts:
        header = ["seed", "status", "roster", "staff", "feasible", "seconds"]
        common.table("The emergency department", header, rosters())
