"""A JAX simulator's `args`, split into the numbers that are traced and the rest."""

import enum
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness.streams import is_key
from smras_jax.support.counts import LARGEST_INT32, require_held


class _Label:
    """Stands for what differs between scenarios and is no number. It may be there, but not used."""

    def __init__(self, name: str, values: list) -> None:
        self._name = name
        if any(isinstance(own, enum.Enum) or callable(own) for own in values):
            self._refuse()  # these are compared with `is`, which nothing can notice

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            f"simulate gets {self._name}, which differs between the scenarios and is no number, so "
            "one JAX program cannot serve them. Code it as a number, or make a sweep for each."
        )

    __eq__ = __hash__ = __bool__ = __call__ = __getitem__ = __len__ = _refuse  # type: ignore[assignment]
    __str__ = __format__ = _refuse

    def __getattr__(self, name: str) -> Any:
        return super().__getattribute__(name) if name.startswith("_") else self._refuse()


class Arguments(NamedTuple):
    traced: list  # one that `varies` has a leading axis of scenarios
    varies: tuple[bool, ...]
    fixed: dict[int, Any]  # the other leaves, by their place
    structure: Any

    @classmethod
    def of(cls, each: list, fixes_integers: bool) -> Self:
        """From the `args` of each scenario. Python's integers may be needed as shapes."""
        listed, structure = jax.tree.flatten_with_path(each[0])
        rows = [_leaves(own, structure, index) for index, own in enumerate(each)]
        traced, varies, fixed = [], [], {}
        for place, (path, first) in enumerate(listed):
            name, column = f"args{jax.tree_util.keystr(path)}", [row[place] for row in rows]
            is_shared = all(_is_same(first, leaf) for leaf in column)
            is_whole = isinstance(first, int) and (fixes_integers or abs(first) > LARGEST_INT32)
            is_whole |= isinstance(first, bool)  # a tracer is never `True`
            if not all(map(_is_numeric, column)) or (is_shared and is_whole):
                fixed[place] = first if is_shared else _Label(name, column)
            else:
                traced.append(first if is_shared else _stacked(name, column))
                require_held(name, traced[-1])
                varies.append(not is_shared)
        return cls(jax.device_put(traced), tuple(varies), fixed, structure)

    def rebuilt(self, traced: list) -> Any:
        rest, places = iter(traced), range(self.structure.num_leaves)
        leaves = [self.fixed[place] if place in self.fixed else next(rest) for place in places]
        return self.structure.unflatten(leaves)


def _leaves(args: Any, structure: Any, index: int) -> list:
    leaves, own = jax.tree.flatten(args)
    if own != structure:
        raise ValueError(
            f"Scenario {index} of args has the structure {own}, but the first has {structure}. "
            "Give them all the same."
        )
    return leaves


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, int | float | complex | jax.Array)


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    return type(first) is type(second) and not is_key(first) and np.array_equal(first, second)


def _stacked(name: str, column: list) -> Any:
    shapes = list(dict.fromkeys(map(np.shape, column)))
    if len(shapes) > 1:
        raise ValueError(
            f"{name} has the shape {shapes[0]} in one scenario and {shapes[1]} in another. Pad "
            "them to one shape, or make a sweep for each."
        )
    return jnp.stack(column) if is_key(column[0]) else np.array(column)
