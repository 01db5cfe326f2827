"""What the numbers of a network must satisfy.

A known number that does not is an error at once. A traced one makes the observation fail.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Condition(NamedTuple):
    name: str
    value: Any
    holds: Any
    remedy: str


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_number(name: str, value: Any, may_be_vector: bool = False) -> Any:
    """A NumPy array, unless some of it is traced."""
    leaves = jax.tree.leaves(value)
    try:
        array = jnp.asarray(value) if any(map(is_traced, leaves)) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim > may_be_vector or not array.size:
        wanted = "one number, or a list of them" if may_be_vector else "one number"
        raise TypeError(f"{name} is {show(value)}. Pass {wanted}.")
    return array


def at_least_zero(name: str, value: Any, may_be_infinite: bool = False) -> Condition:
    if may_be_infinite:
        return Condition(name, value, value >= 0, "Pass a number that is not negative.")
    holds = (value >= 0) & (value < np.inf)
    return Condition(name, value, holds, "Pass a finite number that is not negative.")


def above_zero(name: str, value: Any) -> Condition:
    holds = (value > 0) & (value < np.inf)
    return Condition(name, value, holds, "Pass a finite number above zero.")


def whole(name: str, value: Any) -> Condition:
    holds = (value >= 0) & (value == value.round())
    return Condition(name, value, holds, "Pass a whole number that is not negative.")


def require(conditions: Iterable[Condition]) -> None:
    for name, value, holds, remedy in conditions:
        if not is_traced(holds) and not np.all(holds):
            raise ValueError(f"{name} is {show(value)}. {remedy}")


def all_hold(conditions: Iterable[Condition]) -> jax.Array:
    return jnp.array([True, *(own.holds.all() for own in conditions if is_traced(own.holds))]).all()


def for_each_class(value: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {name: convert(own) for name, own in value.items()}
    return convert(value)


def values_of(value: Any) -> list:
    """The one for all classes, or that of each."""
    return list(value.values()) if isinstance(value, Mapping) else [value] * (value is not None)


def show(value: Any) -> str:
    if is_traced(value):
        return "<traced>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {show(own)}" for name, own in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim < 2:
        each = ", ".join(f"{own:g}" for own in value.ravel())
        return f"[{each}]" if value.ndim else each
    return repr(value)
