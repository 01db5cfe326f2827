"""Design models of inspection, a line's speeds, bought energy and a rota."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from field_models.model import Model, draw_count, lognormal
from field_models.sample_average import SampleAverage, best_descent
from field_models.solving import best_cover, by_enumeration, whole_settings


def inspections() -> Model:
    """The weeks between inspections of a machine, and the wear at which one leads to an overhaul.

    Wear comes in jumps, and a breakdown shows at once. Wear left at the end is charged as its
    share of an overhaul. The true cost follows the Markov chain of the wear.
    """
    weeks, limit, inspection, overhaul, breakdown = 78, 30, 4.0, 50.0, 600.0
    jump = stats.nbinom(0.8, 0.4)

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        interval, threshold = x.astype(int)

        def week(wear: jax.Array, now: tuple) -> tuple[jax.Array, jax.Array]:
            due, added = now
            broken = wear + added >= limit
            renewed = due & ~broken & (wear + added >= threshold)
            cost = inspection * due + overhaul * renewed + breakdown * broken
            return jnp.where(broken | renewed, 0, wear + added), cost

        jumps = draw_count(key, jump.cdf(np.arange(limit)), (weeks,))
        due = jnp.arange(1, weeks + 1) % interval == 0
        wear, costs = jax.lax.scan(week, jnp.zeros(()), (due, jumps))
        return (costs.sum() + overhaul * wear / limit) / weeks

    def exact(x: np.ndarray) -> float:
        interval, threshold = x.astype(int)
        wear = np.arange(limit)
        moves, chance, total = jump.pmf(wear - wear[:, None]), 1.0 * (wear == 0), 0.0
        for week in range(1, weeks + 1):
            chance = chance @ moves
            total += breakdown * (1 - chance.sum())
            if week % interval == 0:
                total += inspection + overhaul * chance[threshold:].sum()
                chance[threshold:] = 0
            chance[0] += 1 - chance.sum()
        return (total + overhaul * chance @ wear / limit) / weeks

    start, upper = np.array([13.0, 24.0]), np.array([26.0, limit])
    return Model("inspections", simulate, exact, by_enumeration, start, np.ones(2), upper, whole=2)


def conwip_line() -> Model:
    """The cards of a CONWIP line and the speeds of its four stations, for a batch of jobs.

    A job enters when a card is free, and work is lognormal. The cost is that of the makespan,
    the cards and the speeds.
    """
    jobs, most_cards = 20, 12
    work, spread = np.array([1.0, 12.0, 0.4, 5.0]), np.array([0.5, 0.4, 1.0, 0.7])
    prices, hourly = np.array([5.0, 6.0, 1.5, 20.0, 0.5]), 20.0

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        cards = x[0].astype(int)

        def job(state: tuple, times: jax.Array) -> tuple[tuple, None]:
            free, finished = state  # the latest jobs' ends, newest first
            clock, departures = finished[cards - 1], []
            for station in range(4):
                clock = jnp.maximum(clock, free[station]) + times[station]
                departures.append(clock)
            return (departures, jnp.append(clock, finished[:-1])), None

        empty = ([jnp.zeros(())] * 4, jnp.zeros(most_cards))
        (_, finished), _ = jax.lax.scan(job, empty, work * lognormal(normals, spread) / x[1:])
        return hourly * finished[0] + prices @ x

    mean = SampleAverage(cost, (jobs, 4), scenarios=2**13)

    def solve(model: Model) -> np.ndarray:
        """Given the cards the cost is convex in the service times, so one descent will do."""
        ends = [model.start]
        for cards in whole_settings(model):
            ends.append(mean.descend(model, np.r_[cards, ends[-1][1:]]))
        return min(ends, key=mean)

    start = np.r_[8, 2 * work]  # a balanced line
    lower, upper = np.r_[1, work / 2], np.r_[most_cards, 15 * work]
    return Model("conwip line", mean.simulate, mean, solve, start, lower, upper, whole=1)


def battery() -> Model:
    """The power that a site with solar panels and a battery buys a day ahead, for each hour.

    The battery takes up the difference from the load, within its power and capacity. A shortage
    is bought dearly, a surplus is wasted, and the tariff rises with the amount bought.
    """
    hours = np.arange(24)
    load = 40 + 50 * np.exp(-(((hours - 9) / 3) ** 2)) + 110 * np.exp(-(((hours - 19) / 2.5) ** 2))
    solar = 70 * np.maximum(np.cos((hours - 12.5) * np.pi / 12), 0) ** 2
    tariff, surcharge, shortage = 0.04 + 0.0012 * load, 0.0004, 0.9
    capacity, power, efficiency, first_charge, charge_value = 250.0, 70.0, 0.9, 60.0, 0.08

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        def hour(charge: jax.Array, surplus: jax.Array) -> tuple[jax.Array, jax.Array]:
            flow = jnp.clip(surplus, -jnp.minimum(charge, power), power)
            charge += jnp.minimum(flow, efficiency * flow)
            return jnp.minimum(charge, capacity), jnp.maximum(flow - surplus, 0)

        used = load * lognormal(normals[0], 0.1) * lognormal(normals[2:], 0.25)
        made = solar * 2 * jax.nn.sigmoid(normals[1])
        last, short = jax.lax.scan(hour, jnp.asarray(first_charge, float), x + made - used)
        bill = (tariff + surcharge * x) @ x + shortage * short.sum()
        return bill + charge_value * (first_charge - last)

    mean = SampleAverage(cost, (26,), scenarios=2**15)
    start = load - solar.clip(max=load - 5)  # the forecast of the net load
    return Model("battery", mean.simulate, mean, best_descent, start, 0 * start, np.full(24, 250))


def nurse_rota() -> Model:
    """The nurses of five wards who begin their five days on each day of the week.

    A ward's daily need is negative binomial, and agency nurses fill any gap. Neighbouring lines
    of the rota share four days, so many rotas give nearly the same cover.
    """
    days = np.arange(7)
    on_duty = (days[:, None] - days) % 7 < 5
    cover = np.kron(np.eye(5), on_duty)
    weekday = np.array([1.1, 1.2, 1.15, 1.1, 1.0, 0.75, 0.7])
    mean_need = np.outer([6.0, 11, 18, 28, 42], weekday).ravel()
    need = stats.nbinom(15, 15 / (15 + mean_need))
    grade = np.array([1.5, 1.3, 1.0, 1.0, 0.9])
    wages = np.outer(grade, np.where(days < 5, 1.0, 1.3) @ on_duty).ravel()
    agency, counts = np.repeat(grade * [6.0, 5, 3, 3.5, 2.5], 7), np.arange(160)
    cdf = need.cdf(counts[:, None]).T
    # The mean gap at a cover of c is the sum of P(need > k) over k >= c.
    losses = agency * need.sf(counts[::-1, None]).cumsum(axis=0)[::-1]

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        return wages @ x + agency @ jnp.maximum(draw_count(key, cdf) - cover @ x, 0)

    def exact(x: np.ndarray) -> float:
        return wages @ x + losses[np.rint(cover @ x).astype(int), np.arange(35)].sum()

    def solve(model: Model) -> np.ndarray:
        return best_cover(model, wages, cover, counts[:80], losses[:80])

    start = np.repeat(np.ceil(mean_need.reshape(5, 7).mean(axis=1) / 5), 7)  # an even rota
    upper = np.repeat([10.0, 10, 20, 30, 30], 7)
    return Model("nurse rota", simulate, exact, solve, start, 0 * start, upper, whole=35)
