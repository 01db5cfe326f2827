"""The set-aside half's models of stock: in a shop, at bicycle docks and in far markets."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from field_models.model import Model, lognormal
from field_models.sample_average import SampleAverage, best_descent
from field_models.solving import with_best_reals


def markdowns() -> Model:
    """The coats that a shop buys for a season, and their price in each of its three phases.

    Demand falls linearly with the price, and a good season is good throughout. The cost is the
    profit that is lost beside a buyer who knew the number of shoppers.
    """
    shoppers, most_paid = np.array([2600.0, 2200, 3000]), np.array([260.0, 180, 110])
    wholesale, salvage, season, phase = 60.0, 12.0, 0.35, 0.2
    best_margin = (most_paid - wholesale) ** 2 / (4 * most_paid)  # for each shopper

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        bought, prices = x[0], x[1:]
        came = shoppers * lognormal(normals[0], season) * lognormal(normals[1:], phase)
        wanted = came * jnp.maximum(1 - prices / most_paid, 0)
        left, profit = bought, -wholesale * bought
        for price, demand in zip(prices, wanted, strict=True):
            sold = jnp.minimum(left, demand)
            left, profit = left - sold, profit + price * sold
        return best_margin @ came - profit - salvage * left

    mean = SampleAverage(cost, (4,))
    start = np.array([3000.0, 120, 90, 60])  # twice the wholesale price, a quarter off, half off
    upper = np.array([10_000.0, 300, 300, 300])
    return Model("markdowns", mean.simulate, mean, best_descent, start, 0 * start, upper)


def bike_share() -> Model:
    """The bicycles that stand at each of 22 stations at dawn.

    Rentals and returns are Poisson, and only their balance over each three hours counts. An empty
    station loses a rider and a full one sends a rider on. Bicycles beyond the fleet are hired.
    """
    # Rentals and returns in each period, for each dock: among homes, offices, shops and at trains.
    rentals = np.array(
        [
            [0.75, 0.3, 0.2, 0.25, 0.2],
            [0.1, 0.2, 0.3, 0.8, 0.25],
            [0.1, 0.25, 0.45, 0.45, 0.5],
            [1.0, 0.4, 0.3, 0.5, 0.2],
        ]
    )
    returns = np.array(
        [
            [0.1, 0.15, 0.25, 0.65, 0.4],
            [0.8, 0.35, 0.25, 0.15, 0.1],
            [0.15, 0.45, 0.45, 0.4, 0.3],
            [0.55, 0.25, 0.3, 0.95, 0.35],
        ]
    )
    kinds, stations = np.repeat(np.arange(4), [9, 6, 5, 2]), np.arange(22)
    docks = np.r_[12, 15, 15, 18, 20, 20, 24, 27, 30, 16, 20, 25, 30, 36, 40, 10, 14, 18, 22, 28]
    docks = np.r_[docks, 45, 60]
    traffic = docks * np.geomspace(0.5, 1.3, 22)[stations * 7 % 22]
    upkeep, hire, fleet, lost, sent_on = 0.3, 1.0, 260, 4.0, 6.0
    changes = np.arange(-65, 66)
    # Indexed by the period, the station and the change, whose ends take in the tails.
    means = (flow[kinds].T[..., None] * traffic[:, None] for flow in (returns, rentals))
    cdf = stats.skellam.cdf(changes[:-1], *means)
    chances = np.diff(cdf, prepend=0, append=1)

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        def period(bikes: jax.Array, change: jax.Array) -> tuple[jax.Array, jax.Array]:
            after = jnp.clip(bikes + change, 0, docks)
            refused = bikes + change - after
            return after, jnp.maximum(sent_on * refused, -lost * refused)

        # Bisection, since the tables are too long for `draw_count` to be cheap.
        drawn = jax.vmap(jax.vmap(jnp.searchsorted))(cdf, jax.random.uniform(key, cdf.shape[:2]))
        _, losses = jax.lax.scan(period, x, changes[0] + drawn.astype(float))
        return upkeep * x.sum() + hire * jnp.maximum(x.sum() - fleet, 0) + losses.sum()

    def day_losses(station: int) -> np.ndarray:
        """A station's mean loss for each number of bicycles at dawn, by backward recursion."""
        size = docks[station]
        wanted = np.arange(size + 1)[:, None] + changes
        now = lost * np.maximum(-wanted, 0) + sent_on * np.maximum(wanted - size, 0)
        later = np.zeros(size + 1)
        for chance in chances[::-1, station]:
            later = (now + later[wanted.clip(0, size)]) @ chance
        return later

    tables = [day_losses(station) for station in stations]

    def exact(x: np.ndarray) -> float:
        losses = sum(table[int(bikes)] for table, bikes in zip(tables, x, strict=True))
        return upkeep * x.sum() + hire * max(x.sum() - fleet, 0) + losses

    def solve(model: Model) -> np.ndarray:
        """Each station's loss is convex, so bicycles are placed in the order of their worth."""
        order = np.argsort(np.concatenate([np.diff(table) for table in tables]), kind="stable")
        placed = np.eye(22)[np.repeat(stations, docks)[order]]
        return min(placed.cumsum(axis=0), key=exact)

    start, upper = np.floor(docks / 2), docks.astype(float)  # every station half full
    return Model("bike share", simulate, exact, solve, start, 0 * start, upper, whole=22)


