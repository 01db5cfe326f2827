"""The inventory models of the design half."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

from field_models.model import Model, draw_count, lognormal
from field_models.sample_average import SampleAverage, best_descent
from field_models.solving import by_enumeration


def lost_sales() -> Model:
    """Order up to a base stock, but at most a cap in each period; unmet demand is lost.

    This is a case of Zipkin (2008), with a lead time of four periods. Its best capped base stock
    costs 4.80 a period. The true cost follows the Markov chain from the simulator's own start.
    """
    demand, penalty, warm_up, periods = stats.poisson(5), 4.0, 20, 30
    first_stock, first_orders = 5, (4, 4, 4)

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        base_stock, cap = x

        def period(state: tuple, wanted: jax.Array) -> tuple[tuple, jax.Array]:
            stock, arriving, *later = state
            order = jnp.clip(base_stock - sum(state), 0, cap)
            left = jnp.maximum(stock - wanted, 0)
            return (left + arriving, *later, order), left + penalty * (wanted - stock + left)

        first = tuple(jnp.asarray(amount, float) for amount in (first_stock, *first_orders))
        demands = draw_count(key, demand.cdf(np.arange(20)), (warm_up + periods,))
        return jax.lax.scan(period, first, demands)[1][warm_up:].mean()

    def exact(x: np.ndarray) -> float:
        base_stock, cap = x.astype(int)
        stocks = np.arange(max(base_stock, first_stock + sum(first_orders)) + 1)
        shape = (len(stocks), *[max(cap, *first_orders) + 1] * 3)
        leaves = demand.pmf(stocks[:, None] - stocks)
        leaves[:, 0] = demand.sf(stocks - 1)
        mean_left = leaves @ stocks
        cost = mean_left + penalty * (demand.mean() - stocks + mean_left)

        # A state is the stock on hand and the three orders on their way.
        states = np.indices(shape).reshape(4, -1)
        order = np.clip(base_stock - states.sum(axis=0), 0, cap)
        chance, costs = np.zeros(shape), []
        chance[(first_stock, *first_orders)] = 1
        for _ in range(warm_up + periods):
            costs.append(cost @ chance.sum(axis=(1, 2, 3)))
            placed = np.zeros((chance.size, shape[1]))
            placed[np.arange(chance.size), order] = chance.ravel()
            sold = (leaves.T @ placed.reshape(len(stocks), -1)).reshape(*shape, -1)
            chance = np.zeros(shape)
            for arriving in range(shape[1]):
                chance[arriving:] += sold[: len(stocks) - arriving, arriving]
        return float(np.mean(costs[warm_up:]))

    start, upper = np.array([35.0, 8.0]), np.array([50.0, 10.0])
    return Model("lost sales", simulate, exact, by_enumeration, start, np.zeros(2), upper, whole=2)


def platelets() -> Model:
    """A blood bank's order-up-to level for each weekday. Units keep for three days.

    An order arrives the next morning, the oldest units go first, and a shortage is met at a high
    price. A level below the stock that is carried over has no effect.
    """
    daily = np.array([26.0, 21, 32, 21, 26, 8, 10])
    price = np.array([1.0, 1, 1, 1, 1.3, 1.6, 1])
    spread, shortage, disposal, holding, weeks = 0.4, 8.0, 1.0, 0.1, 3

    def cost(normals: jax.Array, x: jax.Array) -> jax.Array:
        def day(stock: tuple, today: tuple) -> tuple[tuple, jax.Array]:
            (old, middle, fresh), (wanted, level, unit_price) = stock, today
            order = jnp.maximum(level - old - middle - fresh, 0)
            left = []
            for units in stock:
                left.append(jnp.maximum(units - wanted, 0))
                wanted = jnp.maximum(wanted - units, 0)
            losses = shortage * wanted + disposal * left[0] + holding * (left[1] + left[2])
            return (left[1], left[2], order), unit_price * order + losses

        demands = np.tile(daily, weeks) * lognormal(normals, spread)
        first = tuple(jnp.asarray(units, float) for units in (0, 5, 30))
        costs = jax.lax.scan(day, first, (demands, jnp.tile(x, weeks), np.tile(price, weeks)))[1]
        return costs[7:].sum() / (weeks - 1)

    mean = SampleAverage(cost, (7 * weeks,))
    start = np.full(7, 3 * daily.mean())  # three days of supply
    return Model("platelets", mean.simulate, mean, best_descent, start, 0 * start, np.full(7, 200))


def serial_chain() -> Model:
    """Echelon base stocks of five products in four stages, with lognormal demand.

    A level above that of the stage before it has no effect, so the cost has wide flat regions.
    The true cost and the optimum come from the recursion of Clark and Scarf, on a grid.
    """
    volume, lead_times = np.array([20.0, 50, 5, 100, 10]), np.arange(1, 5)
    holding, backorder, spread = np.array([1.0, 0.5, 4, 0.2, 2]) / 4, 40, 0.3
    size = volume[:, None] * lead_times

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        demand = size * lognormal(jax.random.normal(key, size.shape), spread)
        stock, cost = jnp.inf, 0.0
        for stage in (3, 2, 1, 0):
            stock = jnp.minimum(stock, x.reshape(size.shape)[:, stage]) - demand[:, stage]
            cost += stock @ holding
        return cost + jnp.maximum(-stock, 0) @ (backorder * holding)

    # In units of its volume and its holding cost, every product is the same.
    step = 0.005
    grid = np.arange(-65, 41, step)

    @functools.cache
    def masses(stage: int) -> np.ndarray:
        demand = stats.lognorm(spread, scale=lead_times[stage] * np.exp(-(spread**2) / 2))
        return np.diff(demand.cdf(np.arange(-step / 2, 6.4 * lead_times[stage], step)))

    @functools.lru_cache(maxsize=64)
    def cost_to_go(levels: tuple[float, ...]) -> np.ndarray:
        """The cost of a stage and of those below it, which have `levels`, at each position."""
        if levels:
            below = np.interp(np.minimum(grid, levels[-1]), grid, cost_to_go(levels[:-1]))
        else:
            below = backorder * np.maximum(-grid, 0)
        return signal.fftconvolve(grid + below, masses(len(levels)))[: len(grid)]

    def exact(x: np.ndarray) -> float:
        products = x.reshape(size.shape) / volume[:, None]
        costs = [np.interp(levels[-1], grid, cost_to_go(tuple(levels[:-1]))) for levels in products]
        return float(costs @ (volume * holding))

    def solve(model: Model) -> np.ndarray:
        levels: tuple[float, ...] = ()
        for _ in lead_times:
            levels += (grid[np.where(grid >= 0, cost_to_go(levels), np.inf).argmin()],)
        return np.outer(volume, levels).ravel()

    start = size.cumsum(axis=1).ravel()  # the mean demand, with no safety stock
    return Model("serial chain", simulate, exact, solve, start, 0 * start, 4 * start)


def depot_spares() -> Model:
    """Spares of eight repairable parts at a depot and at four bases, replaced one for one.

    Failures are Poisson. One observation is the state at a random moment: the depot owes its
    latest requests, and a base lacks those of them that are its own and the parts in transit.
    """
    in_repair = np.array([8.0, 2.5, 5, 1, 6.5, 3.5, 0.6, 4])
    price = np.array([1.0, 12, 3, 30, 0.5, 6, 20, 2])
    share, transit = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.2, 0.4, 0.3, 0.8])
    in_transit, backorder = np.outer(in_repair, share * transit), 120.0
    counts = np.arange(28)  # a pipeline is longer less than once in ten million
    repair_cdf = stats.poisson.cdf(counts, in_repair[:, None])
    transit_cdf = stats.poisson.cdf(counts[:10], in_transit[..., None])

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        repair_key, origin_key, transit_key = jax.random.split(key, 3)
        stock = x.reshape(8, 5)
        owed = draw_count(repair_key, repair_cdf) - stock[:, 0]
        origins = draw_count(origin_key, share.cumsum()[:-1], (8, len(counts)))
        latest = 1.0 * (counts < owed[:, None])
        lacking = jnp.einsum("pr,prb->pb", latest, jax.nn.one_hot(origins.astype(int), 4))
        lacking += draw_count(transit_key, transit_cdf)
        return price @ stock.sum(axis=1) + backorder * jnp.maximum(lacking - stock[:, 1:], 0).sum()

    @functools.cache
    def base_costs(part: int, depot_stock: int) -> np.ndarray:
        """The cost of each base at each stock."""
        owed = np.maximum(counts - depot_stock, 0)
        own = stats.binom.pmf(counts[:, None], owed, share[:, None, None])
        own = own @ stats.poisson.pmf(counts, in_repair[part])
        shipped = stats.poisson.pmf(counts, in_transit[part][:, None])
        lacking = np.array([np.convolve(*pair) for pair in zip(own, shipped, strict=True)])
        short = np.maximum(np.arange(lacking.shape[1])[:, None] - counts, 0)
        return price[part] * counts + backorder * lacking @ short

    def part_cost(part: int, stock: np.ndarray) -> float:
        return price[part] * stock[0] + base_costs(part, stock[0])[np.arange(4), stock[1:]].sum()

    def exact(x: np.ndarray) -> float:
        return sum(part_cost(part, stock) for part, stock in enumerate(x.reshape(8, 5).astype(int)))

    def solve(model: Model) -> np.ndarray:
        """Given the depot's stock, each base can be solved by itself."""

        def best(part: int) -> np.ndarray:
            stocks = (np.r_[depot, base_costs(part, depot).argmin(axis=1)] for depot in counts)
            return min(stocks, key=lambda stock: part_cost(part, stock))

        return np.concatenate([best(part) for part in range(8)]).astype(float)

    start = np.ceil(np.column_stack([in_repair, in_transit])).ravel()  # the mean pipelines
    upper = np.tile([24.0, 10, 10, 10, 10], 8)
    return Model("depot spares", simulate, exact, solve, start, 0 * start, upper, whole=40)
