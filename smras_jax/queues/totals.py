"""One run of a network, as named totals."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.queues import conditions, customers, engine, moves, tables
from smras_jax.queues.conditions import Condition, above_zero, as_number, at_least_zero, is_traced
from smras_jax.queues.engine import Outcome
from smras_jax.queues.network import WHOLE, Network, is_unlimited
from smras_jax.queues.tables import Numbers
from smras_jax.support import checks, failures, limits

# A network that holds more customers at once is overloaded, or so large that its user will know.
USUAL_CAPACITY = 2048
# A short run needs room only for all its arrivals, and so many standard deviations of them more.
SPARE_DEVIATIONS = 8
# A customer arrives and leaves, and may wait between.
LEAST_MOVES = 3
# A queue is swamped if it ends with so many more customers than it has served. The waits of those
# served would flatter it, most of all if they are none, so the others count too.
LEAST_SWAMPED = 10


def simulate(
    key: jax.Array,
    network: Network,
    duration: Any,
    warm_up: Any = 0.0,
    *,
    capacity: int | None = None,
) -> dict[str, jax.Array]:
    """Run the `network` from empty, and give the totals of what happens after the `warm_up`.

    They are totals, since the mean of one run's ratio is biased: use `Ratio`. docs/queues.md lists
    them. All are NaN if a traced number is not valid, or if the run outgrows its `capacity` or
    2**24 events.

    Args:
        key: the same one gives each customer the same arrival, route and times in any design.
        network: what to run.
        duration: the length of the run, with the warm-up.
        warm_up: the time at its start that is not counted.
        capacity: the most customers who can be in the network at once. Unset, it is 2,048.
    """
    checks.instance("network", network, Network, "Network(stations, arrivals)")
    duration, warm_up = as_number("duration", duration), as_number("warm_up", warm_up)
    remedy = "Pass less than the duration, which includes it."
    own = [above_zero("duration", duration), at_least_zero("warm_up", warm_up)]
    own.append(Condition("warm_up", warm_up, warm_up < duration, remedy))
    conditions.require(own)
    slots = _slots(network, duration, capacity)
    is_valid = conditions.all_hold([*own, *network.conditions()])
    layout, numbers = tables.tabulated(key, network, duration, warm_up, slots)
    outcome = _run(layout, numbers._replace(duration=numbers.duration * is_valid))
    is_sound = failures.explained(
        is_valid & outcome.is_whole,
        f"A run of a queueing network fails if it holds over {slots:,} customers at once, as an "
        "overloaded one may. If it should hold so many, raise `capacity` in queues.simulate. It "
        f"also fails after {limits.MOVES:,} events, and on a number that is not valid, such as a "
        "fraction of a server.",
    )
    names = tuple(network.stations), tuple(network.classes), network.period is not None
    return _named(*names, numbers, outcome, is_sound)


_run = jax.jit(engine.run, static_argnums=0)


def _slots(network: Network, duration: Any, capacity: int | None) -> int:
    rates = [own for each in network.arrivals.values() for own in conditions.values_of(each)]
    wanted = USUAL_CAPACITY
    if not any(map(is_traced, [duration, *rates])) and not any(map(is_unlimited, rates)):
        most = float(duration * sum(own.max() for own in rates))
        if most > (allowed := limits.MOVES // LEAST_MOVES):
            raise ValueError(
                f"A run may have {most:,.0f} arrivals, and the limit is {allowed:,}. Shorten "
                "duration, and make more runs."
            )
        wanted = min(wanted, math.ceil(most + SPARE_DEVIATIONS * (math.sqrt(most) + 1)))
    if capacity is not None:
        wanted = checks.whole_number("capacity", capacity, at_least=1, at_most=limits.CUSTOMERS)
    return -(-wanted // customers.BLOCK) * customers.BLOCK


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _named(
    stations: tuple[str, ...],
    classes: tuple[str, ...],
    has_periods: bool,
    numbers: Numbers,
    outcome: Outcome,
    is_sound: jax.Array,
) -> dict[str, jax.Array]:
    tally, periods, tick = outcome.tally, len(outcome.lengths), 1 / numbers.ticks
    shape, found = (periods, -1, len(stations), max(len(classes), 1)), {}

    def by_period(rows: jax.Array) -> jax.Array:
        return jnp.moveaxis(rows.reshape(shape), 1, 0)

    def add(owners: tuple[str, ...], kinds: tuple[str, ...], totals: dict[str, jax.Array]) -> None:
        """Each of the `totals` has axes of periods, owners and classes."""
        table = jnp.where(is_sound, jnp.stack(list(totals.values())), np.nan).astype(float)
        by_class, in_periods = table.sum(axis=1), table.sum(axis=3)
        whole = by_class.sum(axis=2)
        for (row, name), (place, owner) in itertools.product(enumerate(totals), enumerate(owners)):
            found[f"{owner}.{name}"] = whole[row, place]
            for index, kind in enumerate(kinds):
                found[f"{owner}.{kind}.{name}"] = by_class[row, place, index]
            if has_periods and name != "unserved":
                found[f"{owner}.{name}_by_period"] = in_periods[row, :, place]

    entered, lost = by_period(tally.entries)
    queued, busy, blocked = by_period(tally.present * tick)
    waits = dict(zip(moves.WAIT_TOTALS, tally.waits.reshape(-1, periods, *shape[2:]), strict=True))
    waits["wait"] *= tick
    unserved = outcome.present.reshape(3, 1, *shape[2:])[0]
    is_swamped = unserved > waits["served"].sum(axis=0) + LEAST_SWAMPED
    waits["late"] += is_swamped * (entered - waits["served"] - waits["abandoned"]).clip(0)
    waits["wait"] = jnp.where(is_swamped, jnp.maximum(queued, waits["wait"]), waits["wait"])
    times = {"queued": queued, "busy": busy, "blocked": blocked}
    add(stations, classes, {"arrived": entered + lost, "lost": lost, **waits, **times})
    add(stations, classes, {"unserved": unserved})
    lengths = (outcome.lengths * tick)[:, None, None]
    add(stations, (), {"staffed": lengths * numbers.servers[..., None]})
    add(
        (WHOLE,),
        classes,
        {"completed": tally.completed[:, None], "time": tally.time[:, None] * tick},
    )
    add((WHOLE,), (), {"duration": lengths})
    return found
