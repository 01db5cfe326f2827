"""The default `Config` against its peers on simulation models of the kind that users bring.

    field.py                    the design half
    field.py --skip-fixed       the same without our engine's fixed settings
    field.py --half set-aside   only once a design is fixed: see field_models/__init__.py
    field.py optima             solve the models again, and check the simulators; runs no search

Regret is the true cost of the answer above the minimum, in per cent of the minimum. Each peer is
shown at the best of four settings, chosen in hindsight for each model and budget. The outside
peers' figures are cached: delete cache/field-* after a change to them.
"""

import argparse
import collections
import functools
import hashlib
import importlib
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import common
import field_optima
import field_solvers as solvers
import numpy as np
from field_models.model import Model

import smras_jax as sm
from smras_jax.support import compiling

BUDGETS = [1_000, 10_000, 100_000]
SEEDS = 6
# Regrets below this per cent count as equal: with whole numbers they can be exactly zero, and
# no user would tell them apart.
NEGLIGIBLE = 0.01
OUTSIDE = {
    "pycma": (solvers.pycma, solvers.fixed_settings),
    "LRA-CMA": (solvers.lra_cma, solvers.adaptive_settings),
}
# In per cent. A run should say that it was still gaining if it ends beyond the first, and the next
# budget halves that; but not if it ends within the second.
FAR, NEAR = 10, 1
OURS, FIXED = "ours", "fixed N, M"


def regrets_by_setting(
    solver: Callable, settings: Callable, model: Model, seeds: range, budget: int
) -> dict[str, list[float]]:
    return {
        "{}×{}".format(*setting): model.regret(solver(model, seeds, budget, setting)).tolist()
        for setting in settings(model, budget)
    }


def peer_regrets(peer: str, model: Model, seeds: range, budget: int) -> dict[str, list[float]]:
    if peer == FIXED:
        return regrets_by_setting(solvers.own, solvers.fixed_settings, model, seeds, budget)
    # A model that is edited must not meet its old figures.
    numbers = np.r_[model.start, model.lower, model.upper, model.minimum]
    version = hashlib.sha256(" ".join(f"{n:.6g}" for n in numbers).encode()).hexdigest()[:8]
    return common.cached(
        f"field-{model.name}-{version}-{peer}-{budget}-{len(seeds)}",
        functools.partial(regrets_by_setting, *OUTSIDE[peer], model, seeds, budget),
    )


def models_of(half: str) -> dict[str, Model]:
    module = importlib.import_module(f"field_models.{half.replace('-', '_')}")
    return {model.name: model for model in module.MODELS}


def own_runs(half: str, name: str, seeds: range, budgets: list[int]) -> dict[int, tuple]:
    """For each budget: the regrets of the default, and whether each run was still gaining."""
    model = models_of(half)[name]
    found = {own: sm.run(seeds, solvers.problem(model), sm.Config(own)) for own in budgets}
    return {
        budget: (model.regret(np.asarray(solvers.joined(own.x))), own.is_gaining)
        for budget, own in found.items()
    }


