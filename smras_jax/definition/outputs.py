"""The outputs of one observation as one row of numbers. Workers import this, so it holds no JAX."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from smras_jax.support import checks, limits

# The name and the shape of each output, by name. A row holds their elements in that order.
Shapes = tuple[tuple[str | None, tuple[int, ...]], ...]
ONE_SCALAR: Shapes = ((None, ()),)


def flattened(value: Any, source: str, xp: Any = np) -> tuple[Shapes, list]:
    """The shapes of a scalar or a dict, and its outputs as vectors of floats."""
    if not isinstance(value, Mapping):
        array = _as_array(value, xp)
        if array is None or array.size != 1:
            found = repr(value) if array is None else f"shape {array.shape} ({array.dtype})"
            raise ValueError(
                f"{source} {found}, not a real scalar. Give one number for one observation (a sum "
                "or a mean, say), or a dict of named outputs."
            )
        return ONE_SCALAR, [array.astype(float).reshape(1)]

    if not value or not all(isinstance(name, str) for name in value):
        raise ValueError(f"{source} a dict with the keys {list(value)}. Name each output by text.")
    for name, own in value.items():
        checks.at_most(f"The output {name!r}", own, limits.OUTPUTS, "Sum some, or leave them out.")
    arrays = {name: _as_array(value[name], xp) for name in sorted(value)}
    for name, array in arrays.items():
        if array is None or array.ndim > 1 or not array.size:
            found = repr(value[name]) if array is None else f"shape {array.shape}"
            raise ValueError(
                f"{source} {found} as the output {name!r}. Give a real number, or a vector of them."
            )
    shapes = tuple((name, array.shape) for name, array in arrays.items())
    if width(shapes) > limits.OUTPUTS:
        raise ValueError(
            f"{source} {width(shapes):,} numbers, and the limit is {limits.OUTPUTS:,}. Leave out "
            "some outputs, or sum them."
        )
    return shapes, [array.astype(float).ravel() for array in arrays.values()]


def width(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def columns(shapes: Shapes) -> dict[Any, np.ndarray]:
    """For each output, the places of its elements in a row, in the output's own shape."""
    places, first = {}, 0
    for name, shape in shapes:
        places[name] = first + np.arange(math.prod(shape)).reshape(shape)
        first += math.prod(shape)
    return places


def named(shapes: Shapes) -> dict[str, np.ndarray]:
    """The `columns` that have a name."""
    return {name: places for name, places in columns(shapes).items() if name is not None}


def describe(shapes: Shapes) -> str:
    if shapes == ONE_SCALAR:
        return "one scalar with no name"
    return ", ".join(repr(name) + "".join(f" of length {n}" for n in own) for name, own in shapes)


def require_same(before: Shapes, now: Shapes, source: str) -> None:
    if before != now:
        raise ValueError(
            f"The outputs changed between calls: {source} {describe(now)}, after "
            f"{describe(before)}. Give the same names and lengths every time, with NaN for a "
            "number that is missing."
        )


class Labels:
    """Those of each output that is a pandas Series. Its elements are known by their places."""

    def __init__(self) -> None:
        self._first: dict[str, list] = {}

    def require_same(self, value: Any, source: str) -> None:
        for name, own in value.items() if isinstance(value, Mapping) else ():
            labels = own.index.tolist() if hasattr(own, "iloc") else None
            if labels is not None and labels != self._first.setdefault(name, labels):
                raise ValueError(
                    f"{source} the output {name!r} with the labels {labels}, after "
                    f"{self._first[name]}. Keep one order, by sort_index or reindex."
                )


def unmasked(value: Any) -> Any:
    """With NaN for what is masked, which converting would turn into whatever lies beneath."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return list(map(unmasked, value)) if isinstance(value, list | tuple) else value


def _as_array(value: Any, xp: Any) -> Any:
    """None unless it is made of real numbers."""
    try:
        array = xp.asarray(unmasked(value))
    except (TypeError, ValueError):
        return None
    if array.dtype == object and all(isinstance(own, Real | Decimal) for own in array.flat):
        return array.astype(float)
    return array if xp.isdtype(array.dtype, ("bool", "integral", "real floating")) else None
