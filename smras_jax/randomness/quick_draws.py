"""Random numbers for a model whose steps cost less than `jax.random` takes to draw one.

They come from Threefry-2x32 with 13 rounds, the fewest for which its authors know no statistical
flaw. Both words of the cipher are used, where `jax.random` makes one of the two.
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


def fold_exponentials(step: Callable, carry: Any, key: jax.Array, stream: int, count: int) -> Any:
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
def normal(key: jax.Array) -> jax.Array:
    """One standard normal, by the method of Box and Muller. It reaches 6.5 deviations."""
    first, second = threefry(*seed_words(key), np.uint32(0), np.uint32(0), rounds=ROUNDS)
    signed = (second | np.uint32(1)).astype(np.int32).astype(np.float32)
    return (jnp.sqrt(2 * minus_log_share(_odd(first))) * sine_of_share(signed)).astype(float)


@jax.jit
def _pair(
    key_high: jax.Array, key_low: jax.Array, stream: jax.Array, number: jax.Array
) -> tuple[jax.Array, jax.Array]:
    words = threefry(key_high, key_low, stream, number, rounds=ROUNDS)
    first, second = stored_together(*map(minus_log_share, stored_together(*map(_odd, words))))
    return first.astype(float), second.astype(float)


def _odd(word: jax.Array) -> jax.Array:
    """An odd number between 0 and 2^31, as a float32."""
    return ((word >> np.uint32(1)) | np.uint32(1)).astype(np.int32).astype(np.float32)


def minus_log_share(number: jax.Array) -> jax.Array:
    """-log(number / 2^31) for a float32 from 1 to 2^31, in half the time of `jnp.log`."""
    # number = mantissa * 2^power, with the mantissa within a factor of root 2 of 1.
    bits = jax.lax.bitcast_convert_type(number, np.int32)
    power = (bits - ROOT_OF_HALF) >> MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (power << MANTISSA_BITS), np.float32)
    excess, ends = mantissa - 1, (math.sqrt(0.5) - 1, math.sqrt(2) - 1)
    slope = _interpolated(lambda x: np.log1p(x) / x, 7, ends, excess)
    return (31 - power).astype(np.float32) * math.log(2) - slope * excess


def sine_of_share(number: jax.Array) -> jax.Array:
    """The sine of number / 2^31 right angles, for up to one. XLA does not vectorise `jnp.sin`."""
    angle = number * (math.pi / 2**32)
    ends = 0, (math.pi / 2) ** 2
    return angle * _interpolated(lambda x: np.sin(x**0.5) / x**0.5, 4, ends, angle * angle)


def _interpolated(function: Callable, degree: int, ends: tuple, at: jax.Array) -> jax.Array:
    series = np.polynomial.Chebyshev.interpolate(function, degree, ends)
    value = jnp.zeros_like(at)
    for coefficient in series.convert(kind=np.polynomial.Polynomial).coef[::-1]:
        value = value * at + float(coefficient)
    return value
