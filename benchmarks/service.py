"""The default `Config` under limits, and on ratios and tails. Arguments pick problems.

Each has its exact objective, margins and optimum.
"""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import smras_jax as sm

RUNS, BUDGETS = 100, (10_000, 100_000)


class Case(NamedTuple):
    problem: sm.Problem
    exact: Callable[[Any], float]
    margins: Callable[[Any], Any]  # all at most zero where x is feasible
    best: float
    common: bool = True


def unlimited(x):
    return -1.0


def solved(problem, exact, margins, guess, common=True) -> Case:
    sign, forbidden = -1 if problem.maximize else 1, problem.constraints or unlimited
    found = optimize.minimize(
        lambda x: sign * exact(x),
        guess,
        method="SLSQP",
        bounds=list(zip(problem.space.lower, problem.space.upper, strict=True)),
        constraints={"type": "ineq", "fun": lambda x: -np.append(margins(x), forbidden(x))},
        options={"ftol": 1e-11, "maxiter": 1000},
    )
    assert found.success, found.message
    return Case(problem, exact, margins, sign * found.fun, common)


def enumerated(problem, exact, margins, points) -> Case:
    best = min(exact(x) for x in points if np.max(margins(x)) <= 0)
    return Case(problem, exact, margins, best)


def shortage(x, mean, deviation):
    """E[(demand - x)+] for a normal demand."""
    z = (x - mean) / deviation
    return deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))


MEANS, DEVIATIONS = np.array([100.0, 60, 200, 80]), np.array([20.0, 15, 30, 25])
PRICES = np.array([1.0, 3, 2, 1.5])


def _stock(key, x):
    demand = MEANS + DEVIATIONS * jax.random.normal(key, (4,))
    return {
        "cost": PRICES @ x + 0.5 * jnp.maximum(x - demand, 0).sum(),
        "served": jnp.minimum(x, demand).sum(),
        "demand": demand.sum(),
        "covered": jnp.all(demand <= x),
    }


def _stock_cost(x):
    return PRICES @ x + 0.5 * np.sum(x - MEANS + shortage(x, MEANS, DEVIATIONS))


def fill_rate(constraints=None) -> Case:
    limit, space = sm.Ratio("served", "demand") >= 0.95, sm.Real(np.full(4, 50.0), 50.0, lower=0)
    problem = sm.Problem(
        _stock, space, objective="cost", subject_to=[limit], constraints=constraints
    )

    def margins(x):
        return shortage(x, MEANS, DEVIATIONS).sum() / MEANS.sum() - 0.05

    return solved(problem, _stock_cost, margins, 1.2 * MEANS)


def shared_shelf() -> Case:
    """The fill rate, with a deterministic constraint that binds too."""
    return fill_rate(lambda x: x[0] + x[3] - 195)


def joint_chance() -> Case:
    """No observation at the start is covered."""
    space = sm.Real(np.full(4, 50.0), 50.0, lower=0)
    problem = sm.Problem(_stock, space, objective="cost", subject_to=[sm.Mean("covered") >= 0.9])

    def margins(x):
        return 0.9 - stats.norm.cdf(x, MEANS, DEVIATIONS).prod()

    return solved(problem, _stock_cost, margins, MEANS + 2 * DEVIATIONS)


CALLS, WAGES, EACH = np.array([40.0, 90, 120, 70, 30, 55, 105, 80]), np.array([3.0, 2, 2.2, 2.6]), 6
_COUNTS = np.arange(300)
# The expected calls that are lost, by shift and by staff.
LOST = stats.poisson.pmf(_COUNTS, CALLS[:, None]) @ (_COUNTS[:, None] - EACH * np.arange(41)).clip(
    0
)


def staffing() -> Case:
    """Four shifts share one service level."""

    def simulate(key, staff):
        calls = jax.random.poisson(key, CALLS[:4])
        lost = jnp.maximum(calls - EACH * staff, 0)
        return {"wages": WAGES @ staff, "lost": lost.sum(), "calls": calls.sum()}

    space, limit = sm.Integer([5] * 4, lower=0, upper=40), sm.Ratio("lost", "calls") <= 0.03
    return enumerated(
        sm.Problem(simulate, space, objective="wages", subject_to=[limit]),
        lambda staff: WAGES @ staff,
        lambda staff: LOST[range(4), staff].sum() / CALLS[:4].sum() - 0.03,
        map(np.array, itertools.product(*(range(n - 4, n + 6) for n in (7, 15, 20, 12)))),
    )


