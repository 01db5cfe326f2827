"""Models of orders: of goods, of seats and of parts in a van."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from field_models.model import Model
from field_models.solving import on_interval, with_best_reals


def reorder_point() -> Model:
    """An (s, S) policy with exponential demand, a lead time and backorders.

    A run starts in the steady state, where the position is S just after an order and otherwise
    uniform between s and S. An s above S has no effect: there is then an order in every period.
    """
    mean_demand, setup, holding, backorder, periods = 80.0, 400.0, 0.5, 12.0, 40
    exposed = 3  # the periods of demand that a position must cover

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        reorder, level = x

        def period(position: jax.Array, demand: jax.Array) -> tuple[jax.Array, tuple]:
            ordered = position - demand <= reorder
            return jnp.where(ordered, level, position - demand), (position, ordered)

        first_key, demand_key = jax.random.split(key)
        below = jax.random.uniform(first_key) * (jnp.maximum(level - reorder, 0) + mean_demand)
        first = level - jnp.maximum(below - mean_demand, 0)
        demands = mean_demand * jax.random.exponential(demand_key, (periods + exposed - 1,))
        _, (positions, orders) = jax.lax.scan(period, first, demands[:periods])
        stock = positions - sum(demands[lag : lag + periods] for lag in range(exposed))
        return jnp.mean(setup * orders + jnp.maximum(holding * stock, -backorder * stock))

    def stock_cost(position: np.ndarray) -> np.ndarray:
        cover = position / mean_demand
        short = exposed * special.gammaincc(exposed + 1, cover)
        short -= cover * special.gammaincc(exposed, cover)
        return mean_demand * (holding * (cover - exposed) + (holding + backorder) * short)

    nodes, weights = special.roots_sh_legendre(48)

    def exact(x: np.ndarray) -> float:
        reorder, level = x
        gap = max(level - reorder, 0) / mean_demand
        between = weights @ stock_cost(level - nodes * gap * mean_demand)
        return (setup + stock_cost(level) + gap * between) / (1 + gap)

    def solve(model: Model) -> np.ndarray:
        grid = np.linspace(model.lower, model.upper, 61)
        points = (np.array([reorder, level]) for reorder in grid[:, 0] for level in grid[:, 1])
        return with_best_reals(model, min(points, key=exact))

    # The mean demand that is to be covered, and a further two periods' worth in each order.
    start, upper = mean_demand * np.array([exposed, exposed + 2]), np.array([2000.0, 4000.0])
    return Model("reorder point", simulate, exact, solve, start, np.zeros(2), upper)


def fare_classes() -> Model:
    """The seats of a flight that each of eight fares must leave for the dearer ones.

    The cheapest class books first, and requests are negative binomial. The cost is the revenue
    of those who are turned away. The optimum comes from the dynamic programme over the classes.
    """
    seats = 160
    fares = np.array([59.0, 79, 105, 140, 190, 260, 380, 560, 900])
    usual = np.array([45.0, 36, 30, 26, 20, 16, 11, 7, 4])
    requests, counts = stats.nbinom(6, 6 / (6 + usual)), np.arange(seats + 1)
    cdf = requests.cdf(np.arange(240)[:, None]).T
    chances, beyond = requests.pmf(counts[:, None]).T, requests.sf(counts[:, None] - 1).T

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        def book(left: jax.Array, now: tuple) -> tuple[jax.Array, jax.Array]:
            wanted, protected = now
            sold = jnp.clip(left - protected, 0, wanted)
            return left - sold, wanted - sold

        # The tables are long, so bisection is cheaper than `draw_count`.
        drawn = jax.vmap(jnp.searchsorted)(cdf, jax.random.uniform(key, fares.shape))
        classes = (drawn.astype(float), jnp.append(x, 0))
        return fares @ jax.lax.scan(book, jnp.asarray(seats, float), classes)[1]

    def revenue_from(fare: int, protected: int, later: np.ndarray) -> np.ndarray:
        """The revenue of a class and of the later ones, for each number of seats left."""
        offered = np.maximum(counts - protected, 0)
        sales = np.where(counts < offered[:, None], chances[fare], 0)
        sales[counts, offered] = beyond[fare, offered]
        left = np.maximum(counts[:, None] - counts, 0)
        return (sales * (fares[fare] * counts + later[left])).sum(axis=1)

    def exact(x: np.ndarray) -> float:
        revenue = np.zeros(seats + 1)
        for fare, protected in reversed(list(enumerate(np.r_[x, 0].astype(int)))):
            revenue = revenue_from(fare, protected, revenue)
        return fares @ usual - revenue[seats]

    def solve(model: Model) -> np.ndarray:
        """Protect every seat that is worth more later than the fare that is offered now."""
        revenue, levels = np.zeros(seats + 1), np.zeros(len(fares))
        for fare in reversed(range(len(fares))):
            levels[fare] = np.sum(np.diff(revenue) > fares[fare])
            revenue = revenue_from(fare, int(levels[fare]), revenue)
        return levels[:-1]

    start = usual[:0:-1].cumsum()[::-1]  # the mean requests for dearer fares
    upper = np.full(8, float(seats))
    return Model("fare classes", simulate, exact, solve, start, 0 * start, upper, whole=8)


def joint_orders() -> Model:
    """Eight items from one supplier: their multiples of a base period, the period, safety stocks.

    Every delivery has a fixed cost, and so has each item in it. One observation is the stock at
    four moments of each item's cycle. Demand over any span is lognormal, and customers wait.
    """
    weekly = np.array([900.0, 340, 120, 60, 45, 14, 8, 3])
    variation = np.array([0.3, 0.4, 0.5, 0.5, 0.7, 0.8, 0.9, 1.2])  # of one week's demand
    holding = np.array([0.06, 0.1, 0.08, 0.5, 0.05, 0.4, 0.15, 0.6])
    backorder = holding * np.array([40, 30, 25, 50, 20, 30, 25, 40])
    line_cost = np.array([20.0, 25, 40, 15, 45, 30, 35, 25])
    delivery, lead_time, moments, largest = 120.0, 1.5, 4, 12

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        moment_key, demand_key = jax.random.split(key)
        cycle, safety = x[:8] * x[8], x[9:]
        phase = jnp.arange(moments)[:, None] + jax.random.uniform(moment_key, (moments, 8))
        span = lead_time + cycle * phase / moments
        spread = jnp.sqrt(jnp.log1p(variation**2 / span))
        factor = jnp.exp(spread * jax.random.normal(demand_key, span.shape) - spread**2 / 2)
        stock = safety + weekly * (lead_time + cycle - span * factor)
        losses = jnp.maximum(holding * stock, -backorder * stock).mean(axis=0)
        return delivery / x[8] + jnp.sum(line_cost / cycle + losses)

    nodes, weights = special.roots_sh_legendre(48)

    def shortages(cycle: np.ndarray, safety: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the time that each item is short, and its mean backorders."""
        span = lead_time + np.multiply.outer(nodes, cycle)
        spread = np.sqrt(np.log1p(variation**2 / span))
        level = safety + weekly * (lead_time + cycle)
        z = np.log(level / (weekly * span)) / spread + spread / 2
        chance = special.ndtr(-z)
        owed = weekly * span * special.ndtr(spread - z) - level * chance
        return np.tensordot(weights, chance, 1), np.tensordot(weights, owed, 1)

    def item_costs(cycle: np.ndarray, safety: np.ndarray) -> np.ndarray:
        stock, owed = safety + weekly * cycle / 2, shortages(cycle, safety)[1]
        return line_cost / cycle + holding * stock + (holding + backorder) * owed

    def exact(x: np.ndarray) -> float:
        return delivery / x[8] + item_costs(x[:8] * x[8], x[9:]).sum()

    def solve(model: Model) -> np.ndarray:
        """Given the period the items are separate, and each safety stock is at a fractile."""

        def best(period: float) -> np.ndarray:
            cycles = np.outer(np.arange(1, largest + 1), np.full(8, period))
            low, high = model.lower[9:], model.upper[9:]
            for _ in range(24):
                safety = (low + high) / 2
                scant = shortages(cycles, safety)[0] > holding / (holding + backorder)
                low, high = np.where(scant, safety, low), np.where(scant, high, safety)
            chosen = item_costs(cycles, low).argmin(axis=0)
            return np.r_[chosen + 1, period, low[chosen, np.arange(8)]]

        return best(on_interval(lambda period: exact(best(period)), model.lower[8], model.upper[8]))

    start = np.r_[np.ones(8), 4, 2 * weekly]  # everything monthly, with two weeks in hand
    lower, upper = np.r_[np.ones(8), 0.5, np.zeros(8)], np.r_[[largest] * 8, 8, 10 * weekly]
    return Model("joint orders", simulate, exact, solve, start, lower, upper, whole=8)


