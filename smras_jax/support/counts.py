"""Exact counts of observations in JAX, whose integers may have only 32 bits.

A count is two int32 words on a last axis, and stands for `high * 2**30 + low`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LOW_BITS = 30
WORD = 1 << LOW_BITS
LARGEST_INT32 = 2**31 - 1
# Numbers that differ by less than this share of their size differ by float32's rounding alone.
ROUNDING = 1e-6


def from_numpy(values: Any) -> np.ndarray:
    return np.stack(np.divmod(np.asarray(values, np.int64), WORD), axis=-1).astype(np.int32)


def to_numpy(count: Any) -> np.ndarray:
    words = np.asarray(count).astype(np.int64)
    return words[..., 0] * WORD + words[..., 1]


def of(value: jax.Array) -> jax.Array:
    """The count of an int32."""
    return _carried(np.int32(0), value)


def add(first: jax.Array, second: jax.Array) -> jax.Array:
    return _carried(first[0] + second[0], first[1] + second[1])


def subtract(first: jax.Array, second: jax.Array) -> jax.Array:
    return _carried(first[0] - second[0], first[1] - second[1])


def product(first: jax.Array, second: jax.Array) -> jax.Array:
    """Of two int32, exact up to 2**50."""
    return _unwrapped(first * second, first.astype(float) * second.astype(float))


def total(values: jax.Array) -> jax.Array:
    """The sum of int32 values."""
    return _unwrapped(values.sum(dtype=np.int32), values.astype(float).sum())


def as_float(count: jax.Array) -> jax.Array:
    return count[0].astype(float) * WORD + count[1].astype(float)


def clipped(count: jax.Array) -> jax.Array:
    """The nearest int32 that is not negative."""
    exact = count[0] * WORD + count[1]
    return jnp.where(count[0] < 0, 0, jnp.where(count[0] > 1, LARGEST_INT32, exact))


def quotient(count: jax.Array, divisor: jax.Array) -> jax.Array:
    """`count // divisor`, from 0 to 2**30. For a count beyond int32 it errs low, by a millionth."""
    rough = jnp.minimum(as_float(count) / divisor.astype(float) * (1 - ROUNDING), WORD)
    exact = jnp.minimum(jax.lax.div(clipped(count), divisor), WORD)
    return jnp.where(count[0] > 1, rough.astype(np.int32), exact)


def divided_up(dividend: Any, divisor: Any) -> jax.Array:
    """The ceiling of a quotient of whole numbers, as an int32.

    A GPU divides floats only roughly, so that 6 / 3 may come out above 2.
    """
    dividend, divisor = (jnp.asarray(number).astype(np.int32) for number in (dividend, divisor))
    return jnp.where(dividend > 0, jax.lax.div(dividend - 1, divisor) + 1, 0)


def whole(amount: Any, most: int = WORD // 2) -> Any:
    """A floor that forgives rounding, so that a tenth of 600 is 60. Three fit into one int32."""
    xp = amount.__array_namespace__()
    return xp.minimum(amount * (1 + 4 * np.finfo(np.float32).eps.item()), most).astype(np.int32)


def require_held(name: str, values: Any) -> None:
    """JAX would wrap NumPy's integers round to its own width, without a word."""
    is_whole = isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "iu"
    if is_whole and np.any(values != values.astype(jax.dtypes.canonicalize_dtype(values.dtype))):
        raise ValueError(f"{name} has integers beyond 32 bits. Use floats, or jax_enable_x64.")


def next_power_of_two(number: int) -> int:
    """The least that is no smaller than `number`, which is not traced."""
    return 1 << max(number - 1, 0).bit_length()


def doublings(numbers: jax.Array) -> jax.Array:
    """That take one up to each of the `numbers`, or past it."""
    return bit_length(jnp.maximum(numbers - 1, 0))


def bit_length(values: jax.Array) -> jax.Array:
    """`int.bit_length` of each int32. None may be negative."""
    return 32 - jax.lax.clz(values)


def _carried(high: Any, low: jax.Array) -> jax.Array:
    is_high = np.array([True, False])
    return jnp.where(is_high, high + (low >> LOW_BITS), low & (WORD - 1))


def _unwrapped(wrapped: jax.Array, rough: jax.Array) -> jax.Array:
    """An int32 that overflowed still has the right low word, and a float gives the high one."""
    low = wrapped & (WORD - 1)
    return _carried(jnp.round((rough - low.astype(float)) / WORD).astype(np.int32), low)
