"""Models of filling, generation, a clinic and a project."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from field_models.model import Model, draw_count, lognormal
from field_models.sample_average import SampleAverage, best_descent
from field_models.solving import by_line_search, whole_settings, with_best_reals


def filling_line() -> Model:
    """The target weight of a machine that fills jars, in grams.

    A jar below the label's weight is scrapped, and any more than that is given away. One
    observation is the cost of a thousand jars, from a sample that shares one drift of the machine.
    """
    label, drift, scatter, jars = 500.0, 2.5, 3.5, 24
    gram, scrapped = 4.0, 900.0

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        normals = jax.random.normal(key, (jars + 1,))
        excess = x[0] - label + drift * normals[0] + scatter * normals[1:]
        return jnp.where(excess < 0, scrapped, gram * excess).mean()

    def exact(x: np.ndarray) -> float:
        spread = np.hypot(drift, scatter)
        z = (x[0] - label) / spread
        given_away = spread * (z * special.ndtr(z) + stats.norm.pdf(z))
        return scrapped * special.ndtr(-z) + gram * given_away

    start, lower, upper = np.array([[1.05 * label], [480.0], [600.0]])
    return Model("filling line", simulate, exact, by_line_search, start, lower, upper)


def power_plants() -> Model:
    """An island's units of three kinds, and its megawatts of imports and of interruptible load.

    Units break down independently, load is lognormal, and the cheapest sources run first. One
    observation is the mean cost of six far-apart hours, which seldom include a blackout.
    """
    size, available = np.array([300.0, 120, 40]), np.array([0.88, 0.93, 0.95])
    prices = np.r_[size * [34, 15, 7.5], 12.5, 3.5]
    # The sources in merit order: base load, mid merit, imports, peakers, interruption, blackout.
    running = np.array([14.0, 42, 62, 110, 420, 3000])
    steps, mean_load, spread, hours = np.diff(running), 1200.0, 0.28, 6
    upper, counts = np.array([8.0, 16, 30, 1500, 1500]), np.arange(31)
    # Indexed by the kind, the units built and the units that work.
    chances = stats.binom.pmf(counts, counts[:, None], available[:, None, None])

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        outage_key, load_key = jax.random.split(key)
        cdf = jnp.asarray(chances.cumsum(axis=2))[np.arange(3), x[:3].astype(int)]
        base, middle, peak = (size * draw_count(outage_key, cdf, (hours,))).T
        unserved = mean_load * lognormal(jax.random.normal(load_key, (hours,)), spread)
        cost = running[0] * unserved
        for step, capacity in zip(steps, (base, middle, x[3], peak, x[4]), strict=True):
            unserved = jnp.maximum(unserved - capacity, 0)
            cost += step * unserved
        return prices @ x + cost.mean()

    def load_above(capacity: np.ndarray) -> np.ndarray:
        z = np.log(np.maximum(capacity, 1e-9) / mean_load) / spread + spread / 2
        return mean_load * special.ndtr(spread - z) - capacity * special.ndtr(-z)

    def exact(x: np.ndarray) -> float:
        base, middle, peak = (
            (size[kind] * counts[: built + 1], chances[kind, built, : built + 1])
            for kind, built in enumerate(x[:3].astype(int))
        )
        sources = base, middle, (x[3], 1.0), peak, (x[4], 1.0)
        capacity, chance, cost = 0.0, 1.0, prices @ x + running[0] * mean_load
        for step, (outputs, odds) in zip(steps, sources, strict=True):
            capacity, chance = np.add.outer(capacity, outputs), np.multiply.outer(chance, odds)
            cost += step * np.sum(chance * load_above(capacity))
        return cost

    def solve(model: Model) -> np.ndarray:
        """Given the units the cost is convex, and no less than with all contracts for free."""
        best = with_best_reals(model, model.start)
        least = exact(best)
        for units in whole_settings(model):
            if exact(np.r_[units, upper[3:]]) - prices[3:] @ upper[3:] < least:
                best = min(best, with_best_reals(model, np.r_[units, best[3:]]), key=exact)
                least = exact(best)
        return best

    start = np.array([4.0, 5, 10, 200, 50])  # base load for the mean, and as much again in reserve
    return Model("power plants", simulate, exact, solve, start, 0 * start, upper, whole=3)


def appointments() -> Model:
    """The minutes between the appointments of fourteen patients with one doctor.

    Consultations are lognormal, and some patients never come. The cost is that of the patients'
    waits, the doctor's idle time and overtime, and it is convex.
    """
    # Follow-ups, new patients, procedures and prescriptions.
    kinds = np.array([0, 0, 1, 3, 0, 2, 0, 3, 1, 0, 2, 3, 1, 0])
    usual, spread = np.array([12.0, 30, 55, 5])[kinds], np.array([0.45, 0.35, 0.6, 0.7])[kinds]
    absent = special.ndtri(np.array([0.15, 0.1, 0.03, 0.2]))[kinds]
    waiting, idling, overtime, session = 0.6, 2.0, 3.0, 330.0

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        def patient(wait: jax.Array, now: tuple) -> tuple[jax.Array, jax.Array]:
            minutes, slot = now
            return jnp.maximum(wait + minutes - slot, 0), wait

        present = normals[1] > absent
        work = present * usual * lognormal(normals[0], spread)
        after_last, waits = jax.lax.scan(patient, jnp.zeros(()), (work, jnp.append(x, 0)))
        end = x.sum() + after_last
        doctor = idling * (end - work.sum()) + overtime * jnp.maximum(end - session, 0)
        return waiting * jnp.sum(present * waits) + doctor

    mean = SampleAverage(cost, (2, 14))
    start = np.full(13, 25.0)  # equal slots that fill the session
    upper = np.full(13, 120.0)
    return Model("appointments", mean.simulate, mean, best_descent, start, 0 * start, upper)


def project_crashing() -> Model:
    """The days that are planned for each of a building project's 24 activities.

    Each day saved costs more than the one before. True durations are lognormal about the plan,
    with a common factor. The site costs by the day, and more after the deadline: a convex cost.
    """
    # The normal days, the price of the first day saved, the spread, and what must come before.
    activities = [
        (10, 1.0, 0.3, ()),  # survey
        (45, 2.5, 0.5, ()),  # permits
        (30, 1.2, 0.25, ()),  # drawings
        (8, 0.8, 0.3, (0,)),  # clearance
        (90, 0.6, 0.35, (2,)),  # steel on order
        (140, 0.4, 0.4, (2,)),  # plant on order
        (25, 2.0, 0.45, (1, 3)),  # excavation
        (35, 3.5, 0.3, (2, 6)),  # foundations
        (20, 0.7, 0.5, (6,)),  # drains
        (50, 4.0, 0.2, (4, 7)),  # frame
        (15, 1.5, 0.25, (7, 8)),  # slab
        (25, 1.8, 0.35, (9,)),  # roof
        (55, 1.4, 0.3, (9,)),  # cladding
        (30, 2.2, 0.2, (9, 10)),  # floors
        (40, 1.6, 0.3, (5, 11)),  # plant
        (45, 1.0, 0.3, (11, 13)),  # wiring
        (35, 0.9, 0.35, (13,)),  # plumbing
        (60, 0.5, 0.4, (5, 13)),  # lifts
        (30, 1.5, 0.25, (12, 15, 16)),  # partitions
        (40, 0.3, 0.5, (8, 12)),  # grounds
        (25, 2.8, 0.25, (18,)),  # finishes
        (20, 3.0, 0.6, (14, 15, 17)),  # commissioning
        (6, 2.0, 0.7, (20, 21)),  # inspection
        (3, 5.0, 0.4, (19, 22)),  # handover
    ]
    *columns, predecessors = zip(*activities, strict=True)
    normal, price, spread = np.array(columns, float)
    site, penalty, deadline, common = 2.0, 9.0, 300.0, 0.08

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        days = x * lognormal(normals[1:], spread)
        ends: list[jax.Array] = []
        for activity, before in enumerate(predecessors):
            ready = functools.reduce(jnp.maximum, [ends[other] for other in before], 0.0)
            ends.append(ready + days[activity])
        end = ends[-1] * lognormal(normals[0], common)
        crashing = (price * normal) @ (normal / x - 1)
        return crashing + site * end + penalty * jnp.maximum(end - deadline, 0)

    mean = SampleAverage(cost, (25,), scenarios=2**15)
    lower = normal / 4
    return Model("project crashing", mean.simulate, mean, best_descent, normal, lower, normal)
