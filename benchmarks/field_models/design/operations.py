"""The design half's models of maintenance, production, water and staff."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from field_models.model import Model, lognormal
from field_models.sample_average import SampleAverage, best_descent
from field_models.solving import best_cover, by_line_search, whole_settings, with_best_reals


def block_replacement() -> Model:
    """The hours between planned renewals of a part, which is also renewed whenever it fails.

    One observation is the cost an hour over one such interval. Most have no failure, so the
    interval that is usually cheapest is too long. The true cost is the renewal function's.
    """
    mean_life, phases, planned, failure = 1000.0, 4, 500.0, 5000.0
    renewals = np.arange(1, 11)  # enough for the longest interval

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        lives = jax.random.exponential(key, (len(renewals), phases)).mean(axis=1) * mean_life
        return (planned + failure * jnp.sum(lives.cumsum() <= x[0])) / x[0]

    def exact(x: np.ndarray) -> float:
        failures = special.gammainc(phases * renewals, phases * x[0] / mean_life).sum()
        return (planned + failure * failures) / x[0]

    start, lower, upper = np.array([[mean_life], [24.0], [4000.0]])
    return Model("block replacement", simulate, exact, by_line_search, start, lower, upper)


def flow_line() -> Model:
    """Two buffer sizes and three service rates, for a batch of jobs with exponential work.

    A buffer's size counts the job in service behind it, and a station starts a job only when
    there is room for it. The cost is that of the makespan, the buffers and the rates.
    """
    jobs, largest = 40, 15
    prices, hourly = np.array([1.0, 2.5, 4.0, 15.0, 1.5]), 30.0

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        sizes, rates = x[:2].astype(int), x[2:]

        def job(state: tuple, times: jax.Array) -> tuple[tuple, None]:
            # The later stations keep their latest departures, newest first.
            first, second, third = state
            first = jnp.maximum(first, second[sizes[0] - 1]) + times[0]
            middle = jnp.maximum(jnp.maximum(first, second[0]), third[sizes[1] - 1]) + times[1]
            last = jnp.maximum(middle, third[0]) + times[2]
            return (first, jnp.append(middle, second[:-1]), jnp.append(last, third[:-1])), None

        empty = (jnp.zeros(()), jnp.zeros(largest), jnp.zeros(largest))
        (_, _, third), _ = jax.lax.scan(job, empty, jax.random.exponential(key, (jobs, 3)) / rates)
        return hourly * third[0] + prices @ x

    def exact(x: np.ndarray) -> float:
        """Follow the Markov chain of the buffers' contents from one completion to the next."""
        front, back = np.indices(x[:2].astype(int) + 1)
        second, third = x[3] * ((front > 0) & (back < x[1])), x[4] * (back > 0)
        chance, makespan = 1.0 * (front + back == 0), 0.0
        for completions in range(3 * jobs):
            begun = (completions + 2 * front + back) // 3
            first = x[2] * ((front < x[0]) & (begun < jobs))
            total = first + second + third
            stay = chance / np.where(total > 0, total, 1)
            makespan += stay.sum()
            chance = np.zeros_like(stay)
            chance[1:] += (stay * first)[:-1]
            chance[:-1, 1:] += (stay * second)[1:, :-1]
            chance[:, :-1] += (stay * third)[:, 1:]
        return hourly * makespan + prices @ x

    def solve(model: Model) -> np.ndarray:
        """Given the buffers the cost is convex in the service times, so one descent will do."""
        best = with_best_reals(model, np.r_[largest, largest, model.start[2:]])
        # No buffers can make the rest of the cost less than the largest ones do.
        least_rest = exact(best) - prices[:2] @ best[:2]
        for sizes in whole_settings(model):
            if least_rest + prices[:2] @ sizes < exact(best):
                best = min(best, with_best_reals(model, np.r_[sizes, best[2:]]), key=exact)
        return best

    start = np.array([3.0, 3, 6, 6, 6])  # a balanced line
    lower, upper = np.ones(5), np.array([largest, largest, 30.0, 30, 30])
    return Model("flow line", simulate, exact, solve, start, lower, upper, whole=2)


