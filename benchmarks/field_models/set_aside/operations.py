"""The set-aside half's models of testing, inspection, a hospital, an insurer and a factory."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import optimize, special, stats

from field_models.model import Model, draw_count, lognormal
from field_models.sample_average import SampleAverage
from field_models.solving import by_line_search, whole_settings, with_best_reals


def by_whole_steps(model: Model, cost: Callable[[np.ndarray], float]) -> np.ndarray:
    """Descend in the whole variables, by steps of one in any number of them at once."""
    lower, upper, here = (x[: model.whole] for x in (model.lower, model.upper, model.start))
    # Standing still comes first, so that it wins a tie.
    steps = np.array(list(itertools.product((0, -1, 1), repeat=model.whole)))
    while not np.array_equal(best := min(np.clip(here + steps, lower, upper), key=cost), here):
        here = best
    return here


def burn_in() -> Model:
    """The hours for which circuit boards run in an oven before they are sold.

    A few are weak, lives are Weibull, and the oven ages a board faster than use does. A failure
    under warranty costs far more than one in the oven. One observation is the mean of a rack.
    """
    boards, weak_share, ageing, warranty = 48, 0.05, 12.0, 17_500.0
    # Of the weak boards and of the sound ones, in hours of use.
    lives, shapes = np.array([250.0, 120_000]), np.array([0.7, 2.5])
    hourly, scrapped, claimed = 0.04, 60.0, 700.0

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        kind_key, life_key = jax.random.split(key)
        weak = jax.random.bernoulli(kind_key, weak_share, (boards,))
        hazard = jax.random.exponential(life_key, (boards,))
        life = jnp.where(weak, *lives) * hazard ** (1 / jnp.where(weak, *shapes))
        in_use = life - ageing * x[0]
        return hourly * x[0] + jnp.where(in_use < 0, scrapped, claimed * (in_use < warranty)).mean()

    def failed_by(age: float) -> float:
        return -np.expm1(-((age / lives) ** shapes)) @ [weak_share, 1 - weak_share]

    def exact(x: np.ndarray) -> float:
        early, in_all = failed_by(ageing * x[0]), failed_by(ageing * x[0] + warranty)
        return hourly * x[0] + scrapped * early + claimed * (in_all - early)

    start, lower, upper = np.array([[24.0], [0.0], [672.0]])  # a day, and at most four weeks
    return Model("burn in", simulate, exact, by_line_search, start, lower, upper)


def control_chart() -> Model:
    """A chart of sample means: the size of a sample, the hours between them, and the limit.

    The process shifts after an exponential time, and makes faulty goods until an alarm. One
    observation is the cost an hour over a run of samples that starts in the steady state.
    """
    shift, hours_to_shift, samples = 1.2, 70.0, 64
    visit, item, false_alarm, repair, faulty_hour = 6.0, 0.8, 250.0, 150.0, 120.0

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        size, hours, limit = x
        signal = shift * jnp.sqrt(size)

        def interval(shifted: jax.Array, now: tuple) -> tuple[jax.Array, jax.Array]:
            sound_for, error = now
            faulty = jnp.where(shifted, hours, jnp.maximum(hours - sound_for, 0))
            shifted = faulty > 0
            alarm = jnp.abs(signal * shifted + error) > limit
            cost = faulty_hour * faulty + alarm * jnp.where(shifted, repair, false_alarm)
            return shifted & ~alarm, cost

        first_key, shift_key, error_key = jax.random.split(key, 3)
        caught = ndtr(signal - limit) + ndtr(-signal - limit)
        missed = -jnp.expm1(-hours / hours_to_shift) * (1 - caught)
        first = jax.random.bernoulli(first_key, missed / (missed + caught))
        times = hours_to_shift * jax.random.exponential(shift_key, (samples,))
        _, costs = jax.lax.scan(interval, first, (times, jax.random.normal(error_key, (samples,))))
        return (visit + item * size + costs.mean()) / hours

    def exact(x: np.ndarray) -> float:
        """The cost of a cycle from one repair to the next, over its length."""
        size, hours, limit = x
        signal = shift * np.sqrt(size)
        sound = 1 / np.expm1(hours / hours_to_shift)
        shifted = 1 / (special.ndtr(signal - limit) + special.ndtr(-signal - limit))
        cycle = hours * (sound + shifted)
        alarms = repair + false_alarm * sound * 2 * special.ndtr(-limit)
        faulty = faulty_hour * (cycle - hours_to_shift)
        return (visit + item * size) / hours + (alarms + faulty) / cycle

    def solve(model: Model) -> np.ndarray:
        starts = (np.r_[size, model.start[1:]] for size in whole_settings(model))
        return min((with_best_reals(model, start) for start in starts), key=exact)

    start = np.array([5.0, 1, 3])  # Shewhart's five items an hour, and three standard errors
    lower, upper = np.array([1, 0.25, 1]), np.array([50.0, 24, 5])
    return Model("control chart", simulate, exact, solve, start, lower, upper, whole=1)


def hospital_beds() -> Model:
    """The beds of six wards, and those of a ward that takes the overflow of them all.

    Each ward's patients are Poisson, and any for whom there is no bed go to another hospital.
    One observation is the mean of four far-apart nights.
    """
    patients = np.array([58.0, 34, 21, 12, 7, 3])
    prices = np.array([210.0, 260, 240, 300, 280, 340, 350])
    boarded, sent_away, nights, counts = 120.0, 2200.0, 4, np.arange(121)
    cdf = stats.poisson.cdf(counts, patients[:, None])
    chances = np.diff(cdf, prepend=0)

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        overflow = jnp.maximum(draw_count(key, cdf, (nights,)) - x[:6], 0).sum(axis=1)
        taken = jnp.minimum(overflow, x[6])
        return prices @ x + jnp.mean(boarded * taken + sent_away * (overflow - taken))

    def exact(x: np.ndarray) -> float:
        wards = (
            np.append(cdf[ward, beds], chances[ward, beds + 1 :])
            for ward, beds in enumerate(x[:6].astype(int))
        )
        chance = functools.reduce(np.convolve, wards)
        overflow = np.arange(len(chance))
        taken = np.minimum(overflow, x[6])
        return prices @ x + chance @ (boarded * taken + sent_away * (overflow - taken))

    def solve(model: Model) -> np.ndarray:
        return by_whole_steps(model, exact)

    start = np.r_[np.ceil(patients / 0.85), 5]  # the usual target for occupancy
    upper = np.array([120.0, 80, 60, 40, 30, 20, 60])
    return Model("hospital beds", simulate, exact, solve, start, 0 * start, upper, whole=7)


def reinsurance() -> Model:
    """How much of a year's claims an insurer keeps in each of eleven lines, in millions.

    Claims are lognormal with a common factor. The cost is the reinsurer's margin on the mean of
    what lies above each retention, and that of raising capital for claims beyond the reserves.
    """
    claims = np.array([120.0, 75, 48, 36, 25, 18, 12, 8, 5, 3, 1.5])
    spread = np.array([0.15, 0.3, 0.25, 0.5, 0.9, 0.45, 0.7, 0.6, 1.1, 0.8, 1.0])
    margin = np.array([0.2, 0.25, 0.2, 0.3, 0.5, 0.25, 0.35, 0.25, 0.45, 0.3, 0.35])
    common, reserves, raising = 0.4, 1.15 * claims.sum(), 1.5

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        z = jnp.log(x / claims) / spread + spread / 2
        ceded = claims * ndtr(spread - z) - x * ndtr(-z)
        luck = common * normals[0] + np.sqrt(1 - common**2) * normals[1:]
        kept = jnp.minimum(claims * lognormal(luck, spread), x).sum()
        return margin @ ceded + raising * jnp.maximum(kept - reserves, 0)

    mean = SampleAverage(cost, (12,), scenarios=2**17)

    def solve(model: Model) -> np.ndarray:
        """A descent can stall where a retention is seldom reached, so each is scanned as well."""

        def scan(best: np.ndarray, factors: np.ndarray) -> np.ndarray:
            for alone in np.eye(11, dtype=bool):
                points = model.nearest_allowed(best * np.where(alone, factors[:, None], 1))
                best = min(best, *points, key=mean)
            return best

        best = model.start
        for _ in range(2):
            best = mean.descend(model, scan(best, np.geomspace(1 / 8, 8, 25)))
        for _ in range(3):  # since the rounding of float32 ends a descent a little early
            best = scan(best, np.linspace(0.98, 1.02, 9))
        return best

    start = 1.15 * claims  # what each line has in reserve
    return Model("reinsurance", mean.simulate, mean, solve, start, claims / 4, 10 * claims)


def production_plan() -> Model:
    """A factory's crews in each third of a year, and the units that it makes in each month.

    Units beyond the crews' capacity are made in overtime, and crews cost to hire and to lay off.
    Demand is seasonal and normal, its errors persist, and customers wait.
    """
    demand = np.array([2200.0, 2400, 3100, 4200, 5600, 6800, 6400, 5000, 3600, 2800, 2500, 3400])
    capacity, wage, hiring, firing, overtime = 400.0, 8000.0, 6000.0, 9000.0, 32.0
    holding, backlog, first_crews, first_stock, persistence = 2.5, 25.0, 8.0, 800.0, 0.6
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    covariance = 0.15**2 * np.outer(demand, demand) * persistence**lags
    factor = np.linalg.cholesky(covariance)
    spread = np.sqrt(covariance.cumsum(axis=0).cumsum(axis=1).diagonal())  # of demand to date
    # What is still owed at the year's end must be made in overtime.
    owing = backlog + overtime * (np.arange(12) == 11)

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        crews, made = x[:3], x[3:]
        hired = jnp.diff(crews, prepend=first_crews)
        labour = 4 * wage * crews + jnp.maximum(hiring * hired, -firing * hired)
        extra = jnp.maximum(made - capacity * jnp.repeat(crews, 4), 0)
        stock = first_stock + jnp.cumsum(made - demand - factor @ jax.random.normal(key, (12,)))
        losses = jnp.maximum(holding * stock, -owing * stock)
        return labour.sum() + jnp.sum(overtime * extra + losses)

    def stock_cost(made: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean cost of stock and backlog, and its slope in each month's output."""
        stock = first_stock + np.cumsum(made - demand)
        z = stock / spread
        short = special.ndtr(-z)
        owed = spread * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - stock * short
        slopes = holding - (holding + owing) * short
        return np.sum(holding * stock + (holding + owing) * owed), slopes[::-1].cumsum()[::-1]

    def exact(x: np.ndarray) -> float:
        crews, made = x[:3], x[3:]
        hired = np.diff(crews, prepend=first_crews)
        labour = 4 * wage * crews + np.maximum(hiring * hired, -firing * hired)
        extra = np.maximum(made - capacity * np.repeat(crews, 4), 0)
        return labour.sum() + overtime * extra.sum() + stock_cost(made)[0]

    def solve(model: Model) -> np.ndarray:
        """Given the crews, the cost is smooth and convex in the regular and the overtime output."""

        def value_and_slope(outputs: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = stock_cost(outputs[:12] + outputs[12:])
            return value + overtime * outputs[12:].sum(), np.r_[slope, slope + overtime]

        def plan(crews: np.ndarray) -> np.ndarray:
            regular = capacity * np.repeat(crews, 4)
            bounds = optimize.Bounds(0, np.r_[regular, model.upper[3:] - regular])
            first = np.r_[regular, np.zeros(12)]
            found = optimize.minimize(value_and_slope, first, jac=True, bounds=bounds, tol=1e-13)
            return np.r_[crews, found.x[:12] + found.x[12:]]

        return plan(by_whole_steps(model, lambda crews: exact(plan(crews))))

    start = np.r_[[10] * 3, demand]  # crews for the mean demand, and each month's forecast
    upper = np.r_[[25.0] * 3, [12_000] * 12]
    return Model("production plan", simulate, exact, solve, start, 0 * start, upper, whole=3)
