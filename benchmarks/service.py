"""The default `Config` under limits, and on ratios and tails. Arguments pick problems."""

import sys
from collections.abc import Iterator

import common
import numpy as np
from service_suite import CASES, Case

import smras_jax as sm

RUNS, BUDGETS = 200, (10_000, 100_000)


def cells(case: Case, budget: int) -> list:
    config = sm.Config(budget, common_random_numbers=case.common)
    results = sm.run(common.seeds(RUNS), case.problem, config)
    is_feasible = np.array([np.max(case.margins(result.x)) <= 0 for result in results])
    values = np.array([case.exact(result.x) for result in results])
    gaps = np.abs(values / case.best - 1)[is_feasible]
    counts = results.ok.sum(), is_feasible.sum(), np.sum(results.ok & ~is_feasible)
    return [" / ".join(map(str, counts)), f"{gaps.mean():.2%} ({gaps.max():.1%})"]


def rows(names: list[str]) -> Iterator[list]:
    for name in names:
        case = CASES[name]()
        found = [cell for budget in BUDGETS for cell in cells(case, budget)]
        yield [name, case.problem.space.dimension, *found]


if __name__ == "__main__":
    heads = [head for budget in BUDGETS for head in (f"runs at {budget:,}", "mean gap (largest)")]
    title = f"Of {RUNS} runs: ok / truly feasible / ok but infeasible, and the gap of the feasible"
    common.table(title, ["problem", "d", *heads], rows(sys.argv[1:] or list(CASES)))
