"""How often `ok` and `guaranteed` are wrong, on seeded random problems whose means are known.

    honesty.py               the whole crossing
    honesty.py --share 0.2   a random part of it
    honesty.py --select      the guarantees of `select`

Each problem is a bowl, plus a risk that is highest near the bowl's bottom. The noise decides how
that risk is paid: evenly, with a skew, or as a rare loss whose size or chance varies with x. So the
optimum of the median is not that of the mean. A group counts only the runs whose budget can meet
their loss ten times.
"""

import argparse
import collections
import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy

import smras_jax as sm

EVEN, SKEWED, SIZE, CHANCE, YES_OR_NO, FAILING = range(6)
# Each kind of noise, with its forms and the chance of its loss.
NOISES = {
    "normal": ([EVEN], 1),
    "skewed": ([SKEWED], 1),
    **{f"loss 1 in {n}": ([SIZE, CHANCE], 1 / n) for n in (5, 20, 100, 500)},
    "0 or 1": ([YES_OR_NO], 1 / 5),
    "failures": ([FAILING], 1),
}
SKEW, FAILURE_RATE, SIDE = 1.5, 0.04, 10.0
SPACES = {
    "1 real": sm.Real(lower=[0], upper=SIDE),
    "4 reals": sm.Real(lower=[0] * 4, upper=SIDE),
    "2 whole": sm.Integer(lower=[0, 0], upper=int(SIDE)),
    "mixed": [sm.Real(lower=0, upper=SIDE), sm.Integer(lower=0, upper=int(SIDE))],
}
# With a limit that binds, the risk is what it limits.
LIMITS = "none", "slack", "binding"
BUDGETS = {"surrogate": (50, 200, 1000), "smras": (200, 1000, 10_000, 100_000), "default": (600,)}
LARGEST_PYTHON_BUDGET = 10_000


class Case(NamedTuple):
    solver: str
    budget: int
    simulator: str
    limit: str
    common: bool
    space: str


def drawn(rng: np.random.Generator, noise: str, dimension: int) -> dict[str, Any]:
    forms, chance = NOISES[noise]
    heading = rng.normal(size=dimension)
    heading /= np.linalg.norm(heading)
    return {
        "form": float(rng.choice(forms)),
        "chance": float(chance),
        "bottom": SIDE / 2 - rng.uniform(1.5, 3.5) * heading + rng.uniform(-1, 1, dimension),
        "bends": rng.uniform(0.15, 0.6, dimension),
        "fall": heading * rng.uniform(0.5, 1),
        "risk": rng.uniform(10, 30),
        "deviation": rng.uniform(0.3, 1.5),
        "tilt": rng.uniform(0, 0.3) * rng.integers(2),
        "offset": rng.uniform(-50, 50),
        "allowed": rng.uniform(0.1, 0.3),
    }


def parts(x: Any, own: dict[str, Any], xp: Any) -> tuple[Any, Any]:
    """The bowl; and the share of the risk that is left at x, which is half at its bottom."""
    gaps = x - own["bottom"]
    return gaps**2 @ own["bends"], 1 / (1 + xp.exp(gaps @ own["fall"]))


def observed(x: Any, own: dict[str, Any], draws: tuple, limit: str, xp: Any) -> Any:
    (first, second, slope, uniform), (bowl, share) = draws, parts(x, own, xp)
    form, chance, risk = own["form"], own["chance"], 2 * own["risk"]
    paid = xp.where(form == SKEWED, xp.exp(SKEW * second - SKEW**2 / 2), 1.0) * share
    paid = xp.where(form == SIZE, (uniform < chance) * share / chance, paid)
    paid = xp.where(form == CHANCE, (uniform < 2 * chance * share) / (2 * chance), paid)
    noise = own["deviation"] * first + own["tilt"] * slope * x.sum()
    if limit == "binding":
        paid = xp.where(form == YES_OR_NO, uniform < share, paid + 0.05 * second * (form != SKEWED))
        cost, limited = own["offset"] + bowl + noise, paid - own["allowed"]
    else:
        is_yes = uniform < as_chance(bowl + risk * share, own)
        cost = xp.where(form == YES_OR_NO, is_yes, own["offset"] + bowl + risk * paid + noise)
        limited = x[0] - 10 * SIDE
    cost = xp.where((form == FAILING) & (uniform < FAILURE_RATE), np.nan, cost)
    return cost if limit == "none" else {"cost": cost, "limited": limited}


def as_chance(mean: Any, own: dict[str, Any]) -> Any:
    return mean / (mean + 4 * own["risk"])


def mean_cost(x: np.ndarray, own: dict[str, Any], limit: str) -> np.ndarray:
    bowl, share = parts(x, own, np)
    mean = bowl if limit == "binding" else bowl + 2 * own["risk"] * share
    is_chance = own["form"] == YES_OR_NO and limit != "binding"
    return as_chance(mean, own) if is_chance else own["offset"] + mean


def problem_of(case: Case) -> sm.Problem:
    def in_jax(key: Any, x: Any, own: dict[str, Any]) -> Any:
        first, second = jax.random.split(key)
        draws = *jax.random.normal(first, (3,)), jax.random.uniform(second)
        return observed(jnp.asarray(x, float), own, draws, case.limit, jnp)

    def in_python(rng: np.random.Generator, x: Any, own: dict[str, Any]) -> Any:
        draws = *rng.normal(size=3), rng.random()
        return observed(np.asarray(x, float), own, draws, case.limit, np)

    goal = (
        {"objective": "cost", "subject_to": [sm.Mean("limited") <= 0]}
        if case.limit != "none"
        else {}
    )
    if case.simulator == "JAX":
        return sm.Problem(in_jax, SPACES[case.space], **goal)
    return sm.Problem.from_python(in_python, SPACES[case.space], **goal)


