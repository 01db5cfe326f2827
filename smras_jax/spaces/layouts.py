"""How a flat vector of numbers is laid out as the user's x: an array, or a pytree of them."""

import math
import re
from typing import Any

import jax
import numpy as np

from smras_jax.spaces.base import as_numbers
from smras_jax.support import checks, limits


class Layout:
    """One array. Each axis may have labels from pandas, and new labels compile nothing."""

    def __init__(self, shape: tuple[int, ...], axes: list[list] | None = None) -> None:
        self.shape, self.axes = shape, axes

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: object) -> bool:
        return type(other) is Layout and self.shape == other.shape

    @property
    def labels(self) -> list[str]:
        if self.axes is not None and len(self.axes) == 1:
            return [f".{label}" for label in self.axes[0]]
        axes = self.axes or [list(range(length)) for length in self.shape]
        return [
            f"[{', '.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]" * bool(axes)
            for index in np.ndindex(self.shape)
        ]

    def built(self, flat: Any) -> Any:
        """x from its numbers, which may have leading axes."""
        return flat.reshape(*flat.shape[:-1], *self.shape) if self.shape else flat[..., 0]

    def flat(self, x: Any) -> np.ndarray:
        """The numbers of a user's x. Whole ones stay whole."""
        array = np.asarray(self.aligned("x", x))
        as_numbers(array if array.dtype.kind in "iuf" else x, self.shape)
        return array.ravel()

    def aligned(self, name: str, value: Any) -> Any:
        """A pandas object in the order of the labels."""
        if self.axes is None or (own := _axes_of(value)) is None:
            return value
        pairs = list(zip(self.axes[-len(own) :], own, strict=False))  # as NumPy broadcasts
        for wanted, found in pairs:
            if sorted(map(str, wanted)) != sorted(map(str, found)):
                raise ValueError(f"{name} has the labels {found}, not {wanted}. Use the same ones.")
        orders = [
            list(map(list(map(str, found)).index, map(str, wanted)))
            if wanted != found
            else range(len(found))
            for wanted, found in pairs
        ]
        return np.asarray(value)[np.ix_(*orders)]

    def broadcast(self, name: str, value: Any) -> np.ndarray:
        """An argument, such as a bound, for each of the numbers."""
        array = _numbers(name, self.aligned(name, value))
        try:
            return np.broadcast_to(array, self.shape).ravel()
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, but the variable has shape {self.shape}. Match "
                "them, or pass a scalar."
            ) from None

    def described(self) -> dict[str, Any] | None:
        """As plain data; None for a scalar or a vector with no labels."""
        if self.axes is None and len(self.shape) <= 1:
            return None
        axes = self.axes and [list(map(str, axis)) for axis in self.axes]
        return {"shape": list(self.shape), "axes": axes}


class Tree(Layout):
    """A pytree of arrays. Its other leaves, such as a network's activations, stay as they are."""

    def __init__(self, start: Any) -> None:
        listed, self.structure = jax.tree.flatten_with_path(start)
        has_arrays = any(isinstance(leaf, np.ndarray | jax.Array) for _, leaf in listed)
        self.fixed: dict[int, Any] = {}
        self.parts: dict[int, tuple[str, Layout]] = {}
        for place, (path, leaf) in enumerate(listed):
            if _is_variable(leaf, _is_plain(start, path) or not has_arrays):
                name = "".join(map(_step_name, path))
                self.parts[place] = name, Layout(np.shape(leaf), _axes_of(leaf))
            else:
                self.fixed[place] = leaf
        super().__init__((sum(math.prod(own.shape) for _, own in self.parts.values()),))

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Tree)
            and (self.structure, self.parts) == (other.structure, other.parts)
            and all(leaf is other.fixed[place] for place, leaf in self.fixed.items())
        )

    @property
    def labels(self) -> list[str]:
        return [name + label for name, own in self.parts.values() for label in own.labels]

    def built(self, flat: Any) -> Any:
        leaves, first = dict(self.fixed), 0
        for place, leaf in self.fixed.items():
            if isinstance(leaf, np.ndarray):  # it is indexed along with the others
                leaves[place] = np.broadcast_to(leaf, (*flat.shape[:-1], *leaf.shape))
        for place, (_, own) in self.parts.items():
            size = math.prod(own.shape)
            leaves[place], first = own.built(flat[..., first : first + size]), first + size
        return jax.tree.unflatten(self.structure, [leaves[place] for place in sorted(leaves)])

    def flat(self, x: Any) -> np.ndarray:
        return np.concatenate([own.flat(leaf) for _, own, leaf in self._paired("x", x)])

    def broadcast(self, name: str, value: Any) -> np.ndarray:
        if np.isscalar(value) or getattr(value, "ndim", None) == 0:
            return super().broadcast(name, value)
        parts = self._paired(name, value)
        return np.concatenate([own.broadcast(name + path, leaf) for path, own, leaf in parts])

    def described(self) -> dict[str, Any]:
        example = self.built(np.zeros(self.shape))
        try:
            return {"tree": _skeleton(example)}
        except TypeError:
            return {"recognise": [re.sub(r" at 0x\w+", "", str(self.structure)), self.labels]}

    def _paired(self, name: str, value: Any) -> list[tuple[str, Layout, Any]]:
        try:
            leaves = self.structure.flatten_up_to(value)  # type: ignore[attr-defined]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} does not have the structure of start, which is {self.structure}. Match it."
            ) from None
        return [(path, own, leaves[place]) for place, (path, own) in self.parts.items()]


