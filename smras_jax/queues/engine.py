"""Run a network from empty to its end, stretch by stretch, in all lanes at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.queues import customers, draws, lanes, moves
from smras_jax.queues.customers import NEVER, Customer
from smras_jax.queues.draws import Use
from smras_jax.queues.moves import State, Stretch, Tally
from smras_jax.queues.tables import Layout, Numbers, in_ticks
from smras_jax.queues.times import exponential
from smras_jax.support import limits

# Steps between two looks at whether all lanes are done, for each of which a GPU's host must wait.
STEPS_AT_ONCE = 8
# A stretch is cut after so many steps, since longer sums would lose digits in float32.
MOST_STEPS = 2**14


class Outcome(NamedTuple):
    """After the warm-up, in ticks."""

    tally: Tally  # with a first axis of periods, but for `waits`
    lengths: jax.Array  # of time in each period
    present: jax.Array  # at the end
    is_whole: jax.Array  # unless it has outgrown its capacity, or the most moves


class _Run(NamedTuple):
    state: State
    outcome: Outcome
    turn: Any
    periods: jax.Array  # that have begun
    period_end: jax.Array


def run(layout: Layout, numbers: Numbers) -> Outcome:
    """Of one run."""
    each = jax.tree.map(lambda leaf: leaf[..., None], numbers)
    outcome = lanes.over_lanes(functools.partial(_run, layout))(each)
    return jax.tree.map(lambda leaf: leaf[..., 0], outcome)


def _run(layout: Layout, numbers: Numbers) -> Outcome:
    count, periods = lanes.count(numbers), len(numbers.lengths)

    def zeros(*rows: int) -> jax.Array:
        return jnp.zeros((*rows, count), np.int32)

    fields, sources = len(Customer._fields) - (not layout.has_breakdowns), len(layout.sources)
    slots = customers.empty(layout.capacity, fields, count)
    counts = zeros(sources), zeros(sources), zeros(3 * layout.queues), zeros(layout.stations)
    state = State(zeros(), slots, zeros(), zeros(), *counts)
    blank = _no_tally(layout, periods, count)
    by_period = jax.tree.map(lambda own: jnp.zeros((periods, *own.shape), np.float32), blank)
    outcome = Outcome(
        by_period._replace(waits=blank.waits), zeros(periods), state.present, zeros() == 0
    )

    def goes_on(own: _Run) -> jax.Array:
        return jnp.any(own.state.now < _last_tick(layout, numbers, own.state, own.turn))

    first = _Run(state, outcome, np.int32(0), zeros(), zeros())
    last = jax.lax.while_loop(goes_on, functools.partial(_stretch, layout, numbers), first)
    is_whole = (last.state.now >= numbers.duration) & (last.state.used <= layout.capacity)
    return last.outcome._replace(present=last.state.present, is_whole=is_whole)


def _no_tally(layout: Layout, periods: int, count: int) -> Tally:
    waits = len(moves.WAIT_TOTALS), periods * layout.queues
    rows = (3 * layout.queues,), (2 * layout.queues,), waits, (layout.classes,), (layout.classes,)
    return Tally(*(jnp.zeros((*own, count), np.float32) for own in rows))


def _last_tick(layout: Layout, numbers: Numbers, state: State, turn: jax.Array) -> jax.Array:
    """A lane that has failed ends where it is."""
    is_sound = (state.used <= layout.capacity) & (turn < limits.MOVES - MOST_STEPS)
    return jnp.where(is_sound, numbers.duration, state.now)


def _stretch(layout: Layout, numbers: Numbers, before: _Run) -> _Run:
    """Up to the end of the period, of the warm-up or of the run."""
    state, count = before.state, len(before.periods)
    begins = state.now >= before.period_end
    periods = before.periods + begins
    period = (periods - 1) % len(numbers.lengths)

    def of_period(table: jax.Array) -> jax.Array:
        return jnp.moveaxis(table[period, ..., np.arange(table.shape[-1])], 0, -1)

    period_end = jnp.where(begins, state.now + of_period(numbers.lengths), before.period_end)
    is_warm, gaps = state.now >= numbers.warm_up, 1 / of_period(numbers.rates)
    end = jnp.minimum(period_end, jnp.where(is_warm, NEVER, numbers.warm_up))
    # A Poisson stream has no memory, so it can begin afresh at each period's own rate.
    sources = np.arange(len(layout.sources), dtype=np.int32)[:, None]
    chance = draws.uniform(
        numbers, draws.first_visit(layout, sources, periods), np.int32(Use.PERIOD)
    )
    firsts = state.now + in_ticks(exponential(chance) * gaps, numbers.ticks)
    state = state._replace(arrivals=jnp.where(begins, firsts, state.arrivals))
    servers = of_period(numbers.servers)

    def end_for(own: State) -> jax.Array:
        return jnp.minimum(end, _last_tick(layout, numbers, own, before.turn))

    def goes_on(carry: tuple) -> jax.Array:
        turn, own, _ = carry
        return jnp.any(own.now < end_for(own)) & (turn < before.turn + MOST_STEPS)

    def some_steps(carry: tuple) -> tuple:
        turn, own, tally = carry
        ends = end_for(own)
        used = jnp.where(own.now < ends, own.used, 0).max() + STEPS_AT_ONCE
        stretch = Stretch(ends, period, servers, gaps, jnp.minimum(used, layout.capacity))

        def step(index: jax.Array, both: tuple) -> tuple:
            return moves.step(layout, numbers, stretch, turn + index, *both)

        both = jax.lax.fori_loop(np.int32(0), np.int32(STEPS_AT_ONCE), step, (own, tally))
        return turn + STEPS_AT_ONCE, *both

    blank = _no_tally(layout, len(numbers.lengths), count)
    turn, after, tally = jax.lax.while_loop(goes_on, some_steps, (before.turn, state, blank))
    counts = lanes.is_at(period, len(numbers.lengths)) & is_warm[None]
    total = before.outcome.tally
    added = Tally(
        *(
            old + jnp.where(is_warm[None, None] if old is total.waits else counts[:, None], new, 0)
            for old, new in zip(total, tally, strict=True)
        )
    )
    lengths = before.outcome.lengths + counts * (after.now - state.now)[None]
    outcome = before.outcome._replace(tally=added, lengths=lengths)
    return _Run(after, outcome, turn, periods, period_end)