def dimension_of(space: str) -> int:
    return sm.Problem(print, SPACES[space]).space.dimension


def regret_of_the_median(x: np.ndarray, own: dict[str, Any], limit: str) -> float:
    """The regret at x as a share of that at the bowl's bottom, where rare losses are ignored."""
    start, bounds = own["bottom"] + 3 * own["fall"], [(0, SIDE)] * len(x)
    least = scipy.optimize.minimize(mean_cost, start, (own, limit), bounds=bounds).fun
    return (mean_cost(x, own, limit) - least) / (mean_cost(own["bottom"], own, limit) - least)


def verdicts(case: Case, seed: int, repeats: int = 1) -> Iterator[dict[str, Any]]:
    """Of a run for each kind of noise that the budget can meet ten times."""
    rng = np.random.default_rng(seed)
    noises = [name for name, (_, chance) in NOISES.items() if chance * case.budget >= 10] * repeats
    scenarios = [drawn(rng, noise, dimension_of(case.space)) for noise in noises]
    surrogate = None if case.solver == "default" else case.solver == "surrogate"
    fields = {"surrogate": surrogate, "common_random_numbers": case.common}
    keys = rng.integers(2**31, size=len(noises))
    results = sm.sweep(keys, problem_of(case), sm.Config(case.budget, **fields), scenarios)
    for noise, own, result in zip(noises, scenarios, results, strict=True):
        x, (low, high) = np.asarray(result.x, float), result.interval
        breaks = case.limit == "binding" and parts(x, own, np)[1] > own["allowed"]
        has_median = case.limit != "binding" and own["form"] in (SKEWED, SIZE, CHANCE)
        yield case._asdict() | {
            "noise": noise,
            "ok": result.ok,
            "misses": result.ok and (breaks or not low <= mean_cost(x, own, case.limit) <= high),
            "ignores": result.ok and has_median and regret_of_the_median(x, own, case.limit) > 0.5,
            "status": str(result.status),
            "breaks": breaks,
        }


def cases(share: float) -> list[Case]:
    """JAX and Python alternate, since the search is the same for both."""
    settings = [(solver, budget) for solver, own in BUDGETS.items() for budget in own]
    rng, found = np.random.default_rng(common.FIRST_SEED), []
    for (solver, budget), *others in itertools.product(settings, LIMITS, (True, False), SPACES):
        is_python = rng.random() < 1 / 2 and budget <= LARGEST_PYTHON_BUDGET
        if rng.random() < share:
            found.append(Case(solver, budget, "Python" if is_python else "JAX", *others))
    return found


def repeats_of(case: Case) -> int:
    """More where compiling is the cost, and not each seed."""
    return 4 if case.solver == "smras" and (case.simulator == "JAX" or case.budget <= 1000) else 1


def report(runs: list[dict[str, Any]]) -> None:
    groups = collections.defaultdict(list)
    for factor in ("noise", *Case._fields):
        for run in runs:
            groups[f"{factor}: {run[factor]}"].append(run)

    def row(name: str, own: list[dict[str, Any]]) -> list:
        shares = (np.mean([run[field] for run in own]) for field in ("ok", "misses", "ignores"))
        normal = [run["ok"] for run in own if run["noise"] == "normal"]
        return [
            name,
            len(own),
            *map("{:.1%}".format, shares),
            f"{np.mean(normal):.1%}" if normal else "",
        ]

    header = ["group", "runs", "ok", "ok and missed", "ok and ignored", "ok if normal"]
    common.table("Shares of the runs", header, itertools.starmap(row, groups.items()))


def selection(noise: str, limit: str, problems: int, seeds: int) -> tuple[float, float]:
    """The shares that are guaranteed, and wrongly so, among designs from the risky to the safe."""
    rng, found = np.random.default_rng(common.FIRST_SEED), []
    base = problem_of(Case("", 0, "JAX", limit, True, "1 real"))
    for _ in range(problems):
        own = drawn(rng, noise, 1)
        designs = (own["bottom"] + np.sign(own["fall"]) * np.arange(0, 7, 2)[:, None]).clip(0, SIDE)
        costs = mean_cost(designs, own, limit)
        tolerance = np.ptp(costs) / 10
        if limit == "binding":
            costs = np.where(parts(designs, own, np)[1] > own["allowed"], np.inf, costs)
        problem = dataclasses.replace(base, args=own)
        keys = rng.integers(2**31, size=seeds)
        chosen = sm.select(keys, problem, designs, tolerance=tolerance, budget=100_000)
        is_wrong = (costs[chosen.best] > costs.min() + tolerance) | np.isinf(costs[chosen.best])
        found.append([chosen.guaranteed.mean(), np.mean(chosen.guaranteed & is_wrong)])
    return tuple(np.mean(found, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--select", action="store_true")
    asked = parser.parse_args()
    print(common.hardware())
    warnings.simplefilter("ignore")
    if asked.select:
        rows = (
            [noise, limit, *map("{:.1%}".format, selection(noise, limit, 10, 40))]
            for noise, limit in itertools.product(NOISES, ("none", "binding"))
        )
        common.table("Shares of 400 selections", ["noise", "limit", "guaranteed", "wrongly"], rows)
        return
    chosen = enumerate(cases(asked.share), common.FIRST_SEED)
    report([run for seed, case in chosen for run in verdicts(case, seed, repeats_of(case))])


if __name__ == "__main__":
    main()
