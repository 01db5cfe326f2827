"""PyBADS and Optuna's `GPSampler` on a case of the costly suite, each at its best.

Neither knows common random numbers. Where we use them, each may also optimise the mean over a few
fixed seeds, as a function without noise. Optuna may answer with its best trial, or with the trial
that its own model holds best. Each setting gives a regret and the peer's own seconds.
"""

import logging
import math
import time
import warnings
from collections.abc import Callable

import common
import numpy as np
import optuna
import torch
from costly_suite import Case
from pybads import BADS

Scores = dict[str, tuple[float, float]]


class Objective:
    """The mean over `fixed` seeds, or else one fresh observation. It keeps its own time."""

    def __init__(self, case: Case, seed: int, fixed: int) -> None:
        self.case, self.seed, self.fixed = case, seed, fixed
        self.rng, self.began = np.random.default_rng([seed, 0]), time.process_time()

    def __call__(self, x: np.ndarray) -> float:
        began = time.process_time()
        rngs = [np.random.default_rng([self.seed, 1 + j]) for j in range(self.fixed)]
        value = np.mean([self.case.simulate(rng, self.rounded(x)) for rng in rngs or [self.rng]])
        self.began += time.process_time() - began
        return float(value)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        x = np.ravel(x)
        return np.array([v if self.case.kind(i) == "r" else round(v) for i, v in enumerate(x)])

    def score(self, x: np.ndarray) -> tuple[float, float]:
        return self.case.regret(self.rounded(x)), time.process_time() - self.began


def bads(case: Case, seed: int, budgets: list[int], fixed: int) -> dict[int, Scores]:
    logging.disable(logging.CRITICAL)
    room = np.array([0.49 * (case.kind(i) != "r") for i in range(len(case.lower))])
    low, high, found = case.lower - room, case.upper + room, {}
    plausible = low + (high - low) / 20, high - (high - low) / 20
    for budget in budgets:
        objective = Objective(case, seed, fixed)
        options = {
            "max_fun_evals": budget // max(fixed, 1),
            "uncertainty_handling": not fixed,
            "noise_final_samples": 1,  # they only value the answer
            "random_seed": seed,
            "display": "off",
        }
        x = BADS(objective, (low + high) / 2, low, high, *plausible, options=options).optimize().x
        found[budget] = {"answer": objective.score(x)}
    return found


def gp_sampler(case: Case, seed: int, budgets: list[int], fixed: int) -> dict[int, Scores]:
    """It does not know its budget, so one run serves for all."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=bool(fixed))
    study, objective = optuna.create_study(sampler=sampler), Objective(case, seed, fixed)
    points, found = [], {}

    def suggest(trial: optuna.Trial, index: int) -> float:
        name, low, high = f"x{index}", case.lower[index], case.upper[index]
        if case.kind(index) == "c":
            return trial.suggest_categorical(name, list(range(int(high) + 1)))
        if case.kind(index) == "i":
            return trial.suggest_int(name, int(low), int(high))
        return trial.suggest_float(name, low, high)

    def observe(trial: optuna.Trial) -> float:
        points.append(np.array([suggest(trial, index) for index in range(len(case.lower))]))
        return objective(points[-1])

    for budget in budgets:
        study.optimize(observe, budget // max(fixed, 1) - len(points))
        found[budget] = {"best trial": objective.score(points[study.best_trial.number])}
        if sampler._gprs_cache_list:
            model = sampler._gprs_cache_list[0]
            favourite = int(model.posterior(model._X_train)[0].argmax())
            found[budget]["model's best"] = objective.score(points[favourite])
    return found


PEERS: dict[str, Callable] = {"PyBADS": bads, "Optuna": gp_sampler}


def scores(peer: str, case: Case, seed: int, budgets: list[int]) -> dict[int, Scores]:
    """Of each of the peer's settings, at each budget."""

    def compute() -> dict:
        with warnings.catch_warnings(action="ignore"):
            found = PEERS[peer](case, seed, budgets, 0)
            for budget in budgets if case.common else ():
                for fixed in {1, round(math.sqrt(budget) / 3)} if budget < 500 else {5, 10}:
                    own = PEERS[peer](case, seed, [budget], fixed)[budget]
                    found[budget] |= {f"{name}, {fixed} seeds": own[name] for name in own}
        return {str(budget): own for budget, own in found.items()}

    name = f"{peer}-{case.name}-{seed}-{'-'.join(map(str, budgets))}"
    return {int(budget): own for budget, own in common.cached(name, compute).items()}
