"""A network as the engine reads it: a layout that is compiled in, and tables of numbers.

Time is counted in whole ticks, so that the clock is as fine at the end of a run as at its start. A
*queue* is one class at one station: station * classes + class.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.queues.conditions import is_traced
from smras_jax.queues.network import Network, Station, is_unlimited, of_class
from smras_jax.queues.times import Empirical, Time

# A run lasts fewer ticks, so that any time can be added to its clock.
TICK_BITS = 30
LONGEST = 2**TICK_BITS - 2**6
# More servers or places than can ever be used.
COUNTLESS = 2**24


class Times(NamedTuple):
    """For each of some uses: its family or None, and the places of its parameters."""

    families: tuple[type[Time] | None, ...]
    places: tuple[range, ...]


class Layout(NamedTuple):
    stations: int
    levels: tuple[int, ...]  # of each class's priority, from zero
    sources: tuple[int, ...]  # the queue that each stream from outside joins
    unlimited: tuple[bool, ...]  # whether that stream always has a customer
    routes: tuple[tuple[int, int], ...]  # from a queue to a station
    blocks: tuple[bool, ...]  # for each station
    times: Times  # the service of each queue, and then the patience of each
    repairs: Times  # of each station
    capacity: int

    @property
    def classes(self) -> int:
        return len(self.levels)

    @property
    def queues(self) -> int:
        return self.stations * self.classes

    @property
    def yields(self) -> tuple[bool, ...]:
        """For each station: whether one who comes straight back could jump its queue."""
        loops = {station for queue, station in self.routes if queue // self.classes == station}
        return tuple(
            station in loops and any(self.levels) and not blocks
            for station, blocks in enumerate(self.blocks)
        )

    @property
    def has_breakdowns(self) -> bool:
        return any(self.repairs.families)


class Numbers(NamedTuple):
    """In the engine each has a last axis of lanes, of length one if they all agree."""

    key: Any  # its two words
    ticks: Any  # in a unit of time
    warm_up: Any  # these four are in ticks
    duration: Any
    lengths: Any  # of each period
    targets: Any  # of each queue
    servers: Any  # (periods, stations)
    rooms: Any
    rates: Any  # (periods, sources)
    shares: Any  # of each route, with those before it from the same queue
    uptimes: Any
    parameters: Any
    observed: Any  # see `Draws`


def tabulated(
    key: jax.Array, network: Network, duration: Any, warm_up: Any, capacity: int
) -> tuple[Layout, Numbers]:
    names, stations, periods = list(network.stations), network.stations.values(), network.periods
    kinds = network.kinds
    queues = list(itertools.product(names, kinds))

    def of_queues(field: str) -> list:
        return [of_class(getattr(network.stations[name], field), kind) for name, kind in queues]

    def by_period(each: list) -> Any:
        xp = jnp if any(map(is_traced, each)) else np
        return xp.stack([xp.broadcast_to(own, periods) for own in each], axis=1)

    sources = {
        queue: network.rates(kind)[name]
        for queue, (name, kind) in enumerate(queues)
        if name in network.rates(kind)
    }
    routes, shares = [], [0.0]  # so that no table is empty
    for queue, (name, kind) in enumerate(queues):
        routes += [(queue, names.index(own)) for own in network.shares(name, kind)]
        shares += itertools.accumulate(network.shares(name, kind).values())
    pool = _Pool()
    layout = Layout(
        len(names),
        _levels(network.priorities, kinds),
        tuple(sources),
        tuple(map(is_unlimited, sources.values())),
        tuple(routes),
        tuple(map(_blocks, stations)),
        pool.add(of_queues("service") + of_queues("patience")),
        pool.add([own.repair for own in stations]),
        capacity,
    )
    # A power of two, so that round times are whole numbers of ticks.
    ticks = jnp.ldexp(np.float32(1), TICK_BITS - jnp.frexp(_floats(duration))[1])
    lengths = np.inf if network.period is None else network.period
    return layout, Numbers(
        jax.random.bits(key, (2,), np.uint32),
        ticks,
        in_ticks(_floats(warm_up), ticks),
        in_ticks(_floats(duration), ticks),
        in_ticks(_floats(by_period([lengths])[:, 0]), ticks).clip(1),
        in_ticks(_floats(_with_default(0, of_queues("target"))), ticks),
        _counts(by_period([own.servers for own in stations])),
        _counts(_with_default(COUNTLESS, [own.waiting_room for own in stations])),
        _floats(by_period(list(sources.values()))),
        _floats(shares[1:] or shares),
        _floats(_with_default(np.inf, [own.uptime for own in stations])),
        _floats(pool.parameters),
        jnp.concatenate([_floats(own) for own in pool.observed]),
    )


def in_ticks(time: jax.Array, ticks: jax.Array) -> jax.Array:
    scaled = time * ticks + 0.5
    return jnp.where(scaled < LONGEST, scaled, LONGEST).astype(np.int32)


class _Pool:
    """The parameters of all the times, and the values of the empirical ones."""

    def __init__(self) -> None:
        self.parameters: list = [0.0]
        self.observed: list = [np.zeros(1)]
        self._places: dict[Time | None, range] = {None: range(0)}

    def add(self, times: list[Time | None]) -> Times:
        for own in times:
            if own is not None and own not in self._places:
                first = len(self.parameters)
                self.parameters += self._parameters_of(own)
                self._places[own] = range(first, len(self.parameters))
        families = tuple(None if own is None else type(own) for own in times)
        return Times(families, tuple(self._places[own] for own in times))

    def _parameters_of(self, time: Time) -> tuple:
        if not isinstance(time, Empirical):
            return time.parameters()
        self.observed.append(time.values)
        return sum(map(len, self.observed[:-1])), len(time.values)


def _levels(priorities: Mapping[str, float] | None, kinds: list) -> tuple[int, ...]:
    each = [priorities[kind] if priorities else 0 for kind in kinds]
    return tuple(np.unique(each, return_inverse=True)[1].tolist())


def _blocks(station: Station) -> bool:
    return station.when_full == "block" and station.waiting_room is not None


def _with_default(default: float, values: list) -> list:
    return [default if own is None else own for own in values]


def _floats(values: Any) -> jax.Array:
    return jnp.asarray(values, np.float32)


def _counts(values: Any) -> jax.Array:
    return jnp.minimum(_floats(values), COUNTLESS).astype(np.int32)
