"""`calibrate` on models with known parameters, and `Function` on mean-variance problems.

An argument picks `fits` or `variances`.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import optimize

import smras_jax as sm

DATA_SETS, BUDGET = 200, 8000
SEEDS, LARGE_BUDGET = 16, 10**5


class Model(NamedTuple):
    simulate: Callable[[jax.Array, jax.Array], dict]
    truth: list[float]
    lower: list[float]
    upper: list[float]


def queue(key: jax.Array, x: jax.Array) -> dict:
    """The load and the mean service of one server, from 2,000 customers' times in the system."""

    def customer(wait: jax.Array, draws: jax.Array) -> tuple:
        stay = wait + x[1] * draws[0]
        return jnp.maximum(stay - x[1] / x[0] * draws[1], 0), (wait, stay)

    waits, stays = jax.lax.scan(customer, jnp.zeros(()), random.exponential(key, (2000, 2)))[1]
    return {
        "log mean": jnp.log(stays.mean()),
        "log sd": jnp.log(stays.std()),
        "waited": jnp.mean(waits > 0),
    }


def autoregression(key: jax.Array, x: jax.Array) -> dict:
    """Its level, persistence and shock, from 200 periods."""

    def period(gap: jax.Array, shock: jax.Array) -> tuple:
        return (x[1] * gap + x[2] * shock,) * 2

    series = x[0] + jax.lax.scan(period, jnp.zeros(()), random.normal(key, (200,)))[1]
    gaps = series - series.mean()
    lags = jnp.array([gaps[lag:] @ gaps[:-lag] for lag in (1, 2)]) / (gaps @ gaps)
    return {"mean": series.mean(), "sd": series.std(), "autocorrelation": lags}


def epidemic(key: jax.Array, x: jax.Array) -> dict:
    """The daily rates of infection and recovery among 5,000 people, of whom 40 are ill at first."""

    def day(people: tuple, draws: jax.Array) -> tuple:
        well, ill = people
        chances = -jnp.expm1(-jnp.array([x[0] * ill / 5000, x[1]]))
        means = jnp.array(people) * chances
        counts = jnp.round(means + jnp.sqrt(means * (1 - chances)) * draws)
        caught, recovered = jnp.clip(counts, 0, jnp.array(people))
        return (well - caught, ill + caught - recovered), (caught, ill)

    first = jnp.array(4960.0), jnp.array(40.0)
    caught, ill = jax.lax.scan(day, first, random.normal(key, (60, 2)))[1]
    by_then = jnp.log1p(caught.cumsum()[jnp.array([9, 19, 59])])
    return {"log cases": by_then, "log peak": jnp.log(ill.max())}


def demand(key: jax.Array, x: jax.Array) -> dict:
    """The median and the spread of a demand, from 150 days' sales that a stock of 12 cuts off."""
    wanted = x[0] * jnp.exp(x[1] * random.normal(key, (150,)))
    sold = jnp.minimum(wanted, 12)
    return {"mean": sold.mean(), "sd": sold.std(), "sold out": jnp.mean(wanted > 12)}


def choices(key: jax.Array, x: jax.Array) -> dict:
    """A product's appeal and the weight of its price, from 300 shoppers at each of four prices."""
    utility = x[0] - x[1] * jnp.arange(1.0, 5.0)[:, None] + random.logistic(key, (4, 300))
    return {"bought": jnp.mean(utility > 0, axis=1)}


MODELS = {
    "queue": Model(queue, [0.6, 1.5], [0.1, 0.2], [0.95, 5]),
    "autoregression": Model(autoregression, [2, 0.6, 1], [-5, -0.9, 0.1], [10, 0.95, 4]),
    "epidemic": Model(epidemic, [0.45, 0.2], [0.1, 0.05], [1.2, 0.6]),
    "censored demand": Model(demand, [10, 0.5], [2, 0.1], [30, 1.5]),
    "choices": Model(choices, [2, 0.8], [-2, 0], [8, 3]),
}


