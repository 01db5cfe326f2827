"""Design models of stock levels: deliveries, a bake, a distribution tree and repair shops."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from field_models.model import Model, lognormal
from field_models.sample_average import SampleAverage, best_descent
from field_models.solving import by_line_search, on_interval


def standing_order() -> Model:
    """The same delivery in every week of a year, with exponential demand and lost sales.

    The stock is a random walk that is held at zero, so Spitzer's identity gives its mean.
    """
    mean_demand, penalty, weeks = 400.0, 9.0, 52

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        def week(stock: jax.Array, demand: jax.Array) -> tuple[jax.Array, jax.Array]:
            balance = stock + x[0] - demand
            return jnp.maximum(balance, 0), jnp.maximum(balance, -penalty * balance)

        demands = mean_demand * jax.random.exponential(key, (weeks,))
        return jax.lax.scan(week, jnp.zeros(()), demands)[1].mean()

    def exact(x: np.ndarray) -> float:
        span = np.arange(1, weeks + 1)
        supply = span * x[0] / mean_demand
        stock = np.cumsum(
            x[0] * special.gammainc(span, supply) - mean_demand * special.gammainc(span + 1, supply)
        )
        return stock.mean() + penalty * (mean_demand - x[0] + stock[-1] / weeks)

    start, lower, upper = np.array([[mean_demand], [0.0], [2000.0]])
    return Model("standing order", simulate, exact, by_line_search, start, lower, upper)


def bakery() -> Model:
    """The daily bake of eight products that keep for one day.

    Some of the customers who find theirs sold out take another. The cost is what is lost beside
    a bake that knew the demand: waste, and the margins of the sales missed.
    """
    usual = np.array([400.0, 150, 60, 25, 220, 90, 30, 12])
    spread = np.array([0.2, 0.3, 0.45, 0.6, 0.25, 0.4, 0.55, 0.7])
    unit_cost = np.array([0.2, 0.9, 1.4, 2.2, 0.5, 1.0, 3.0, 9.0])
    margin = np.array([0.4, 1.6, 2.4, 2.6, 1.1, 1.9, 4.5, 13.0])
    weather = 0.15
    # Plainer breads stand in for a bread and plainer cakes for a cake, by their usual sales.
    family = np.arange(8) // 4
    switch = ((family[:, None] == family) & (margin[:, None] > margin)) * usual
    switch *= 0.6 / switch.sum(axis=1, keepdims=True).clip(min=1)

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        demand = usual * lognormal(normals[0], weather) * lognormal(normals[1:], spread)
        sales = jnp.minimum(x, demand + jnp.maximum(demand - x, 0) @ switch)
        return unit_cost @ (x - sales) + margin @ (demand - sales)

    mean = SampleAverage(cost, (9,))
    start = 1.5 * usual  # enough that the shelves are seldom empty
    return Model("bakery", mean.simulate, mean, best_descent, start, 0 * start, 5 * usual)


def distribution_tree() -> Model:
    """Local base stocks of a plant, three depots and nine shops.

    One observation follows the demand of one lead time at each level. A site passes its
    shortfall down in proportion to the sales below it, and the shops' customers wait.
    """
    shops = np.array([[120.0, 45, 15], [60, 50, 8], [25, 10, 5]])
    depots, spread = (
        shops.sum(axis=1),
        np.array([[0.3, 0.45, 0.6], [0.4, 0.4, 0.8], [0.5, 0.7, 0.9]]),
    )
    usual = np.r_[6 * depots.sum(), np.array([2, 3, 4]) * depots, shops.ravel()]
    spreads = np.r_[0.2, 0.25, 0.3, 0.4, spread.ravel()]
    holding, backorder = np.r_[0.25, 0.6, 0.5, 0.7, np.repeat([1.5, 1.2, 2.0], 3)], 25.0

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        balance = x - usual * lognormal(normals, spreads)
        at_depots = balance[1:4] + jnp.minimum(balance[0], 0) * depots / depots.sum()
        passed_on = jnp.minimum(at_depots, 0)[:, None] * shops / depots[:, None]
        at_shops = balance[4:] + passed_on.ravel()
        on_hand = jnp.maximum(jnp.concatenate([balance[:1], at_depots, at_shops]), 0)
        return holding @ on_hand + backorder * jnp.maximum(-at_shops, 0).sum()

    mean = SampleAverage(cost, (13,))
    start = 1.5 * usual  # the same safety factor everywhere
    return Model(
        "distribution tree", mean.simulate, mean, best_descent, start, 0 * start, 6 * usual
    )


def repair_shops() -> Model:
    """The spares and the repair rate of eight kinds of unit, each with an M/M/1 repair shop.

    One observation is the mean of four far-apart moments. The queue at each is geometric, and
    equipment stands idle for every unit in it beyond the spares.
    """
    failures = np.array([0.5, 12.0, 3.0, 40.0, 1.2, 7.0, 20.0, 0.2])
    spare_price = np.array([14.0, 2.0, 6.0, 0.8, 25.0, 3.0, 1.5, 40.0])
    rate_price = np.array([60.0, 4.0, 9.0, 1.5, 30.0, 10.0, 1.0, 120.0])
    downtime, most_spares = np.array([200.0, 60, 150, 40, 300, 80, 50, 500]), 30

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        spares, rates = x.reshape(2, 8)
        queue = jnp.floor(jax.random.exponential(key, (4, 8)) / jnp.log(rates / failures))
        idle = jnp.maximum(queue - spares, 0).mean(axis=0)
        return spare_price @ spares + rate_price @ rates + downtime @ idle

    def shop_costs(spares: np.ndarray, rates: np.ndarray) -> np.ndarray:
        load = failures / rates
        idle = load ** (spares + 1) / (1 - load)
        return spare_price * spares + rate_price * rates + downtime * idle

    def exact(x: np.ndarray) -> float:
        return shop_costs(*x.reshape(2, 8)).sum()

    def solve(model: Model) -> np.ndarray:
        """The shops are separate. For each, try every number of spares at its best rate."""
        spares = np.arange(most_spares + 1)

        def best(shop: int) -> tuple[int, float]:
            def costs(rate: float) -> np.ndarray:
                return shop_costs(spares[:, None], rate * failures / failures[shop])[:, shop]

            bounds = model.lower[8 + shop], model.upper[8 + shop]
            rates = [on_interval(lambda rate, n=n: costs(rate)[n], *bounds) for n in spares]
            return min(enumerate(rates), key=lambda pair: costs(pair[1])[pair[0]])

        return np.array([best(shop) for shop in range(8)]).T.ravel()

    start = np.r_[np.full(8, 5.0), failures / 0.8]
    lower, upper = np.r_[np.zeros(8), 1.05 * failures], np.r_[[most_spares] * 8, 6 * failures]
    return Model("repair shops", simulate, exact, solve, start, lower, upper, whole=8)
