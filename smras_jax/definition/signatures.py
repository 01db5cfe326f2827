"""What a traced function computes, in a form that can be compared and hashed."""

import hashlib
from collections.abc import Hashable
from typing import Any

from jax.extend.core import Literal

from smras_jax.randomness.streams import as_array


def digest(value: Any) -> Hashable:
    array = as_array(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def signature(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def describe(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return digest(atom.val)
        return numbers.setdefault(atom, len(numbers)), atom.aval

    inputs = tuple(map(describe, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            equation.primitive,
            tuple(map(describe, [*equation.invars, *equation.outvars])),
            tuple(_parameter(equation, *item) for item in sorted(equation.params.items())),
        )
        for equation in jaxpr.eqns
    )
    return inputs, steps, tuple(map(describe, jaxpr.outvars))


def _parameter(equation: Any, name: str, value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        constants = tuple(map(digest, getattr(value, "consts", ())))
        return signature(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(_parameter(equation, name, item) for item in value)
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"):
        return None  # rules, which follow from the function that they are for
    return value if isinstance(value, Hashable) else object()