def fits(name: str) -> list:
    model, keys = MODELS[name], random.split(random.key(common.FIRST_SEED), DATA_SETS)
    observed = jax.vmap(model.simulate, (0, None))(keys, jnp.array(model.truth, float))
    problem = sm.Problem(model.simulate, sm.Real(lower=model.lower, upper=model.upper))
    found = sm.calibrate(
        common.seeds(DATA_SETS), problem, observed, sm.Config(BUDGET, surrogate=False)
    )
    errors, doubts = found.x - model.truth, found.standard_errors
    biases = errors.mean(axis=0) / np.median(doubts, axis=0)
    covered = np.mean(np.abs(errors) <= 1.96 * doubts, axis=0)
    shares = (
        ", ".join(f"{own:.1%}" for own in each)
        for each in (covered, [np.mean(found.p_value < 0.05)])
    )
    return [name, int(found.ok.sum()), ", ".join(f"{own:.2f}" for own in biases), *shares]


GAINS, RISKS = np.array([0.06, 0.1, 0.14, 0.2, 0.25]), np.array([0.1, 0.15, 0.25, 0.3, 0.5])


def portfolio(key: jax.Array, shares: jax.Array) -> dict:
    gain = shares @ (GAINS + RISKS * random.normal(key, GAINS.shape))
    return {"gain": gain, "square": gain**2}


def newsvendor(key: jax.Array, stock: jax.Array) -> dict:
    gain = 3 * jnp.minimum(stock[0], random.exponential(key)) - stock[0]
    return {"gain": gain, "square": gain**2}


def of_portfolio(shares: np.ndarray) -> dict:
    return {"gain": shares @ GAINS, "square": (shares @ GAINS) ** 2 + shares**2 @ RISKS**2}


def of_newsvendor(stock: np.ndarray) -> dict:
    sold, squared = -np.expm1(-stock), 2 - 2 * (1 + stock) * np.exp(-stock)
    return {"gain": 3 * sold - stock, "square": 9 * squared - 6 * stock * sold + stock**2}


def variance(means: Any) -> Any:
    return means["square"] - means["gain"] ** 2


def variances() -> Iterator[list]:
    objectives = {
        "mean less twice the variance": lambda means: means["gain"] - 2 * variance(means),
        "mean less half the deviation": lambda means: means["gain"] - variance(means) ** 0.5 / 2,
        "Sharpe ratio": lambda means: means["gain"] / variance(means) ** 0.5,
    }
    whole = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    for name, f in objectives.items():
        cases = {"portfolio": (portfolio, sm.Simplex(5), of_portfolio, np.full(5, 0.2), [whole])}
        if "Sharpe" not in name:  # which is best with no stock
            cases["newsvendor"] = newsvendor, sm.Real(lower=[0], upper=3), of_newsvendor, [0.3], []
        for model, (simulate, space, exact, start, rules) in cases.items():

            def value(x: np.ndarray, f: Callable = f, exact: Callable = exact) -> float:
                return float(np.sum(f(exact(np.asarray(x, float)))))

            bounds = [(1e-3, 3)] * len(start) if not rules else [(0, 1)] * len(start)
            best = -optimize.minimize(
                lambda x: -value(x), start, bounds=bounds, constraints=rules, tol=1e-12
            ).fun
            problem = sm.Problem(simulate, space, maximize=True, objective=sm.Function(f))
            found = sm.run(common.seeds(SEEDS), problem, sm.Config(LARGE_BUDGET))
            values = np.array(list(map(value, found.x)))
            holds = np.sum((found.interval[:, 0] <= values) & (values <= found.interval[:, 1]))
            gaps = (f"{own:.2%}" for own in (1 - values.mean() / best, 1 - values.min() / best))
            yield [model, name, int(found.ok.sum()), *gaps, int(holds)]


if __name__ == "__main__":
    print(common.hardware())
    if "variances" not in sys.argv:
        header = ["model", "ok", "bias, in standard errors", "intervals that hold", "p below 5%"]
        common.table(f"{DATA_SETS} data sets", header, map(fits, MODELS))
    if "fits" not in sys.argv:
        header = ["model", "objective", "ok", "mean gap", "largest", "intervals that hold"]
        common.table(f"{SEEDS} seeds", header, variances())
