"""Operations of a simulator that XLA runs slowly as they stand, and quicker ways to their values.

`fast_keys` applies them as it evaluates the simulator.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from smras_jax.randomness.barriers import stored
from smras_jax.support import platforms

CIPHERS = {"random_bits", "random_fold_in", "random_split"}
CIPHER_OPERATIONS = 80  # roughly, in one call of Threefry
# Numbers. Copies of fewer, one for each lane, still fit the cache.
LARGE_OPERAND = 256
# Of the steps of a scan that share a turn on a GPU. Compiling takes longer with each of them.
UNROLLED_EQUATIONS = 1024


def applies_within(equation: Any) -> bool:
    """Whether it is, or holds, an operation to rewrite."""
    name = equation.primitive.name
    is_own = rule_for(equation) is not None or hides_copies(equation)
    is_own |= name == "scan" and unrolling(equation) != equation.params["unroll"]
    return is_own or any(map(applies_within, _inner_equations(equation)))


def rule_for(equation: Any) -> Callable[[Any, list], list] | None:
    return CPU_RULES.get(equation.primitive.name) if not platforms.current().fuses_well else None


def hides_copies(equation: Any) -> bool:
    """Whether it is a `cond` with a large operand, which `vmap` would copy for each lane."""
    if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
        return False
    sizes = (math.prod(getattr(atom.aval, "shape", ())) for atom in equation.invars)
    return max(sizes) > LARGE_OPERAND


def unrolling(scan: Any) -> int:
    """The steps of a scan in each turn of its loop.

    A GPU launches each turn's kernels anew, and the state goes through its memory between them.
    """
    given, length = scan.params["unroll"], scan.params["length"]
    if platforms.current().loops_are_cheap or given != 1 or length <= 1:
        return given
    most = UNROLLED_EQUATIONS // max(sum(map(_size, _inner_equations(scan))), 1)
    return math.ceil(length / math.ceil(length / max(most, 1)))


def sorted_by_bits(operands: Sequence[jax.Array], keys: int, axis: int, is_stable: bool) -> list:
    """`lax.sort`, but that -0 comes back as 0. A CPU compares integers several times as fast."""
    is_float = [index < keys and part.dtype.kind == "f" for index, part in enumerate(operands)]
    given = [_ordinal(part) if own else part for part, own in zip(operands, is_float, strict=True)]
    found = jax.lax.sort(given, axis, is_stable and len(operands) > keys, keys)
    return [
        jax.lax.bitcast_convert_type(_flipped_if_negative(new), old.dtype) if own else new
        for new, old, own in zip(found, operands, is_float, strict=True)
    ]


def _ordinal(values: jax.Array) -> jax.Array:
    """Integers in the order of the floats, with NaN last."""
    values = jnp.where(values == 0, 0, jnp.where(jnp.isnan(values), np.nan, values))
    whole = np.dtype(f"i{values.dtype.itemsize}")
    return _flipped_if_negative(jax.lax.bitcast_convert_type(values, whole))


def _flipped_if_negative(bits: jax.Array) -> jax.Array:
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _sort(equation: Any, inputs: list) -> list:
    names = "num_keys", "dimension", "is_stable"
    return sorted_by_bits(inputs, *(equation.params[name] for name in names))


def _first_at(extreme: Callable, equation: Any, inputs: list) -> list:
    """Two plain reductions vectorise, and one of values with their places does not."""
    # Stored, so that both see the very same numbers.
    values, (axis,) = stored(inputs[0]), equation.params["axes"]
    is_extreme = (values == stored(extreme(values, axis, keepdims=True))) | (values != values)
    places = jax.lax.broadcasted_iota(equation.params["index_dtype"], values.shape, axis)
    return [jnp.where(is_extreme, places, values.shape[axis] - 1).min(axis)]


def _size(equation: Any) -> int:
    """In equations, once its ciphers are written out. A loop leaves no room for unrolling."""
    name = equation.primitive.name
    if name in ("scan", "while"):
        return UNROLLED_EQUATIONS
    own = CIPHER_OPERATIONS if name in CIPHERS else 1
    return own + sum(map(_size, _inner_equations(equation)))


def _inner_equations(equation: Any) -> list:
    return [own for jaxpr in jaxprs_in_params(equation.params) for own in jaxpr.eqns]


CPU_RULES: dict[str, Callable[[Any, list], list]] = {
    "argmax": functools.partial(_first_at, jnp.max),
    "argmin": functools.partial(_first_at, jnp.min),
    "sort": _sort,
}
