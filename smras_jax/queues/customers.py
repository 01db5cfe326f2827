"""The customers in the network, each in a slot, and the search for the next one to move."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness.barriers import stored
from smras_jax.support import platforms

NEVER = np.int32(2**31 - 1)
NO_TICKET = np.int32(-1)
# A CPU searches so many slots at a time, and only as far as any lane has used them.
BLOCK = 16
SEARCHED_FIELDS = 2


class Status(enum.IntEnum):
    WAITING = 0
    SERVED = 1
    BLOCKED = 2
    OUTSIDE = 3


class Customer(NamedTuple):
    clock: Any  # of its next event: its service ends or goes on, or it gives up
    ticket: Any  # its line, its priority and its turn, from the highest bits down
    place: Any  # its queue and its status, the period in which it came there, and its breakdowns
    since: Any  # when it came there; in a free slot, the next free one
    born: Any
    visit: Any  # names its random numbers
    work: Any = 0  # left after the repair that is under way


class Slots(NamedTuple):
    """The latest change waits for the next step. Were a step to read the table and then write it,
    XLA might copy all of it between the two.
    """

    table: jax.Array  # (fields, slots, lanes); the slot past the last takes what no customer should
    slot: jax.Array
    fields: list[jax.Array]

    def current(self) -> jax.Array:
        own = self.table.at[:, self.slot, np.arange(len(self.slot), dtype=np.int32)]
        fields = jnp.stack(self.fields)
        return own.set(
            fields, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        )


def empty(capacity: int, fields: int, lanes: int) -> Slots:
    slots, zeros = jnp.arange(capacity + 1, dtype=np.int32), jnp.zeros(lanes, np.int32)
    none = Customer(NEVER, NO_TICKET, 0, slots + 1, 0, 0, 0)[:fields]
    table = jnp.stack([jnp.broadcast_to(own, slots.shape).astype(np.int32) for own in none])
    table = jnp.broadcast_to(table[..., None], (fields, capacity + 1, lanes))
    return Slots(table, zeros + capacity, [zeros] * fields)


def read(table: jax.Array, slot: jax.Array) -> Customer:
    """Without its clock and its ticket, which only a search reads."""
    rest = np.full(len(slot), SEARCHED_FIELDS, np.int32)
    starts = jnp.stack([rest, slot, np.arange(len(slot), dtype=np.int32)], axis=1)
    axes = jax.lax.GatherDimensionNumbers((0,), (1, 2), (0, 1, 2))
    sizes = len(table) - SEARCHED_FIELDS, 1, 1
    fields = jax.lax.gather(table, starts, axes, sizes, mode="promise_in_bounds")
    return Customer(*[None] * SEARCHED_FIELDS, *stored(fields))


def first(table: jax.Array, rank: Callable, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least `rank(clock, ticket)` in each lane, and its slot. No more slots are `used`."""
    lanes = table.shape[-1]
    if platforms.current().fuses_well:
        ranks = rank(table[0, :-1], table[1, :-1])
        return ranks.min(axis=0), jax.lax.argmin(ranks, 0, np.int32)

    def search(carry: tuple) -> tuple:
        (begin, least, slot), zero = carry, np.int32(0)
        block = jax.lax.dynamic_slice(table, (zero, begin, zero), (SEARCHED_FIELDS, BLOCK, lanes))
        ranks = list(rank(*block))
        least = functools.reduce(jnp.minimum, ranks, least)
        for place, own in enumerate(ranks):
            slot = jnp.where(own == least, begin + place, slot)
        return begin + BLOCK, least, slot

    # Every run needs the first block, so it has no part in the loop.
    found = search((np.int32(0), np.uint32(2**32 - 1), np.int32(0)))
    return jax.lax.while_loop(lambda carry: carry[0] < used, search, found)[1:]
