"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011). With 20 rounds it is JAX's generator.

JAX runs its rounds as a loop on the CPU, which XLA cannot fuse with what uses the numbers.
Written out, the same function stays in vector registers.
"""

import functools

import jax
import numpy as np

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(
    key_high: jax.Array, key_low: jax.Array, high: jax.Array, low: jax.Array, rounds: int = 20
) -> tuple[jax.Array, jax.Array]:
    """Encrypt the counter (`high`, `low`). The four uint32 arrays broadcast together."""
    key_high, key_low, high, low = jax.numpy.broadcast_arrays(key_high, key_low, high, low)
    schedule = (key_high, key_low, key_high ^ key_low ^ PARITY)
    high, low = high + key_high, low + key_low
    for done in range(1, rounds + 1):
        high += low
        low = rotated(low, ROTATIONS[(done - 1) % 8]) ^ high
        if done % 4 == 0:
            group = done // 4
            high += schedule[group % 3]
            low += schedule[(group + 1) % 3] + np.uint32(group)
    return high, low


def rotated(word: jax.Array, bits: int) -> jax.Array:
    return (word << np.uint32(bits)) | (word >> np.uint32(32 - bits))
