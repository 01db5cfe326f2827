"""Each random number is a cipher of the key, a customer's visit and what the number is for.

Nothing else enters. So a customer keeps its arrival, its route and its times when the servers
change, and common random numbers work.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.queues.tables import Layout, Numbers, Times, in_ticks
from smras_jax.queues.times import Draws
from smras_jax.randomness.barriers import stored
from smras_jax.randomness.quick_draws import ROUNDS
from smras_jax.randomness.threefry import threefry

# Its multiples are spread evenly over 32 bits, which leaves each customer room for its visits.
GOLDEN = np.uint32(0x9E3779B9).astype(np.int32)
# A time may take so many uniform numbers.
NUMBERS_OF_A_USE = 8
FLOAT_BITS = 23


class Use(enum.IntEnum):
    WAY = 0  # the route to this visit; or if it is the first, the gap until the next customer
    SERVICE = 1
    PATIENCE = 2
    UPTIME = 3
    REPAIR = 4
    PERIOD = 5  # the gap until a source's first customer in a period


def first_visit(layout: Layout, source: Any, number: Any) -> jax.Array:
    return (number * len(layout.sources) + source) * GOLDEN


def uniform(numbers: Numbers, visit: jax.Array, use: Any, number: int = 0) -> jax.Array:
    """Strictly between 0 and 1."""
    counter = visit.astype(np.uint32), (use * NUMBERS_OF_A_USE + number).astype(np.uint32)
    word = threefry(*numbers.key, *counter, rounds=ROUNDS)[0] >> np.uint32(32 - FLOAT_BITS)
    return stored((word.astype(np.int32).astype(np.float32) + 0.5) / 2**FLOAT_BITS)


def time(times: Times, numbers: Numbers, row: jax.Array, visit: jax.Array, use: Any) -> jax.Array:
    """Each lane's, in ticks. Each family is sampled once, with the parameters of that `row`."""
    draws = Draws(
        functools.cache(functools.partial(uniform, numbers, visit, use)), numbers.observed
    )
    found = jnp.full(row.shape, np.inf, np.float32)
    for family in filter(None, dict.fromkeys(times.families)):
        rows = [place for place, own in enumerate(times.families) if own is family]
        parameters = [numbers.parameters[place] for place in times.places[rows[0]]]
        for own in rows[1:]:
            pairs = zip(times.places[own], parameters, strict=True)
            parameters = [jnp.where(row == own, numbers.parameters[at], old) for at, old in pairs]
        is_its = functools.reduce(jnp.logical_or, (row == own for own in rows))
        found = jnp.where(is_its, family.sample(draws, *parameters), found)
    return stored(in_ticks(found, numbers.ticks))
