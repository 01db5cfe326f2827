"""Simulators as users write them, for the benchmarks of speed. Nothing here needs a peer."""

import jax
import jax.numpy as jnp
import numpy as np
from suite import Case

import smras_jax as sm
from smras_jax.reference import simulators

WEIGHTS = np.arange(1.0, 11)
TEN_DIMENSIONS = Case(
    "weighted sphere",
    lambda key, x: (x - 1) ** 2 @ WEIGHTS + jax.random.normal(key),
    lambda x: (x - 1) ** 2 @ WEIGHTS,
    *(0.0, np.zeros(10), 2.0, 20_000),
)


def ten_dimensions() -> tuple[sm.Problem, sm.Config]:
    case = TEN_DIMENSIONS
    problem = sm.Problem(case.simulate, sm.Real(case.start, case.scale))
    return problem, sm.Config(case.budget, common_random_numbers=False)


def numpy_inventory(paths: int, common: bool = False) -> None:
    """Case 1 with no search at all, in chunks that stay in the cache."""
    rng, points = np.random.default_rng(0), np.tile([341.0, 541.0], (100, 1))
    for _ in range(paths // 8000):
        simulators.inventory((200, 10, 100), rng, points, (1 if common else 100, 80))


def plain_inventory(key: jax.Array, x: jax.Array) -> jax.Array:
    """Case 1 as a user would first write it."""

    def period(level, key):
        orders = level < x[0]
        cost = jnp.where(orders, 100 + x[1] - level, 0) + jnp.maximum(level, -10 * level)
        return jnp.where(orders, x[1], level) - 200 * jax.random.exponential(key), cost

    return jax.lax.scan(period, x[1], jax.random.split(key, 100))[1][50:].mean()


def call_centre(key: jax.Array, x: jax.Array, agents: int = 64) -> jax.Array:
    """Each of 200 calls goes to the agent who is free first. x: how fast agents work, and calls."""

    def call(carry, key):
        clock, free = carry
        gap, work = jax.random.exponential(key, (2,))
        clock, agent = clock + gap / (agents * x[1]), jnp.argmin(free)
        begins = jnp.maximum(clock, free[agent])
        return (clock, free.at[agent].set(begins + work / x[0])), begins - clock

    waits = jax.lax.scan(call, (0.0, jnp.zeros(agents)), jax.random.split(key, 200))[1]
    return 10 * waits.mean() + x[0] + 1 / x[1]


def repair_shop(key: jax.Array, x: jax.Array, machines: int = 256) -> jax.Array:
    """The events of machines that fail and are repaired. x: the rates of repair and of upkeep."""

    def event(carry, key):
        due, is_down, clock, lost = carry
        machine = jnp.argmin(due)
        lost += (due[machine] - clock) * is_down.sum()
        rate = jnp.where(is_down[machine], 1 / x[1], 10 * x[0])
        later = due[machine] + jax.random.exponential(key) / rate
        flipped = is_down.at[machine].set(~is_down[machine])
        return (due.at[machine].set(later), flipped, due[machine], lost), None

    first, rest = jax.random.split(key)
    begun = x[1] * jax.random.exponential(first, (machines,)), jnp.zeros(machines, bool), 0.0, 0.0
    *_, clock, lost = jax.lax.scan(event, begun, jax.random.split(rest, 100))[0]
    return lost / clock / 10 + x.sum()


def ward(key: jax.Array, x: jax.Array, beds: int = 16) -> jax.Array:
    """Kiefer and Wolfowitz's recursion, which sorts the beds' workloads for each of 50 patients."""

    def patient(loads, key):
        gap, stay = jax.random.exponential(key, (2,))
        after = loads.at[0].add(stay / x[0]) - gap / (beds * x[1])
        return jnp.sort(jnp.maximum(after, 0)), loads[0]

    waits = jax.lax.scan(patient, jnp.zeros(beds), jax.random.split(key, 50))[1]
    return 10 * waits.mean() + x[0] + 1 / x[1]


def warehouse(key: jax.Array, x: jax.Array, items: int = 512) -> jax.Array:
    """On each of 20 days a truck refills the lowest item. x: its load, and the first stock."""

    def day(stock, key):
        stock -= jax.random.uniform(key, (items,)) / 20
        stock = stock.at[jnp.argmin(stock)].add(x[0])
        return stock, jnp.maximum(stock, -9 * stock).mean()

    return jax.lax.scan(day, jnp.full(items, x[1]), jax.random.split(key, 20))[1].mean()


def clinic(key: jax.Array, x: jax.Array, seats: int = 96) -> jax.Array:
    """A day of events, with eight doctors and patients who give up. x: their pace, and arrivals."""

    def event(state):
        key, clock, arrival, ends, patience, lost = state
        key, own = jax.random.split(key)
        gap, visit, wait = jax.random.exponential(own, (3,))
        times = jnp.stack([arrival, ends.min(), patience.min()])
        kind, clock = jnp.argmin(times), times.min()
        ends = ends.at[jnp.argmin(ends)].set(jnp.where(kind == 1, jnp.inf, ends.min()))
        seat = jnp.where(kind == 0, jnp.argmax(patience), jnp.argmin(patience))
        patience = patience.at[seat].set(
            jnp.select([kind == 0, kind == 2], [clock + wait, jnp.inf], patience[seat])
        )
        doctor, patient = jnp.argmax(ends), jnp.argmin(patience)
        begins = jnp.isinf(ends[doctor]) & jnp.isfinite(patience[patient])
        ends = ends.at[doctor].set(jnp.where(begins, clock + visit / x[0], ends[doctor]))
        patience = patience.at[patient].set(jnp.where(begins, jnp.inf, patience[patient]))
        arrival = jnp.where(kind == 0, clock + gap / (7 + x[1]), arrival)
        return key, clock, arrival, ends, patience, lost + (kind == 2)

    empty = key, 0.0, 0.0, jnp.full(8, jnp.inf), jnp.full(seats, jnp.inf), 0
    return jax.lax.while_loop(lambda state: state[1] < 8, event, empty)[-1] / 5 + x[0] + 1 / x[1]


def auction(key: jax.Array, x: jax.Array, bidders: int = 128) -> jax.Array:
    """The ten best bids pay the next one, or the reserve. x: that reserve, and the fee to enter."""
    bids = jnp.sort(jax.random.exponential(key, (bidders,)) - x[1] / 10)[::-1]
    return -jnp.sum(jnp.where(bids[:10] > x[0], jnp.maximum(bids[10], x[0]) + x[1] / 10, 0))


WIDE = {
    simulate.__name__.replace("_", " "): sm.Problem(simulate, sm.Real(lower=[0.3, 0.3], upper=3))
    for simulate in (call_centre, repair_shop, clinic, ward, warehouse, auction)
}