class Comparison:
    """Prints a table for each budget, and keeps the seconds that each solver took."""

    def __init__(self, models: list[Model], seeds: range, peers: list[str]) -> None:
        self.models, self.seeds, self.peers = models, seeds, peers
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.runs: dict[Model, dict[int, tuple]] = {}

    def run_ours(self, half: str, budgets: list[int]) -> None:
        """Most of the time is compiling, which keeps only one core of a process busy."""
        job = functools.partial(own_runs, half, seeds=self.seeds, budgets=budgets)
        with ProcessPoolExecutor(compiling.cores(), multiprocessing.get_context("spawn")) as pool:
            runs = self._timed(OURS, lambda: list(pool.map(job, [own.name for own in self.models])))
        self.runs = dict(zip(self.models, runs, strict=True))

    def report(self, budget: int) -> None:
        means: dict[str, list[float]] = collections.defaultdict(list)
        peers = [f"{peer} (N×M)" for peer in self.peers]
        header = ["model", "variables", "ours (standard error)", *peers, "ours / best peer"]
        title = f"Mean regret in per cent, budget {budget:,}, {len(self.seeds)} seeds"
        common.table(title, header, (self._row(model, budget, means) for model in self.models))
        print()
        rivals = {peer: [peer] for peer in self.peers}
        rivals |= {"best outside peer": list(OUTSIDE), "best peer": self.peers}
        for name, peers in rivals.items():
            ratio = ratios(means, peers)
            mean, worst = np.exp(np.log(ratio).mean()), self.models[ratio.argmax()].name
            print(f"- ours / {name}: geometric mean {mean:.2f}, worst {ratio.max():.2f} ({worst})")

    def report_gaining(self) -> None:
        far, near = [], []
        for runs in self.runs.values():
            regrets, says = map(np.array, zip(*runs.values(), strict=True))
            is_mended = regrets[1:].mean(axis=1, keepdims=True) < regrets[:-1] / 2
            far += says[:-1][is_mended & (regrets[:-1] > FAR)].tolist()
            near += says[regrets < NEAR].tolist()
        print(
            f"\nStill gaining: {sum(far)} of {len(far)} far runs, {sum(near)} of {len(near)} near"
        )

    def _row(self, model: Model, budget: int, means: dict[str, list[float]]) -> list:
        return [model.name, model.variables, *self._cells(model, budget, means)]

    def _cells(self, model: Model, budget: int, means: dict[str, list[float]]) -> Iterator:
        ours = self.runs[model][budget][0]
        means[OURS].append(ours.mean())
        yield f"{ours.mean():.3g} ({ours.std(ddof=1) / np.sqrt(len(ours)):.2g})"
        for peer in self.peers:
            found = self._timed(
                peer, functools.partial(peer_regrets, peer, model, self.seeds, budget)
            )
            regret, setting = min((np.mean(regrets), name) for name, regrets in found.items())
            means[peer].append(regret)
            yield f"{regret:.3g} ({setting})"
        yield f"{ratios(means, self.peers)[-1]:.2f}"

    def _timed(self, solver: str, job: Callable) -> Any:
        began = time.perf_counter()
        outcome = job()
        self.seconds[solver] += time.perf_counter() - began
        return outcome


def ratios(means: dict[str, list[float]], peers: list[str]) -> np.ndarray:
    """Our mean regret on each model over the least of the peers'."""
    best = np.min([means[peer] for peer in peers], axis=0)
    return np.maximum(means[OURS], NEGLIGIBLE) / np.maximum(best, NEGLIGIBLE)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", nargs="?", choices=["compare", "optima"], default="compare")
    parser.add_argument("--half", choices=["design", "set-aside"], default="design")
    parser.add_argument("--models", nargs="+", metavar="NAME", help="only these of that half")
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--skip-fixed", action="store_true")
    parser.add_argument("--store", action="store_true", help="optima: replace the stored points")
    asked = parser.parse_args()

    names = list(known := models_of(asked.half))
    if unknown := set(asked.models or []) - set(names):
        parser.error(f"the {asked.half} half has no {sorted(unknown)}. Choose from {names}.")
    if asked.seeds < 2:
        parser.error("a standard error needs at least two seeds.")
    models = [known[name] for name in asked.models or names]
    if asked.task == "optima":
        sys.exit("\n".join(field_optima.check(models, asked.store)) or 0)

    print(common.hardware())
    peers = [*OUTSIDE] if asked.skip_fixed else [*OUTSIDE, FIXED]
    comparison = Comparison(models, common.seeds(asked.seeds), peers)
    comparison.run_ours(asked.half, asked.budgets)
    for budget in asked.budgets:
        comparison.report(budget)
    comparison.report_gaining()
    print("\nSeconds: " + "; ".join(f"{name} {s:.0f}" for name, s in comparison.seconds.items()))


if __name__ == "__main__":
    main()
