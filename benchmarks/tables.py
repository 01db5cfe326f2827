"""Tables 1, 3, 4 and 5: the paper, its presets here, and the default `Config`.

Each entry is the exact objective at the returned x. Arguments pick tables: `tables.py 1 3`.
`tables.py readings` changes one reading of the paper at a time.
"""

import dataclasses
import itertools
import sys
from collections.abc import Iterator

import common
import numpy as np
import published

import smras_jax as sm


def exact(problem: sm.Problem, config: sm.Config, seeds: int) -> np.ndarray:
    return problem.args.exact(sm.run(common.seeds(seeds), problem, config).x)


def over_paper(problem: sm.Problem, ours: float, theirs: float) -> float:
    least = problem.args.optimum()[1]
    return (ours - least) / (theirs - least)


def table_1() -> Iterator[list]:
    for name, theirs in published.TABLE_1.items():
        problem, preset = getattr(sm.paper, name)()
        configs = preset, sm.Config(preset.budget, common_random_numbers=False)
        ours = [common.mean_and_error(exact(problem, config, 50), 3) for config in configs]
        yield [name, f"{preset.budget:,}", f"{problem.args.optimum()[1]:.0f}", theirs, *ours]


def table_3() -> Iterator[list]:
    wins, ratios = 0, []
    for case, row in enumerate(published.TABLE_3, 1):
        cells = []
        for periods, theirs in zip(published.PERIODS, row, strict=True):
            problem, preset = sm.paper.inventory(case, periods)
            ours = [exact(problem, each, 25).mean() for each in (preset, sm.Config(preset.budget))]
            wins += ours[1] <= theirs
            ratios.append(over_paper(problem, ours[0], theirs))
            cells.append(f"{theirs:.1f} / {ours[0]:.1f} / {ours[1]:.1f}")
        yield [case, f"{problem.args.optimum()[1]:.1f}", *cells]
    means = np.exp(np.log(ratios).reshape(8, -1).mean(axis=0))
    yield ["the preset's regret over the paper's", "", *(f"{mean:.2f}" for mean in means)]
    print(f"\nThe default is at or below the paper in {wins} of 32 cells.")


def line_table(servers: int) -> Iterator[list]:
    totals = np.zeros(4, int)
    for spaces, (allocation, theirs) in enumerate(published.LINES[servers], 1):
        problem, preset = sm.paper.buffer_allocation(servers, spaces)
        bar = problem.args.exact(allocation)
        configs = preset, sm.Config(preset.budget), sm.Config.cross_entropy(preset.budget)
        counts = [theirs, *(np.sum(exact(problem, each, 16) >= bar - 1e-9) for each in configs)]
        totals += counts
        yield [spaces, preset.budget, allocation, f"{bar:.4f}", *counts]
    yield ["all", "", "", "", *totals]


def other_rounding(preset: sm.Config) -> dict:
    rounds_down = not preset.replications.rounds_down
    return {"replications": dataclasses.replace(preset.replications, rounds_down=rounds_down)}


READINGS = {
    "the preset": lambda _: {},
    "the other random numbers": lambda own: {
        "common_random_numbers": not own.common_random_numbers
    },
    "the other rounding of M": other_rounding,
    '`answer="smoothed"`': lambda _: {"answer": "smoothed"},
    '`answer="last_fit"`': lambda _: {"answer": "last_fit"},
    '`answer="last_sample"`': lambda _: {"answer": "last_sample"},
    '`covariance="new_mean"`': lambda _: {"covariance": "new_mean"},
    "an elite of 1 − ρ₀": lambda own: {"elite_fraction": 1 - own.elite_fraction},
    "ν on the old value": lambda own: {"smoothing": 1 - own.smoothing},
}
SOME_SPACES = 2, 4, 7, 10


def reading_row(name: str) -> list:
    def values(problem: sm.Problem, preset: sm.Config, seeds: int) -> np.ndarray:
        return exact(problem, dataclasses.replace(preset, **READINGS[name](preset)), seeds)

    def ratio(task: tuple, theirs: float) -> float:
        return over_paper(task[0], values(*task, 50).mean(), theirs)

    row = [ratio(getattr(sm.paper, own)(), theirs) for own, theirs in published.TABLE_1.items()]
    for column, periods in enumerate(published.PERIODS[:2]):
        cases = enumerate(published.TABLE_3, 1)
        ratios = [ratio(sm.paper.inventory(case, periods), own[column]) for case, own in cases]
        row.append(np.exp(np.log(ratios).mean()))
    hits = 0
    for servers, spaces in itertools.product(published.LINES, SOME_SPACES):
        problem, preset = sm.paper.buffer_allocation(servers, spaces)
        bar = problem.args.exact(published.LINES[servers][spaces - 1][0])
        hits += np.sum(values(problem, preset, 16) >= bar - 1e-9)
    return [name, *(f"{own:.1f}" for own in row), hits]


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["1", "3", "4", "5"]
    if "1" in wanted:
        header = ["function", "budget", "minimum", "paper", "preset", "default"]
        common.table("Table 1: mean of 50 seeds (standard error)", header, table_1())
    if "3" in wanted:
        header = ["case", "minimum", *(f"{periods:,} periods" for periods in published.PERIODS)]
        common.table("Table 3: mean of 25 seeds, paper / preset / default", header, table_3())
    for number, servers in (("4", 3), ("5", 5)):
        if number in wanted:
            title = f"Table {number}: runs of 16 that are as good as the paper's allocation"
            header = ["spaces", "budget", "allocation", "throughput", "paper", "preset", "default"]
            common.table(title, [*header, "CE"], line_table(servers))
    if "readings" in wanted:
        header = ["reading", *published.TABLE_1, "inventory, 10⁵", "10⁶", "lines, of 128"]
        common.table("Regret over the paper's, and hits", header, map(reading_row, READINGS))
