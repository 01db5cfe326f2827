"""Tables 1, 3, 4 and 5: the paper, its presets here, and the default `Config`.

Each entry is the exact objective at the returned x. Arguments pick tables: `tables.py 1 3`.
"""

import sys
from collections.abc import Iterator

import common
import numpy as np
import published

import smras_jax as sm


def exact(problem: sm.Problem, config: sm.Config, seeds: int) -> np.ndarray:
    return problem.args.exact(sm.run(common.seeds(seeds), problem, config).x)


def table_1() -> Iterator[list]:
    for name, theirs in published.TABLE_1.items():
        problem, preset = getattr(sm.paper, name)()
        configs = preset, sm.Config(preset.budget, common_random_numbers=False)
        ours = [common.mean_and_error(exact(problem, config, 50), 3) for config in configs]
        yield [name, f"{preset.budget:,}", f"{problem.args.optimum()[1]:.0f}", theirs, *ours]


def table_3() -> Iterator[list]:
    wins = 0
    for case, row in enumerate(published.TABLE_3, 1):
        cells = []
        for periods, theirs in zip(published.PERIODS, row, strict=True):
            problem, preset = sm.paper.inventory(case, periods)
            ours = [exact(problem, each, 25).mean() for each in (preset, sm.Config(preset.budget))]
            wins += ours[1] <= theirs
            cells.append(f"{theirs:.1f} / {ours[0]:.1f} / {ours[1]:.1f}")
        yield [case, f"{problem.args.optimum()[1]:.1f}", *cells]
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
