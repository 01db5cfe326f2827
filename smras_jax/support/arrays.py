"""For code that runs in NumPy on the host, and in JAX inside a user's own program.

Such code takes any leading axes, and asks its arrays for their namespace.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


def broadcasting(function: Callable[P, R]) -> Callable[P, R]:
    """With NumPy's rules for ranks and types, whatever JAX is set to, and with quiet infinities."""

    @functools.wraps(function)
    def inside(*arguments: P.args, **keywords: P.kwargs) -> R:
        ranks, types = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
        with ranks, types, np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return inside


def either(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`where` on two pytrees, by a condition on their leading axes, in the types of `otherwise`."""
    xp = condition.__array_namespace__()

    def of_leaves(new: Any, old: Any) -> Any:
        if new is old:
            return old
        return xp.where(_padded(condition, old.ndim), new, old).astype(old.dtype)

    return jax.tree.map(of_leaves, chosen, otherwise)


def in_order(tree: Any, order: Any) -> Any:
    """Each leaf at the places that `order` names, along the last of its axes."""
    xp, axis = order.__array_namespace__(), order.ndim - 1
    return jax.tree.map(
        lambda part: xp.take_along_axis(part, _padded(order, part.ndim), axis), tree
    )


def at(tree: Any, place: Any) -> Any:
    """`in_order` for one place, whose axis stays."""
    return in_order(tree, place[..., None])


def repeat_while(goes_on: Callable, step: Callable, carry: Any) -> Any:
    if isinstance(jax.tree.leaves(carry)[-1], jax.Array):
        return jax.lax.while_loop(goes_on, step, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def _padded(array: Any, rank: int) -> Any:
    return array.reshape(array.shape + (1,) * (rank - array.ndim))
