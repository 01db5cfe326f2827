"""Many runs side by side, on the last axis of every array, where a CPU vectorises them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness.barriers import stored

# Up to so many, adding zero to each cell is quicker than a scatter.
FEW_CELLS = 16


def over_lanes(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Under `vmap`, the batch joins the lanes of a `function` of one pytree.

    A plain `vmap` of a loop would copy each run's whole state at every step, to keep those that
    have ended as they are. A leaf of one lane stands for all of them.
    """
    joined = jax.custom_batching.custom_vmap(function)

    @joined.def_vmap
    def _(size: int, are_batched: list, tree: Any) -> tuple[Any, Any]:
        lanes = count(tree)

        def folded(leaf: jax.Array, is_batched: bool) -> jax.Array:
            if not is_batched and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if is_batched else leaf[..., None, :]
            outer = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*outer, size, lanes)).reshape(*outer, size * lanes)

        def unfolded(leaf: jax.Array) -> jax.Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        found = jax.tree.map(unfolded, joined(jax.tree.map(folded, tree, are_batched[0])))
        return found, jax.tree.map(lambda _: True, found)

    return joined


def count(tree: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))


def pick(index: Any, options: Any) -> Any:
    """Each lane's option. Comparisons vectorise, and a gather does not."""
    found = options[0]
    for place in range(1, len(options)):
        found = jnp.where(index == place, options[place], found)
    return found


def is_at(index: jax.Array, length: int) -> jax.Array:
    """(length, lanes)."""
    return np.arange(length, dtype=np.int32)[:, None] == index[None]


def added_at(table: jax.Array, cell: jax.Array, amounts: list[jax.Array]) -> jax.Array:
    """To a table of (amounts, cells, lanes)."""
    if table.shape[1] <= FEW_CELLS:
        amount = pick(np.arange(len(amounts))[:, None], [own[None] for own in amounts])
        return table + jnp.where(is_at(cell, table.shape[1])[None], stored(amount)[:, None], 0)
    return table.at[:, cell, np.arange(len(cell), dtype=np.int32)].add(
        jnp.stack(stored(amounts)),
        mode="promise_in_bounds",
        unique_indices=True,
        wrap_negative_indices=False,
    )
