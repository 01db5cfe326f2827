"""Branches and maps that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` on two pytrees. Parts that they share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def when(condition: jax.Array, change: Callable[[Any], Any], value: Any) -> Any:
    """`change(value)` if the condition holds, and otherwise `value`.

    Under `vmap`, `lax.cond` computes both sides. This computes nothing unless some seed needs it.
    """

    def changed(value: Any) -> Any:
        return select(condition, change(value), value)

    return jax.lax.cond(_anywhere(condition), changed, lambda value: value, value)


@jax.custom_batching.custom_vmap
def _anywhere(condition: jax.Array) -> jax.Array:
    return condition


@_anywhere.def_vmap
def _anywhere_in_a_batch(size: int, is_batched: Any, conditions: jax.Array) -> tuple:
    return _anywhere(conditions.any()), False


def each_seed(function: Callable, *arguments: Any) -> Any:
    """`vmap`, but for a lone seed, where it would only double the time spent on tracing."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return as_batch(function(*as_single(arguments)))


def as_batch(tree: Any) -> Any:
    return jax.tree.map(lambda part: jax.lax.expand_dims(part, [0]), tree)


def as_single(tree: Any) -> Any:
    return jax.tree.map(lambda part: jax.lax.squeeze(part, [0]), tree)
