"""The default `Config` against pycma, evosax and Nevergrad: mean regret on equal budgets."""

from collections.abc import Iterator

import common
import numpy as np
import rivals
import suite

import smras_jax as sm

SEEDS = common.seeds(20)


def peer_regrets(case: suite.Case) -> dict[str, float]:
    return common.cached(f"{case.name}-{len(SEEDS)}", lambda: rivals.regrets(case, SEEDS))


def own_regrets(case: suite.Case, seeds: range) -> np.ndarray:
    problem = sm.Problem(case.simulate, sm.Real(case.start, case.scale))
    config = sm.Config(case.budget, common_random_numbers=case.common)
    return case.regret(sm.run(seeds, problem, config).x)


def rows(cases: list[suite.Case], ratios: list[float]) -> Iterator[list]:
    for case in cases:
        ours, peers = float(own_regrets(case, SEEDS).mean()), peer_regrets(case)
        ratios.append(ours / min(peers.values()))
        yield [case.name, len(case.start), f"{case.budget:,}", ours, *peers.values(), ratios[-1]]


def summary(ratios: list[float]) -> str:
    return f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}, worst {max(ratios):.2f}"


if __name__ == "__main__":
    header = ["problem", "d", "budget", "ours", "pycma", "noise handler", "evosax", "TBPSA"]
    everything: list[float] = []
    for title, cases in (("Development", suite.DEVELOPMENT), ("Later", suite.LATER)):
        ratios: list[float] = []
        common.table(title, [*header, "ours / best peer"], rows(cases, ratios))
        print(f"\n{title}: {summary(ratios)}")
        everything += ratios
    print(f"All: {summary(everything)}")
