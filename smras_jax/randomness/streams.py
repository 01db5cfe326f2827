"""Every random number derives from (seed, purpose, iteration, candidate, replication).

No array shape enters, so padding, tile size, batch and device count cannot change a draw.
"""

import enum
from typing import Any

import jax
import numpy as np

from smras_jax.randomness.barriers import stored_together
from smras_jax.randomness.threefry import threefry
from smras_jax.support import limits


class Purpose(enum.IntEnum):
    SAMPLE = 0
    OBSERVE = 1
    RECHECK = 2
    ESTIMATE = 3
    EVALUATE = 4
    RETEST = 7
    RACE = 8  # and the numbers above it, one for each round


def label(purpose: Any, iteration: Any) -> Any:
    """One 32-bit word that names a stream of a seed. `purpose` may be an array."""
    word = np.uint32(purpose) if isinstance(purpose, int) else purpose.astype(np.uint32)
    return word << np.uint32(limits.ITERATIONS.bit_length()) | iteration.astype(np.uint32)


def purpose_of(stream: np.ndarray) -> np.ndarray:
    return stream >> limits.ITERATIONS.bit_length()


def iteration_of(stream: np.ndarray) -> np.ndarray:
    return stream & np.uint32((1 << limits.ITERATIONS.bit_length()) - 1)


# The stream of `evaluate`, `compare` and `sensitivity`, and that of `select`. No run uses them.
EVALUATING, SELECTING = label(Purpose.EVALUATE, np.arange(2))


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_array(value: Any) -> np.ndarray:
    """In NumPy. A key gives its words."""
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def as_key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def stream(high: jax.Array, low: jax.Array, name: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The words of a stream's key from those of its seed, as `jax.random.fold_in` gives them."""
    return stored_together(*threefry(high, low, np.uint32(0), name))


def sampling_draws(seed: jax.Array, iteration: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """A key and a uniform number for each candidate, from one call of the cipher.

    Its counters start at (1, label), and a stream's key is that of (0, label), so none is shared.
    """
    numbers = np.arange(1, 2 * size + 1, dtype=np.uint32).reshape(size, 2).T
    name = label(Purpose.SAMPLE, iteration)
    high, low = stored_together(*threefry(seed[0], seed[1], numbers, name))
    keys = as_key(jax.numpy.stack([high[0], low[0]], axis=-1))
    return keys, (high[1] >> np.uint32(8)).astype(float) / 2**24


def seed_words(key: Any) -> Any:
    """A key of any kind, an integer, or a 1-D batch of either, as pairs of 32-bit words.

    A NumPy generator gives one key, and moves on.
    """
    if isinstance(key, np.random.Generator | np.random.RandomState):
        key = np.frombuffer(key.bytes(8), np.uint32)
    if isinstance(key, list | tuple) and key and isinstance(key[0], jax.Array):
        key = jax.numpy.stack(key)
    if is_key(key):
        key = jax.random.key_data(key)
    elif not isinstance(key, jax.core.Tracer):
        if isinstance(key, range) and len(key) > limits.SEEDS:
            raise ValueError(_too_many(len(key)))
        key = np.asarray(key)
        if key.size == 0 or key.dtype.kind not in "iu":
            raise TypeError(
                f"key is {key!r}, which is no random key. Pass jax.random.key(0), an integer, "
                "or a 1-D batch of either."
            )
        if key.dtype != np.uint32 or key.shape[-1:] not in ((2,), (4,)):
            # The words that jax.random.key gives the same integer.
            high = np.where(key < 0, 0, key.astype(np.uint64) >> np.uint64(32))
            key = np.stack([high.astype(np.uint32), key.astype(np.uint32)], axis=-1)
    if key.ndim > 2:
        raise ValueError(f"key is a batch of shape {key.shape[:-1]}. Flatten it to one axis.")
    if key.ndim == 2 and not 1 <= len(key) <= limits.SEEDS:
        raise ValueError(_too_many(len(key)))
    if key.ndim == 0:
        raise TypeError("key is a traced integer. Pass jax.random.key(seed) instead.")
    if key.shape[-1] == 1:
        return key * np.array([0, 1], np.uint32)[(None,) * (key.ndim - 1)]
    if key.shape[-1] != 2:
        # An rbg key repeats its two words, so plain XOR would cancel them.
        return key[..., :2] * np.uint32(0x9E3779B9) + key[..., 2:4] * np.uint32(2)
    return key


def _too_many(count: int) -> str:
    return f"key is a batch of {count:,} seeds. Pass 1 to {limits.SEEDS:,} at a time."
