"""A base class whose instances pass through `jit` without compiling again for new values."""

from typing import Any, Self

import jax
import numpy as np

# A field of a state: a JAX array inside `jit`, and a NumPy one on the host.
Array = Any


class Pytree:
    """Arrays, floats and nested `Pytree`s among the attributes are traced; the rest is static.

    Static attributes (ints, strings, tuples of them) fix shapes and must be hashable.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _with_keys(self) -> tuple[list[Any], Any]:
        leaves, structure = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, structure[0])
        return list(zip(keys, leaves, strict=True)), structure

    def _flatten(self) -> tuple[list[Any], Any]:
        attributes = dict(vars(self))
        # JAX rebuilds trees with placeholders for leaves, so a rebuilt one remembers its split.
        traced = attributes.pop("_traced", None)
        if traced is None:
            traced = tuple(name for name, value in attributes.items() if _is_traced(value))
        leaves = [attributes.pop(name) for name in traced]
        return leaves, (traced, tuple(attributes.items()))

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> Self:
        traced, static = structure
        self = object.__new__(cls)
        vars(self).update(static, **dict(zip(traced, leaves, strict=True)), _traced=traced)
        return self


class Aside:
    """A static attribute that JAX never reads, so that another one compiles nothing."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Aside)


def _is_traced(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(_is_traced(item) for item in value)
    return isinstance(value, float | np.ndarray | jax.Array | Pytree)
