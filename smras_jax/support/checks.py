"""Checks of user input. Each message names the argument, the cause and the remedy."""

import math
import operator
from typing import Any

import numpy as np

from smras_jax.support import limits


def at_most(name: str, items: Any, most: int, remedy: str) -> None:
    """Refuse a long list or array before anything walks through it."""
    size = getattr(items, "size", None)
    count = size if isinstance(size, int) else operator.length_hint(items)
    if count > most:
        raise ValueError(f"{name} has {count:,} values, and the limit is {most:,}. {remedy}")


def unlabelled(name: str, value: Any) -> None:
    """For numbers that go with the elements of an output."""
    if hasattr(value, "iloc") and value.index.tolist() != list(range(len(value))):
        raise ValueError(
            f"{name} has labels, and the elements of an output have none to match them. Pass its "
            "values, in the order of the output."
        )


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float inside the given range."""
    array = np.asarray(value)
    if array.ndim != 0 or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is {value!r}, which is not a number. Pass one real number.")
    result = float(array)
    demands = [("finite", math.isfinite(result))]
    if above is not None:
        demands.append((f"above {above:g}", result > above))
    if at_least is not None:
        demands.append((f"at least {at_least:g}", result >= at_least))
    if below is not None:
        demands.append((f"below {below:g}", result < below))
    if at_most is not None:
        demands.append((f"at most {at_most:,.15g}", result <= at_most))
    if not all(met for _, met in demands):
        wanted = ", ".join(text for text, _ in demands)
        raise ValueError(
            f"{name} is {value}, which is out of range. Pass a value that is {wanted}."
        )
    return result


def whole_number(name: str, value: Any, *, at_least: int, at_most: int | None = None) -> int:
    """Return `value` as an int inside the given range. A float such as 1e6 counts as whole."""
    if isinstance(value, int) and abs(value) >= 2**63:
        value = float(value)
    result = number(name, value, at_least=at_least, at_most=at_most)
    if not result.is_integer():
        raise ValueError(f"{name} is {value}, which has a fraction. Pass a whole number.")
    return int(result)


def observations(value: Any) -> int:
    """Return the argument of that name as a number of replications."""
    return whole_number("observations", value, at_least=1, at_most=limits.REPLICATIONS)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. A string such as "False" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}, which is not a boolean. Pass True or False.")
    return bool(value)


def function(name: str, value: Any, signature: str) -> None:
    """Require that `value` can be called."""
    if not callable(value):
        raise TypeError(
            f"{name} is {value!r}, which cannot be called. Pass a function {signature}."
        )


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Require that `value` is a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} is a {type(value).__name__}, not a {kind.__name__}. Pass, say, {example}."
        )
