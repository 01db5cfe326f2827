"""The problems of `gpu.py`, each with its exact objective and optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from scipy import optimize, stats

import smras_jax as sm
from smras_jax import queues as q

# Demand is lognormal, with a median of one and this deviation of its logarithm.
SPREAD = 0.3
FILL_RATE, LEVEL, SHORTAGE_COST = 0.95, 0.9, 4.0


class Case(NamedTuple):
    problem: sm.Problem
    config: sm.Config
    exact: Callable[[np.ndarray], np.ndarray]  # of a batch of points; NaN if one breaks a limit
    optimum: float
    tolerance: float  # for the median regret

    def regrets(self, points: np.ndarray) -> np.ndarray:
        return self.exact(np.asarray(points, np.float64)) - self.optimum


def inventory() -> Case:
    problem = sm.paper.inventory(1)[0]
    optimum = problem.args.optimum()[1]
    return Case(problem, sm.Config(10_000), problem.args.exact, optimum, optimum / 1000)


def ten_dimensions() -> Case:
    return Case(*workloads.ten_dimensions(), workloads.TEN_DIMENSIONS.exact, 0.0, 0.02)


def limit() -> Case:
    """The least stock of two like products that serves a share of their demand."""

    def week(key: jax.Array, stock: jax.Array) -> dict:
        demand = jnp.exp(SPREAD * jax.random.normal(key, (2,)))
        sold = jnp.minimum(stock, demand)
        return {"stock": stock.sum(), "sold": sold.sum(), "demand": demand.sum()}

    def fill_rate(stock: np.ndarray) -> np.ndarray:
        return 1 - _unmet(stock) / _unmet(np.float64(0))

    def exact(points: np.ndarray) -> np.ndarray:
        return np.where(fill_rate(points).mean(axis=1) >= FILL_RATE, points.sum(axis=1), np.nan)

    optimum = 2 * optimize.brentq(lambda stock: fill_rate(stock) - FILL_RATE, 0.1, 3)
    goal = {"objective": "stock", "subject_to": [sm.Ratio("sold", "demand") >= FILL_RATE]}
    problem = sm.Problem(week, sm.Real(lower=[0, 0], upper=3), **goal)
    return Case(problem, sm.Config(20_000), exact, optimum, optimum / 20)


def cvar() -> Case:
    """A newsvendor with two suppliers, who minds the worst days: those of the highest demand."""

    def day(key: jax.Array, ordered: jax.Array) -> jax.Array:
        demand = jnp.exp(SPREAD * jax.random.normal(key))
        return price(ordered) + SHORTAGE_COST * jnp.maximum(demand - ordered.sum(), 0)

    def price(ordered: Any) -> Any:
        return ordered.sum(axis=-1) + (ordered[..., 0] - ordered[..., 1]) ** 2

    def exact(ordered: np.ndarray) -> np.ndarray:
        stock = ordered.sum(axis=-1)
        pivot = np.maximum(stock, np.exp(SPREAD * stats.norm.ppf(LEVEL)))
        return price(ordered) + SHORTAGE_COST * (pivot - stock + _unmet(pivot) / (1 - LEVEL))

    best = np.exp(SPREAD * stats.norm.isf((1 - LEVEL) / SHORTAGE_COST))
    optimum = float(exact(np.full(2, best / 2)))
    problem = sm.Problem(day, sm.Real(lower=[0, 0], upper=3), objective=sm.CVaR(level=LEVEL))
    return Case(problem, sm.Config(20_000), exact, optimum, optimum / 100)


def queue() -> Case:
    """How fast the servers of two M/M/3/5 desks should work, if each lost customer has a price."""
    servers, room, price, rates = 3, 2, 10.0, {"front": 2.0, "back": 4.0}

    def day(key: jax.Array, speeds: jax.Array) -> jax.Array:
        desks = {
            name: q.Station(servers, q.Exponential(1 / speed), waiting_room=room)
            for name, speed in zip(rates, speeds, strict=True)
        }
        totals = q.simulate(key, q.Network(desks, rates), 60.0, 20.0, capacity=16)
        lost = sum(totals[f"{name}.lost"] for name in rates)
        return speeds.sum() + price * lost / totals["network.duration"]

    def exact(speeds: np.ndarray) -> np.ndarray:
        arrivals, busy = (
            np.array([*rates.values()]),
            np.arange(1, servers + room + 1).clip(1, servers),
        )
        odds = np.cumprod((arrivals / speeds)[..., None] / busy, axis=-1)
        return np.sum(speeds + price * arrivals * odds[..., -1] / (1 + odds.sum(axis=-1)), axis=-1)

    optimum = optimize.minimize(exact, [2.0, 3.0], bounds=[(0.5, 6)] * 2).fun
    problem = sm.Problem(day, sm.Real(lower=[0.5, 0.5], upper=6))
    return Case(problem, sm.Config(10_000), exact, optimum, optimum / 100)


def _unmet(stock: np.ndarray) -> np.ndarray:
    """The expected demand beyond the stock."""
    with np.errstate(divide="ignore"):
        z = np.log(stock) / SPREAD
    return np.exp(SPREAD**2 / 2) * stats.norm.sf(z - SPREAD) - stock * stats.norm.sf(z)


# The cost of a round can be counted where the simulator's loops have known lengths.
COUNTED = {"inventory": inventory, "10 dimensions": ten_dimensions, "limit": limit, "CVaR": cvar}
CASES = COUNTED | {"queues": queue}