def reservoir() -> Model:
    """The planned release in each month of a year, under persistent lognormal inflows.

    Deficits cost as their square, so it pays to ration before the reservoir is dry. Spills do
    damage, and so does a low level at the year's end. Droughts and floods skew the cost.
    """
    inflow = np.array([60.0, 90, 150, 210, 160, 70, 30, 15, 12, 20, 35, 50])
    demand = np.array([25.0, 25, 35, 60, 100, 140, 170, 150, 90, 45, 30, 25])
    weight = np.array([3.0, 3, 2, 1, 1, 1.5, 2, 2, 1, 1, 3, 3])
    capacity, first_storage, spread, persistence, flood = 500.0, 150.0, 0.5, 0.7, 0.3

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        def month(state: tuple, now: tuple) -> tuple[tuple, jax.Array]:
            (storage, wetness), (shock, plan, usual, wanted, importance) = state, now
            wetness = persistence * wetness + np.sqrt(1 - persistence**2) * shock
            storage += usual * lognormal(wetness, spread)
            release = jnp.minimum(plan, storage)
            spill = jnp.maximum(storage - release - capacity, 0)
            loss = importance * jnp.maximum(wanted - release, 0) ** 2 / wanted + flood * spill
            return (storage - release - spill, wetness), loss

        first = (jnp.asarray(first_storage, float), normals[0])
        (last, _), losses = jax.lax.scan(month, first, (normals[1:], x, inflow, demand, weight))
        return losses.sum() + jnp.maximum(first_storage - last, 0) ** 2 / first_storage

    mean = SampleAverage(cost, (13,))
    upper = np.full(12, 300.0)  # what the outlet can pass
    return Model("reservoir", mean.simulate, mean, best_descent, demand, 0 * demand, upper)


def call_centre() -> Model:
    """Agents on ten shifts, and the calls an hour that a contractor takes in six blocks of two.

    Volumes are lognormal, and a busy day is busy in every hour. Calls beyond the capacity are
    lost. Shifts overlap, so many rosters give nearly the same cover.
    """
    calls = np.array([60.0, 130, 210, 240, 200, 150, 170, 190, 160, 110, 70, 40])
    shifts = [(0, 8), (1, 8), (2, 8), (3, 8), (4, 8), (0, 4), (1, 4), (4, 4), (6, 4), (8, 4)]
    hours, calls_an_hour, lost_call = np.arange(12), 10.0, 12.0
    on_duty = np.array([(hours >= first) & (hours < first + length) for first, length in shifts])
    cover = np.vstack([calls_an_hour * on_duty, hours // 2 == np.arange(6)[:, None]]).T
    wages = [168.0, 160, 160, 164, 176, 100, 96, 96, 100, 108]
    prices = np.r_[wages, 5.4, 5.0, 5.2, 5.0, 4.8, 5.6]
    daily_spread, hourly_spread = 0.25, 0.15

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        normals = jax.random.normal(key, (13,))
        volume = calls * lognormal(normals[0], daily_spread) * lognormal(normals[1:], hourly_spread)
        return prices @ x + lost_call * jnp.maximum(volume - cover @ x, 0).sum()

    def loss(capacity: np.ndarray) -> np.ndarray:
        spread = np.hypot(daily_spread, hourly_spread)
        z = np.log(np.maximum(capacity, 1e-9) / calls) / spread + spread / 2
        return lost_call * (calls * stats.norm.sf(z - spread) - capacity * stats.norm.sf(z))

    def exact(x: np.ndarray) -> float:
        return prices @ x + loss(cover @ x).sum()

    def solve(model: Model) -> np.ndarray:
        levels = np.arange(0.0, 400)
        roster = best_cover(model, prices, cover, levels, loss(levels[:, None]))
        return with_best_reals(model, roster)

    start = np.r_[np.full(5, 4.0), np.full(5, 2.0), np.full(6, 20.0)]
    upper = np.r_[np.full(10, 25.0), np.full(6, 200.0)]
    return Model("call centre", simulate, exact, solve, start, 0 * start, upper, whole=10)
