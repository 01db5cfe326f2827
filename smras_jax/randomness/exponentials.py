"""Exponential numbers for a model whose steps cost less than `jax.random` takes to draw one.

They come from Threefry-2x32 with 13 rounds, the fewest for which its authors know no statistical
flaw. Each call of the cipher gives two numbers, where `jax.random` makes one of its two words.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness.pairs import stored_together
from smras_jax.randomness.streams import seed_words
from smras_jax.randomness.threefry import threefry

ROUNDS = 13
ROOT_OF_HALF = np.float32(math.sqrt(0.5)).view(np.int32)
MANTISSA_BITS = np.int32(23)


def fold(step: Callable, carry: Any, key: jax.Array, stream: int, count: int) -> Any:
    """`carry = step(carry, draw)` for each of `count` draws with a mean of 1.

    A key has a separate series for each `stream`.
    """
    key_high, key_low = jax.lax.optimization_barrier(tuple(seed_words(key)))

    def twice(number: jax.Array, carry: Any) -> Any:
        first, second = _pair(key_high, key_low, np.uint32(stream), number)
        return step(step(carry, first), second)

    pairs = np.uint32(count // 2)
    carry = jax.lax.fori_loop(np.uint32(0), pairs, twice, carry)
    if count % 2:
        carry = step(carry, _pair(key_high, key_low, np.uint32(stream), pairs)[0])
    return carry


@jax.jit
def _pair(
    key_high: jax.Array, key_low: jax.Array, stream: jax.Array, number: jax.Array
) -> tuple[jax.Array, jax.Array]:
    words = threefry(key_high, key_low, stream, number, rounds=ROUNDS)
    odd = [((word >> np.uint32(1)) | np.uint32(1)).astype(np.int32) for word in words]
    draws = map(minus_log_share, stored_together(*(each.astype(np.float32) for each in odd)))
    first, second = stored_together(*draws)
    return first.astype(float), second.astype(float)


def minus_log_share(number: jax.Array) -> jax.Array:
    """-log(number / 2^31) for a float32 from 1 to 2^31, in half the time of `jnp.log`."""
    # number = mantissa * 2^power, with the mantissa within a factor of root 2 of 1.
    bits = jax.lax.bitcast_convert_type(number, np.int32)
    power = (bits - ROOT_OF_HALF) >> MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (power << MANTISSA_BITS), np.float32)
    excess, ends = mantissa - 1, (math.sqrt(0.5) - 1, math.sqrt(2) - 1)
    series = np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 7, ends)
    slope = jnp.zeros_like(excess)
    for coefficient in series.convert(kind=np.polynomial.Polynomial).coef[::-1]:
        slope = slope * excess + float(coefficient)
    return (31 - power).astype(np.float32) * math.log(2) - slope * excess