def repair_kit() -> Model:
    """How many of each of 35 parts an engineer carries on a tour, with Poisson use.

    A lack of any part costs one more journey, so a kit that nearly always lacks something gains
    little from any one part. One observation is the mean of four tours.
    """
    parts, journey, tours, most = np.arange(35), 400.0, 4, 15
    use = np.geomspace(3.5, 0.02, 35)
    # Parts that are seldom used tend to be dear, but not in strict order.
    holding = np.geomspace(0.15, 2.5, 35) * np.geomspace(0.25, 4, 35)[parts * 13 % 35]
    enough = stats.poisson.cdf(np.arange(most + 1), use[:, None])

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        lacking = jax.random.uniform(key, (tours, 35)) > jnp.asarray(enough)[parts, x.astype(int)]
        return holding @ x + journey * lacking.any(axis=1).mean()

    def exact(x: np.ndarray) -> float:
        return holding @ x + journey * (1 - enough[parts, x.astype(int)].prod())

    def solve(model: Model) -> np.ndarray:
        """Marginal analysis passes every corner of the trade-off, and the optimum is at one.

        That holds since the cost is concave in the holding cost and the log of the fill rate.
        """
        gains = np.diff(np.log(enough)) / holding[:, None]
        added = np.argsort(-gains, axis=None, kind="stable") // most
        return min(np.vstack([model.lower, np.eye(35)[added].cumsum(axis=0)]), key=exact)

    start = stats.poisson.ppf(0.95, use)  # the same service level for every part
    upper = np.full(35, float(most))
    return Model("repair kit", simulate, exact, solve, start, 0 * start, upper, whole=35)