def shipments() -> Model:
    """The tonnes that each of four plants sends to each of eight markets, before demand is known.

    Outputs and demands are lognormal. A plant buys in what it has promised and cannot make, and
    a market pays for tonnes that are short or left over. The cost is convex.
    """
    plants = np.array([[100.0, 150], [520, 80], [380, 520], [850, 430]])  # in kilometres
    east = np.array([430.0, 620, 180, 760, 300, 60, 930, 560])
    north = np.array([260.0, 200, 330, 120, 700, 560, 640, 470])
    distance = np.hypot(plants[:, :1] - east, plants[:, 1:] - north)
    output, swing = np.array([1500.0, 1100, 700, 900]), np.array([0.08, 0.12, 0.2, 0.1])
    demand = np.array([1300.0, 850, 600, 420, 260, 180, 110, 45])
    spread = np.array([0.2, 0.25, 0.3, 0.3, 0.4, 0.45, 0.5, 0.7])
    short = np.array([150.0, 140, 170, 130, 190, 160, 220, 260])
    prices = np.array([[14.0], [20], [17], [24]]) + 0.06 * distance
    bought_in, left_over = 55.0, 15.0

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        sent, normals = x.reshape(4, 8), jax.random.normal(key, (12,))
        lacking = jnp.maximum(sent.sum(axis=1) - output * lognormal(normals[:4], swing), 0)
        stock = sent.sum(axis=0) - demand * lognormal(normals[4:], spread)
        markets = jnp.maximum(left_over * stock, -short * stock)
        return jnp.sum(prices * sent) + bought_in * lacking.sum() + markets.sum()

    def mean_below(level: np.ndarray, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """How far a lognormal quantity falls short of a level, on average."""
        z = np.log(np.maximum(level, 1e-9) / mean) / sigma + sigma / 2
        return level * special.ndtr(z) - mean * special.ndtr(z - sigma)

    def exact(x: np.ndarray) -> float:
        sent = x.reshape(4, 8)
        lacking, received = mean_below(sent.sum(axis=1), output, swing), sent.sum(axis=0)
        unsold = mean_below(received, demand, spread)
        markets = (left_over + short) * unsold + short * (demand - received)
        return np.sum(prices * sent) + bought_in * lacking.sum() + markets.sum()

    def solve(model: Model) -> np.ndarray:
        return with_best_reals(model, model.start)

    start = (demand * (distance == distance.min(axis=0))).ravel()  # all from the nearest plant
    return Model("shipments", simulate, exact, solve, start, 0 * start, np.tile(3 * demand, 4))
