"""Keep values in memory, where a CPU's kernels would compute them again for each use."""

from typing import Any

import jax
import numpy as np

from smras_jax.support import platforms


def stored(value: Any) -> Any:
    """On a GPU that would only cut a kernel in two."""
    return value if platforms.current().fuses_well else jax.lax.optimization_barrier(value)


def stored_together(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two arrays of one 32-bit type that come from one computation.

    A CPU kernel has one output, so XLA would run a cipher once for each of its words. As the parts
    of a complex number, which is only ever copied, both come from one pass.
    """
    if platforms.current().fuses_well:
        return first, second
    cast = jax.lax.bitcast_convert_type
    both = stored(jax.lax.complex(cast(first, np.float32), cast(second, np.float32)))
    return cast(both.real, first.dtype), cast(both.imag, first.dtype)
