"""Store two arrays that come from one computation."""

import jax
import numpy as np


def stored_together(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two arrays of one 32-bit type, kept in memory so that their uses do not compute them again.

    A CPU kernel has one output, so XLA would run a cipher once for each of its words. As the parts
    of a complex number, which is only ever copied, both come from one pass.
    """
    if jax.default_backend() != "cpu":
        return jax.lax.optimization_barrier((first, second))
    cast = jax.lax.bitcast_convert_type
    both = jax.lax.complex(cast(first, np.float32), cast(second, np.float32))
    both = jax.lax.optimization_barrier(both)
    return cast(both.real, first.dtype), cast(both.imag, first.dtype)