def broadcast(**arguments: Any) -> tuple[Layout, dict[str, np.ndarray]]:
    """The layout of the arguments that are given, and each as a flat vector."""
    given = {name: value for name, value in arguments.items() if value is not None}
    for name, value in given.items():
        checks.at_most(name, value, limits.DIMENSION, f"Pass 1 to {limits.DIMENSION:,}.")
    first = next(iter(given.values()), 0.0)
    if _is_tree(first):
        layout: Layout = Tree(first)
    else:
        arrays = {name: _numbers(name, value) for name, value in given.items()}
        lengths = {name: len(array) for name, array in arrays.items() if array.ndim == 1}
        if len(set(lengths.values())) > 1:
            listed = " but ".join(f"{name} has length {length}" for name, length in lengths.items())
            raise ValueError(f"{listed}. Give them the same length, or pass a scalar.")
        shape = max((array.shape for array in arrays.values()), key=len, default=())
        labelled = (axes for axes in map(_axes_of, given.values()) if axes)
        layout = Layout(shape, next((axes for axes in labelled if len(axes) == len(shape)), None))
    if not 1 <= (size := math.prod(layout.shape)) <= limits.DIMENSION:
        raise ValueError(
            f"{next(iter(given))} has {size:,} numbers. Pass 1 to {limits.DIMENSION:,}."
        )
    return layout, {name: layout.broadcast(name, value) for name, value in given.items()}


def rebuilt(description: dict[str, Any]) -> Layout:
    """From `described`, unless that only recognises it."""
    if "tree" in description:
        return Tree(_from_skeleton(description["tree"]))
    return Layout(tuple(description["shape"]), description["axes"])


def require(holds: np.ndarray, message: str, *values: Any) -> None:
    """Raise `message`, filled in with the values at the first coordinate that fails."""
    if not holds.all():
        index = int(np.argmin(holds))
        place = f"At index {index}, " if len(holds) > 1 else ""
        raise ValueError(place + message.format(*(value[index] for value in values)) + ".")


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:  # lists of different lengths
        array = np.array(None)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise ValueError(
            f"{name} is {value!r}, which is not made of numbers. Pass numbers; a missing bound is "
            "-inf or inf."
        )
    return array


def _axes_of(value: Any) -> list[list] | None:
    """The labels of a pandas Series or table."""
    return [axis.tolist() for axis in value.axes] if hasattr(value, "iloc") else None


def _is_tree(value: Any) -> bool:
    """Lists and tuples of plain numbers are arrays, as long as they are not ragged."""
    if not isinstance(value, list | tuple):
        return not jax.tree_util.all_leaves([value])
    leaves = jax.tree.leaves(value, lambda part: not isinstance(part, list | tuple))
    if not all(np.isscalar(leaf) or getattr(leaf, "shape", None) == () for leaf in leaves):
        return True
    try:
        np.shape(value)
    except ValueError:  # ragged
        return True
    return False


def _is_plain(tree: Any, path: tuple) -> bool:
    """Whether the way to a leaf leads only through dicts, lists and tuples."""
    for step in path:
        if not isinstance(tree, dict | list | tuple):
            return False
        name = getattr(step, "name", None)
        tree = getattr(tree, name) if name else tree[getattr(step, "idx", getattr(step, "key", 0))]
    return True


def _is_variable(leaf: Any, takes_any_number: bool) -> bool:
    """Beside a module's weights, its Python numbers and whole arrays are settings."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return getattr(leaf.dtype, "kind", "key") in ("f", *"iu" * takes_any_number)
    if isinstance(leaf, int | float):
        return takes_any_number and not isinstance(leaf, bool)
    return hasattr(leaf, "iloc")


def _step_name(step: Any) -> str:
    name = jax.tree_util.keystr((step,), simple=True)
    return f"[{name}]" if isinstance(step, jax.tree_util.SequenceKey) else f".{name}"


def _skeleton(tree: Any) -> Any:
    """Raises `TypeError` for what JSON cannot hold."""
    if isinstance(tree, np.ndarray):
        return list(tree.shape)
    if type(tree) is dict and all(isinstance(name, str) for name in tree):
        return {"dict": [[name, _skeleton(part)] for name, part in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: list(map(_skeleton, tree))}
    raise TypeError


def _from_skeleton(skeleton: Any) -> Any:
    if isinstance(skeleton, list):
        return np.zeros(skeleton)
    ((kind, parts),) = skeleton.items()
    if kind == "dict":
        return {name: _from_skeleton(part) for name, part in parts}
    return {"list": list, "tuple": tuple}[kind](map(_from_skeleton, parts))
