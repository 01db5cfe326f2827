"""Branches and maps that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.support import platforms


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` on two pytrees. Parts that they share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def when(condition: jax.Array, change: Callable[[Any], Any], value: Any) -> Any:
    """`change(value)` if the condition holds, and otherwise `value`.

    Under `vmap`, `lax.cond` computes both sides. This computes nothing unless some seed needs it.
    But a GPU does a few kernels in vain sooner than it waits, so there nothing is skipped.
    """

    def changed(value: Any) -> Any:
        return select(condition, change(value), value)

    if not platforms.current().loops_are_cheap:
        return changed(value)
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


def in_batches(function: Callable, tree: Any, most: int) -> Any:
    """`function` of a batch of seeds, given at most so many at a time."""
    seeds = len(jax.tree.leaves(tree)[0])
    if seeds <= most:
        return function(tree)
    if most == 1:
        return jax.lax.map(lambda own: as_single(function(as_batch(own))), tree)
    turns = -(-seeds // most)
    size = -(-seeds // turns)
    # The last batch repeats a seed, so that one program serves them all.
    places = np.arange(turns * size, dtype=np.int32).clip(max=seeds - 1).reshape(turns, size)
    found = jax.lax.map(lambda own: function(jax.tree.map(lambda part: part[own], tree)), places)
    return jax.tree.map(lambda part: part.reshape(turns * size, *part.shape[2:])[:seeds], found)


def as_batch(tree: Any) -> Any:
    return jax.tree.map(lambda part: jax.lax.expand_dims(part, [0]), tree)


def as_single(tree: Any) -> Any:
    return jax.tree.map(lambda part: jax.lax.squeeze(part, [0]), tree)
