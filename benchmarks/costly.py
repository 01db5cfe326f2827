"""The default `Config` against PyBADS and Optuna's `GPSampler`, at budgets of 50 to 500.

Arguments pick problems. With `--alone`, the peers are left out.
"""

import sys
import time
from collections.abc import Iterator

import common
import numpy as np
from costly_suite import DEVELOPMENT, SET_ASIDE, Case

import smras_jax as sm

BUDGETS, OWN_SEEDS = (50, 150, 500), 20
# At each budget. One run of Optuna takes minutes at the largest.
PEER_SEEDS = {"PyBADS": {50: 4, 150: 4, 500: 4}, "Optuna": {50: 4, 150: 4, 500: 1}}


def own_scores(case: Case, budget: int, seeds: int) -> tuple[float, float]:
    """The mean regret, and the median seconds outside the simulator, which leaves out compiling."""
    spent = 0.0
    problem, scores = case.problem(), []

    def simulate(rng, x):
        nonlocal spent
        began = time.process_time()
        value = problem.simulate(rng, x)
        spent += time.process_time() - began
        return value

    timed = sm.Problem.from_python(simulate, problem.space)
    for seed in common.seeds(seeds):
        began, spent = time.process_time(), 0.0
        x = sm.run(seed, timed, sm.Config(budget, common_random_numbers=case.common)).x
        scores.append((case.regret(x), time.process_time() - began - spent))
    regrets, seconds = np.transpose(scores)
    return float(regrets.mean()), float(np.median(seconds))


def peer_scores(peer: str, case: Case, budget: int) -> tuple[float, float]:
    """The mean regret of its best setting in hindsight, and the seconds of its usual one."""
    import costly_rivals

    runs = []
    for seed in common.seeds(PEER_SEEDS[peer][budget]):
        is_short = peer == "Optuna" and budget < max(BUDGETS)
        runs.append(costly_rivals.scores(peer, case, seed, list(BUDGETS[: 3 - is_short]))[budget])
    means = np.array([np.mean([run[setting] for run in runs], axis=0) for setting in runs[0]])
    return float(means[:, 0].min()), float(means[0, 1])


def rows(cases: list[Case], ratios: dict) -> Iterator[list]:
    for case in cases:
        for budget in BUDGETS:
            ours = own_scores(case, budget, OWN_SEEDS)
            regrets, seconds = zip(*(peer_scores(p, case, budget) for p in PEER_SEEDS), strict=True)
            ratios[case, budget] = ours[0] / min(regrets), *(ours[1] / own for own in seconds)
            yield [case.name, len(case.lower), budget, ours[0], *regrets, ratios[case, budget][0]]


def summary(ratios: dict) -> Iterator[list]:
    for title, cases in (("development", DEVELOPMENT), ("set aside", SET_ASIDE)):
        for budget in BUDGETS:
            if found := [ratios[case, budget] for case in cases if (case, budget) in ratios]:
                means = np.exp(np.log(found).mean(axis=0)).tolist()
                yield [title, budget, means[0], max(own[0] for own in found), *means[1:]]


if __name__ == "__main__":
    names = set(sys.argv[1:]) - {"--alone"}
    chosen = [case for case in DEVELOPMENT + SET_ASIDE if case.name in names or not names]
    if "--alone" in sys.argv:
        scores = (
            [c.name, *(own for b in BUDGETS for own in own_scores(c, b, OWN_SEEDS))] for c in chosen
        )
        header = [head for budget in BUDGETS for head in (f"regret at {budget}", "seconds")]
        common.table("Mean regret", ["problem", *header], scores)
    else:
        found: dict = {}
        header = ["problem", "d", "budget", "ours", *PEER_SEEDS, "ours / better peer"]
        common.table("Mean regret", header, rows(chosen, found))
        header = ["problems", "budget", "regret", "worst", *(f"time / {p}" for p in PEER_SEEDS)]
        common.table("Geometric means of the ratios", header, summary(found))