def shifts() -> Case:
    """Each of eight shifts has its own."""

    def simulate(key, staff):
        calls = jax.random.poisson(key, CALLS)
        return {"staff": staff.sum(), "lost": jnp.maximum(calls - EACH * staff, 0), "calls": calls}

    space, limit = sm.Integer([10] * 8, lower=0, upper=40), sm.Ratio("lost", "calls") <= 0.03
    problem = sm.Problem(simulate, space, objective="staff", subject_to=[limit])
    least = np.argmax(0.03 * CALLS[:, None] >= LOST, axis=1)
    return Case(problem, np.sum, lambda staff: LOST[range(8), staff] / CALLS - 0.03, least.sum())


def spares() -> Case:
    """One whole number with many values, under a quantile of a whole-numbered output."""

    def simulate(key, stock):
        return {"stock": stock, "short": jax.random.poisson(key, 300.0) - stock}

    limit = sm.Quantile("short", level=0.95) <= 0
    return enumerated(
        sm.Problem(
            simulate, sm.Integer(lower=0, upper=1000), objective="stock", subject_to=[limit]
        ),
        float,
        lambda stock: 0.95 - stats.poisson.cdf(stock, 300),
        range(1000),
    )


def deadlines() -> Case:
    """Far from its limit a chance is flat, while the objective goes on improving."""
    means, risks = np.array([10.0, 20, 30]), np.array([0.01, 0.2, 0.5])

    def simulate(key, days):
        return {"days": days.sum(), "late": means + 2 * jax.random.normal(key, (3,)) > days}

    space, limit = sm.Real(np.zeros(3), 30.0), sm.Mean("late") <= risks
    problem = sm.Problem(simulate, space, objective="days", subject_to=[limit])
    best = stats.norm.isf(risks, means, 2).sum()
    return Case(problem, np.sum, lambda days: stats.norm.sf(days, means, 2) - risks, best)


def heavy_tail() -> Case:
    """A few observations in a thousand decide the mean that is limited."""

    def simulate(key, x):
        return {"gain": x, "loss": x * jnp.exp(2 * jax.random.normal(key) - 2)}

    space, limit = sm.Real(1.0, 1.0, lower=0, upper=10), sm.Mean("loss") <= 2
    problem = sm.Problem(simulate, space, maximize=True, objective="gain", subject_to=[limit])
    return Case(problem, float, lambda x: x - 2, 2.0)


def blend() -> Case:
    """A linear programme with noisy yields. Three of its five limits bind, and some bounds."""
    rng = np.random.default_rng(3)
    yields, prices, needs = rng.uniform(0.2, 2, (5, 6)), rng.uniform(2, 3, 6), np.arange(10.0, 15)

    def simulate(key, x):
        luck = 1 + 0.3 * jax.random.normal(key, yields.shape)
        return {"cost": prices @ x, "made": (luck * yields) @ x}

    space, limit = sm.Real(np.ones(6), 3.0, lower=0), sm.Mean("made") >= needs
    problem = sm.Problem(simulate, space, objective="cost", subject_to=[limit])
    return solved(problem, lambda x: prices @ x, lambda x: needs - yields @ x, np.full(6, 3.0))


def ball() -> Case:
    """All the curvature is in the limit, and the noise is independent."""
    gains, sizes = np.linspace(1, 2, 10), np.geomspace(1, 10, 10)

    def simulate(key, x):
        first, second = jax.random.normal(key, (2,))
        return {"gain": gains @ x + first, "load": sizes @ x**2 + 2 * second}

    space, limit = sm.Real(np.full(10, -2.0), 2.0), sm.Mean("load") <= 10
    problem = sm.Problem(simulate, space, maximize=True, objective="gain", subject_to=[limit])
    best = np.sqrt(10 * np.sum(gains**2 / sizes))
    return Case(problem, lambda x: gains @ x, lambda x: sizes @ x**2 - 10, best, common=False)


