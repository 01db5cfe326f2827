"""Random numbers for a model whose steps cost less than `jax.random` takes to draw one.

A key is encrypted by Threefry-2x32 with 13 rounds, the fewest for which its authors know no
statistical flaw. Its two words give one normal, or else seed a series from xoroshiro64* (Blackman
and Vigna, 2021), whose draws cost a quarter as much as the cipher's.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness.barriers import stored, stored_together
from smras_jax.randomness.streams import seed_words
from smras_jax.randomness.threefry import rotated, threefry

ROUNDS = 13
SCRAMBLER = np.uint32(0x9E3779BB)
ROOT_OF_HALF = np.float32(math.sqrt(0.5)).view(np.int32)
MANTISSA_BITS = np.int32(23)


def fold_exponentials(step: Callable, carry: Any, key: jax.Array, stream: int, count: int) -> Any:
    """`carry = step(carry, draw)` for each of `count` draws with a mean of 1.

    A key has a separate series for each `stream`.
    """
    high, low = threefry(*seed_words(key), np.uint32(stream), np.uint32(0), rounds=ROUNDS)
    state = stored_together(high, low | np.uint32(1))  # a state of zeros would never change

    def once(_: jax.Array, both: tuple) -> tuple:
        carry, state = both
        word, state = xoroshiro(*state)
        draw = stored(minus_log_share(_odd(word)))
        return step(carry, draw.astype(float)), state

    return jax.lax.fori_loop(np.uint32(0), np.uint32(count), once, (carry, state))[0]


def xoroshiro(first: jax.Array, second: jax.Array) -> tuple[jax.Array, tuple]:
    """A word of xoroshiro64*, and its next state. The high bits are the best ones."""
    mixed = first ^ second
    state = rotated(first, 26) ^ mixed ^ (mixed << np.uint32(9)), rotated(mixed, 13)
    return first * SCRAMBLER, state


@jax.jit
def normal(key: jax.Array) -> jax.Array:
    """One standard normal, by the method of Box and Muller. It reaches 6.5 deviations."""
    first, second = threefry(*seed_words(key), np.uint32(0), np.uint32(0), rounds=ROUNDS)
    signed = (second | np.uint32(1)).astype(np.int32).astype(np.float32)
    return (jnp.sqrt(2 * minus_log_share(_odd(first))) * sine_of_share(signed)).astype(float)


def _odd(word: jax.Array) -> jax.Array:
    """An odd number between 0 and 2^31, as a float32."""
    return ((word >> np.uint32(1)) | np.uint32(1)).astype(np.int32).astype(np.float32)


@jax.jit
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
    """By Estrin's scheme, whose products need not wait for each other as Horner's do."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, ends)
    terms: list = series.convert(kind=np.polynomial.Polynomial).coef.tolist()
    while len(terms) > 1:
        pairs = [low + high * at for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, at = pairs + terms[2 * len(pairs) :], at * at
    return terms[0]
