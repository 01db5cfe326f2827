"""One step of the engine: in each lane, one customer makes one move.

A move that is due at once comes first: the head of a queue takes a free server, or else a blocked
customer takes a free place. Otherwise the clock goes on to the next event. Every lane works out
every kind of move, and keeps the one that applies.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.queues import customers, draws
from smras_jax.queues.customers import NEVER, NO_TICKET, Customer, Slots, Status
from smras_jax.queues.draws import Use
from smras_jax.queues.lanes import added_at, is_at, pick
from smras_jax.queues.tables import LONGEST, Layout, Numbers, in_ticks
from smras_jax.queues.times import exponential
from smras_jax.randomness.barriers import stored
from smras_jax.support import limits

WAITING, SERVED, BLOCKED, OUTSIDE = map(np.int32, Status)
LEAVES, STAYS = np.int32(-1), np.int32(-2)
TURN_BITS = limits.MOVES.bit_length() - 1
# The parts of a customer's `place` begin at these bits.
STATUS_BIT = (limits.QUEUES - 1).bit_length()
PERIOD_BIT = STATUS_BIT + 2
BREAKDOWN_BIT = PERIOD_BIT + (limits.PERIODS - 1).bit_length()
# By the period in which the customer came to the station.
WAIT_TOTALS = "served", "wait", "late", "abandoned"


class Stretch(NamedTuple):
    """A time in which no number of the network changes."""

    end: jax.Array
    period: jax.Array
    servers: jax.Array
    gaps: jax.Array  # the mean time between the arrivals of each source
    used: jax.Array  # the slots that any lane may use


class State(NamedTuple):
    now: jax.Array
    slots: Slots
    free: jax.Array  # the first free slot
    used: jax.Array  # no slot from this one on has held a customer
    arrivals: jax.Array  # when each source's next customer comes
    arrived: jax.Array  # how many have come from each
    present: jax.Array  # (statuses * queues, lanes)
    held: jax.Array  # for each station: the blocked customers who are bound for it


class Tally(NamedTuple):
    """Times are in ticks."""

    present: jax.Array  # the integral of `State.present`
    entries: jax.Array  # (2 * queues, lanes): those who found room, and those who were lost
    waits: jax.Array  # (WAIT_TOTALS, periods * queues, lanes)
    completed: jax.Array  # (classes, lanes)
    time: jax.Array  # of those, in the network


class _Stations(NamedTuple):
    """A list for each, by station."""

    waiting: list
    occupied: list  # servers, of which more may be at work than are on duty
    servers: list
    rooms: list

    def at(self, station: jax.Array) -> tuple:
        return tuple(pick(station, own) for own in self)


def _is_full(waiting: Any, occupied: Any, servers: Any, room: Any) -> jax.Array:
    return waiting + jnp.minimum(occupied, servers) >= servers + room


class _Mover(NamedTuple):
    """Who moves, as it was. A lane that has reached the end of its stretch moves nobody."""

    now: jax.Array
    is_due: jax.Array  # rather than on time
    source: jax.Array  # -1 unless it is new
    slot: jax.Array
    customer: Customer
    status: jax.Array
    queue: jax.Array
    is_back: Any  # after it `yields`

    @property
    def is_new(self) -> jax.Array:
        return self.source >= 0

    @property
    def resumes(self) -> jax.Array:
        """Whether its server has been mended."""
        return (self.status == SERVED) & (self.customer.work > 0)


class _Move(NamedTuple):
    visit: jax.Array
    chance: jax.Array  # see `Use.WAY`
    bound_for: jax.Array  # a station, or LEAVES, or STAYS
    reached: jax.Array  # the queue at which it has just arrived, though it may be lost; or -1
    status: jax.Array  # these two after the move
    queue: jax.Array
    yields: Any  # it steps outside for an instant, so that one who waits gets its server

    @property
    def enters(self) -> jax.Array:
        return (self.reached >= 0) & (self.status != OUTSIDE)


def step(
    layout: Layout, numbers: Numbers, stretch: Stretch, turn: Any, state: State, tally: Tally
) -> tuple[State, Tally]:
    stations, table = _stations(layout, numbers, stretch, state), state.slots.current()
    mover = _next_mover(layout, stretch, stations, state, table)
    move = _move_of(layout, numbers, stations, state, mover)
    period = mover.customer.place >> PERIOD_BIT & limits.PERIODS - 1
    period = jnp.where(move.enters, stretch.period, period)
    moved = _moved(layout, numbers, mover, move, state.free, period, turn)

    is_source, gap = is_at(mover.source, len(layout.sources)), pick(mover.source, stretch.gaps)
    comes = stored(mover.now + in_ticks(exponential(move.chance) * gap, numbers.ticks))
    takes_slot = mover.is_new & (move.status != OUTSIDE)
    had_slot = (mover.status != OUTSIDE) | mover.is_back
    free = jnp.where((move.status == OUTSIDE) & ~move.yields & had_slot, mover.slot, state.free)
    rows = (stored(own.status * layout.queues + own.queue) for own in (move, mover))
    joins, parts = (is_at(own, len(state.present)) for own in rows)
    held = (move.status == BLOCKED).astype(np.int32) - (mover.status == BLOCKED)
    after = State(
        mover.now,
        Slots(table, mover.slot, list(moved[: len(table)])),
        jnp.where(takes_slot, jnp.minimum(mover.customer.since, layout.capacity), free),
        jnp.where(takes_slot, jnp.maximum(state.used, mover.slot + 1), state.used),
        jnp.where(is_source, comes[None], state.arrivals),
        state.arrived + is_source,
        state.present + joins - parts,
        state.held + any(layout.blocks) * is_at(move.bound_for, layout.stations) * held[None],
    )
    return after, _tallied(layout, numbers, tally, state, mover, move, period)


def _next_mover(
    layout: Layout, stretch: Stretch, stations: _Stations, state: State, table: jax.Array
) -> _Mover:
    line = stored(_line_due(layout, stations, state.held))
    is_due, least = line >= 0, _ticket(layout, line, 0, 0)

    def rank(clock: jax.Array, ticket: jax.Array) -> jax.Array:
        """Without a sign, the tickets of earlier lines wrap round to the end."""
        return jnp.where(is_due[None], ticket - least[None], clock).astype(np.uint32)

    soonest, slot = customers.first(table, rank, stretch.used)
    comes, source = _next_arrival(layout, stations, state)
    own_time = jnp.where(is_due, state.now, soonest.astype(np.int32))
    now = stored(jnp.minimum(jnp.minimum(own_time, comes), stretch.end))
    source = stored(jnp.where((comes < own_time) & (now < stretch.end), source, -1))
    is_new, spare = source >= 0, np.int32(layout.capacity)
    slot = stored(jnp.where(is_new, state.free, jnp.where(now < stretch.end, slot, spare)))
    own = customers.read(table, slot)
    queue = jnp.where(is_new, pick(source, layout.sources), own.place & (1 << STATUS_BIT) - 1)
    status = jnp.where(is_new | (slot == spare), OUTSIDE, own.place >> STATUS_BIT & 3)
    is_back = (status == OUTSIDE) & ~is_new & (slot != spare) if any(layout.yields) else np.False_
    return _Mover(now, is_due, source, slot, own, stored(status), stored(queue), is_back)


def _move_of(
    layout: Layout, numbers: Numbers, stations: _Stations, state: State, mover: _Mover
) -> _Move:
    """One that was blocked, or has yielded, draws the same route again."""
    station, kind = _station_and_class(layout, mover.queue)
    departs = (
        ((mover.status == SERVED) & ~mover.resumes) | (mover.status == BLOCKED) | mover.is_back
    )
    first = draws.first_visit(layout, mover.source, pick(mover.source, state.arrived))
    visit = stored(jnp.where(mover.is_new, first, mover.customer.visit + departs))
    chance = draws.uniform(numbers, visit, np.int32(Use.WAY))
    route = _route(layout, numbers, mover.queue, chance)
    yields: Any = np.False_
    if any(layout.yields):
        has_queue = pick(station, layout.yields) & (pick(station, stations.waiting) > 0)
        yields = departs & ~mover.is_back & (route == station) & has_queue
    bound_for = stored(jnp.where(departs & ~yields, route, jnp.where(mover.is_new, station, STAYS)))

    waiting, occupied, servers, room = stations.at(bound_for)
    occupied -= departs & ~mover.is_back & (bound_for == station)
    is_full = (bound_for >= 0) & _is_full(waiting, occupied, servers, room)
    enters, is_called = (bound_for >= 0) & ~is_full, (mover.status == WAITING) & mover.is_due
    is_served = is_called | mover.resumes | (enters & (waiting == 0) & (occupied < servers))
    status = jnp.where(is_full & departs & pick(bound_for, layout.blocks), BLOCKED, OUTSIDE)
    status = stored(jnp.where(is_served, SERVED, jnp.where(enters, WAITING, status)))
    arrives = (bound_for >= 0) & (status != BLOCKED)
    reached = stored(jnp.where(arrives, bound_for * layout.classes + kind, -1))
    queue = stored(jnp.where(arrives & (status != OUTSIDE), reached, mover.queue))
    return _Move(visit, chance, bound_for, reached, status, queue, yields)


def _moved(
    layout: Layout,
    numbers: Numbers,
    mover: _Mover,
    move: _Move,
    free: jax.Array,
    period: jax.Array,
    turn: Any,
) -> Customer:
    (station, kind), old = _station_and_class(layout, move.queue), mover.customer
    waits, is_blocked, is_gone = (move.status == own for own in (WAITING, BLOCKED, OUTSIDE))
    use = jnp.where(waits, np.int32(Use.PATIENCE), np.int32(Use.SERVICE))
    row = move.queue + layout.queues * waits
    time = work = draws.time(layout.times, numbers, row, move.visit, use)
    breakdowns = jnp.where(mover.resumes, (old.place >> BREAKDOWN_BIT) + 1, 0)
    if layout.has_breakdowns:
        work = jnp.where(mover.resumes, old.work, time)
        span, work = _until_done_or_mended(layout, numbers, station, move.visit, breakdowns, work)
        time = jnp.where(waits, time, span)
    line = move.bound_for + layout.stations * is_blocked
    ticket = _ticket(layout, line, pick(kind, layout.levels) * waits, turn)
    since = jnp.where(is_gone & ~mover.is_new, free, old.since)
    return Customer(
        jnp.where(move.yields, mover.now, jnp.where(is_gone | is_blocked, NEVER, mover.now + time)),
        jnp.where(waits | is_blocked, ticket, NO_TICKET),
        move.queue | move.status << STATUS_BIT | period << PERIOD_BIT | breakdowns << BREAKDOWN_BIT,
        jnp.where(move.enters, mover.now, since),
        jnp.where(mover.is_new, mover.now, old.born),
        move.visit - (is_blocked | move.yields),
        work,
    )


def _tallied(
    layout: Layout,
    numbers: Numbers,
    tally: Tally,
    before: State,
    mover: _Mover,
    move: _Move,
    period: jax.Array,
) -> Tally:
    starts, is_gone = (move.status == SERVED) & ~mover.resumes, move.status == OUTSIDE
    wait = stored(jnp.where(starts & ~move.enters, mover.now - mover.customer.since, 0))
    is_late = wait > pick(move.queue, numbers.targets)
    gives_up = is_gone & (mover.status == WAITING)
    amounts = [own.astype(np.float32) for own in (starts, wait, is_late, gives_up)]
    cell = stored(jnp.where(starts | gives_up, period * layout.queues + move.queue, 0))
    entry = stored(jnp.where(move.reached >= 0, move.reached + layout.queues * is_gone, -1))
    kind = _station_and_class(layout, mover.queue)[1]
    completes = is_at(jnp.where(move.bound_for == LEAVES, kind, -1), layout.classes)
    elapsed, age = (
        (mover.now - own).astype(np.float32) for own in (before.now, mover.customer.born)
    )
    return Tally(
        tally.present + before.present.astype(np.float32) * elapsed[None],
        tally.entries + is_at(entry, len(tally.entries)),
        added_at(tally.waits, cell, amounts),
        tally.completed + completes,
        tally.time + jnp.where(completes, age[None], 0),
    )


def _station_and_class(layout: Layout, queue: jax.Array) -> tuple[jax.Array, jax.Array]:
    station = jax.lax.div(queue, np.int32(layout.classes))
    return station, queue - station * layout.classes


def _stations(layout: Layout, numbers: Numbers, stretch: Stretch, state: State) -> _Stations:
    def total(*statuses: int) -> list:
        firsts = (own * layout.queues for own in statuses)
        rows = np.add.outer(list(firsts), np.arange(layout.classes)).ravel().tolist()
        each = range(0, layout.queues, layout.classes)
        return [sum(state.present[row + first] for row in rows) for first in each]

    counts = total(Status.WAITING), total(Status.SERVED, Status.BLOCKED)
    return _Stations(*counts, list(stretch.servers), list(numbers.rooms))


def _line_due(layout: Layout, stations: _Stations, held: jax.Array) -> jax.Array:
    """Each station has a line for its servers, and after all those, one for its places. Or -1."""
    each, line = list(enumerate(zip(*stations, strict=True))), jnp.int32(-1)
    for station, own in each:
        if layout.blocks[station]:
            line = jnp.where((held[station] > 0) & ~_is_full(*own), layout.stations + station, line)
    for station, (waiting, occupied, servers, _) in each:
        line = jnp.where((waiting > 0) & (occupied < servers), station, line)
    return line


def _ticket(layout: Layout, line: Any, level: Any, turn: Any) -> jax.Array:
    return (line * layout.classes + level) << TURN_BITS | turn


def _next_arrival(layout: Layout, stations: _Stations, state: State) -> tuple[jax.Array, Any]:
    """When, and from which source."""
    times = list(state.arrivals)
    for source in np.flatnonzero(layout.unlimited).tolist():
        station = layout.sources[source] // layout.classes
        is_free = stations.occupied[station] < stations.servers[station]
        times[source] = jnp.where(is_free, state.now, NEVER)
    soonest, first = functools.reduce(jnp.minimum, times), jnp.int32(0)
    for source in range(1, len(times)):
        first = jnp.where(times[source] == soonest, source, first)
    return soonest, first


def _route(layout: Layout, numbers: Numbers, queue: jax.Array, chance: jax.Array) -> Any:
    found: Any = LEAVES
    for route, (origin, station) in reversed(list(enumerate(layout.routes))):
        found = jnp.where((queue == origin) & (chance < numbers.shares[route]), station, found)
    return found


def _until_done_or_mended(
    layout: Layout,
    numbers: Numbers,
    station: jax.Array,
    visit: jax.Array,
    breakdowns: jax.Array,
    work: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The time until the `work` is done, or a breakdown is mended; and the work that is left."""
    uses = breakdowns * len(Use)
    chance = draws.uniform(numbers, visit, uses + np.int32(Use.UPTIME))
    uptime = in_ticks(exponential(chance) * pick(station, list(numbers.uptimes)), numbers.ticks)
    repair = draws.time(layout.repairs, numbers, station, visit, uses + np.int32(Use.REPAIR))
    uptime = stored(uptime)
    span = jnp.where(uptime < work, jnp.minimum(uptime + repair, LONGEST), work)
    return span, jnp.maximum(work - uptime, 0)