def slack() -> Case:
    """The start breaks the limit, and the optimum does not."""

    def simulate(key, x):
        first, second = jax.random.normal(key, (2,))
        return {"cost": 1 + jnp.sum((x - 1) ** 2) + first, "late": x.sum() + second > 5}

    space, limit = sm.Real(np.full(3, 4.0), 2.0), sm.Mean("late") <= 0.1
    problem = sm.Problem(simulate, space, objective="cost", subject_to=[limit])

    def margins(x):
        return stats.norm.sf(5 - x.sum()) - 0.1

    return Case(problem, lambda x: 1 + np.sum((x - 1) ** 2), margins, 1.0, common=False)


def machines() -> Case:
    """A kind of machine and its speed, under a quantile of the delay."""
    fixed, running = np.array([2.0, 5, 9]), np.array([3.0, 1.6, 1.2])

    def simulate(key, x):
        cost = jnp.asarray(fixed)[x["kind"]] + jnp.asarray(running)[x["kind"]] * x["speed"]
        return {"cost": cost, "delay": jax.random.gamma(key, 4.0) / x["speed"]}

    space = {"kind": sm.Choice([0, 1, 2]), "speed": sm.Real(lower=0.5, upper=12.0)}
    limit, least = sm.Quantile("delay", level=0.9) <= 2, stats.gamma.ppf(0.9, 4) / 2
    return Case(
        sm.Problem(simulate, space, objective="cost", subject_to=[limit]),
        lambda x: fixed[x["kind"]] + running[x["kind"]] * x["speed"],
        lambda x: least - x["speed"],
        np.min(fixed + running * least),
    )


RETURNS, RISKS = np.array([0.04, 0.06, 0.09, 0.12, 0.1]), np.array([0.05, 0.1, 0.15, 0.25, 0.3])


def normal_tail(level):
    return stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)


def portfolio() -> Case:
    """The greatest wealth whose worst twentieth keeps nine tenths on average."""

    def simulate(key, x):
        return {"wealth": 1 + x @ (RETURNS + RISKS * jax.random.normal(key, (5,)))}

    space, limit = sm.Real(np.ones(5), 1.0, lower=0), sm.CVaR("wealth", level=0.95) >= 0.9
    problem = sm.Problem(simulate, space, maximize=True, objective="wealth", subject_to=[limit])

    def margins(x):
        return normal_tail(0.95) * np.linalg.norm(RISKS * x) - RETURNS @ x - 0.1

    return solved(problem, lambda x: 1 + RETURNS @ x, margins, np.full(5, 0.1))


def _risky(objective, factor, common) -> Case:
    """The mean is least at zero, where the noise is greatest."""

    def simulate(key, x):
        return 1 + jnp.sum(x**2) + jnp.exp(-x.sum()) * (jax.random.exponential(key) - 1)

    problem = sm.Problem(simulate, sm.Real(np.full(3, -1.0), 1.0), objective=objective)

    def exact(x):
        return 1 + np.sum(x**2) + np.exp(-x.sum()) * factor

    return solved(problem, exact, unlimited, np.zeros(3), common)


def quantile() -> Case:
    return _risky(sm.Quantile(level=0.95), np.log(20) - 1, common=True)


def cvar() -> Case:
    return _risky(sm.CVaR(level=0.99), np.log(100), common=False)


def replacement() -> Case:
    """The cost for each unit of time. The mean of the ratios would be another matter."""

    def simulate(key, age):
        life = jax.random.weibull_min(key, 1.0, 2.0)
        return {"cost": jnp.where(life < age[0], 10, 1), "time": jnp.minimum(life, age[0])}

    def exact(age):
        return (10 - 9 * np.exp(-(age[0] ** 2))) / (np.sqrt(np.pi) / 2 * special.erf(age[0]))

    space = sm.Real([2.0], 1.0, lower=0.01)
    problem = sm.Problem(simulate, space, objective=sm.Ratio("cost", "time"))
    return solved(problem, exact, unlimited, [0.4])


CASES = {
    make.__name__.replace("_", " "): make
    for make in (
        fill_rate, shared_shelf, joint_chance, staffing, shifts, spares, deadlines, blend, ball,
        slack, machines, portfolio, heavy_tail, quantile, cvar, replacement,
    )
}  # fmt: skip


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
