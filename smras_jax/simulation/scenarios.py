"""The scenarios of a sweep: the `args` of each, and the level of a limit that is swept."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition.goal import Terms
from smras_jax.randomness.streams import is_key
from smras_jax.support import checks, limits


class Scenarios(NamedTuple):
    args: list  # of each
    columns: dict[str, np.ndarray]  # that tell them apart, for a table
    limit: int | None = None  # the index of the limit whose bound is the column "level"

    def bounds(self, terms: Terms | None) -> np.ndarray | None:
        """Each scenario's `terms.bounds`, if they differ."""
        if self.limit is None or terms is None:
            return None
        term, levels = terms.limits[self.limit], self.columns["level"]
        bounds = np.tile(terms.bounds, (len(levels), 1))
        bounds[:, self.places(terms)] = term.sign * levels.reshape(len(levels), -1)
        return bounds

    def places(self, terms: Terms) -> np.ndarray:
        """Of the swept limit's elements among them."""
        first = sum(earlier.size for earlier in terms.limits[: self.limit])
        return first + np.arange(terms.limits[self.limit or 0].size)


def of_args(args: Any, usual: Any) -> Scenarios:
    """From what a user passed to `sweep`. A dict need name only what differs from the `usual`."""
    if hasattr(args, "iterrows"):  # a pandas table
        _require_few(len(args))
        each, names = args.to_dict("records"), args.index.to_numpy()
    elif isinstance(args, list | range) or hasattr(args, "to_dict"):
        _require_few(len(args))
        each, names = list(args), args.index.to_numpy() if hasattr(args, "to_dict") else None
    else:
        each, names = _unstacked(args), None
    if not each:
        raise ValueError("args is empty. Pass at least one scenario.")
    columns = {"scenario": np.arange(len(each)) if names is None else names}
    columns |= _columns(each)
    if isinstance(usual, Mapping):
        each = [{**usual, **own} if isinstance(own, Mapping) else own for own in each]
    return Scenarios(each, columns)


def _require_few(count: int) -> None:
    checks.at_most("args", range(count), limits.SEEDS, "Sweep them in parts.")


def _unstacked(args: Any) -> list:
    """A leaf with no axis is the same in all the scenarios."""
    listed, structure = jax.tree.flatten_with_path(args, lambda part: isinstance(part, list))
    as_written = jax.tree.leaves([*args.values()] if isinstance(args, dict) else args)
    labels = next((leaf.index for leaf in as_written if hasattr(leaf, "iloc")), None)
    leaves = [_as_column(leaf, labels) for _, leaf in listed]
    lengths = {
        len(leaf): f"args{jax.tree_util.keystr(path)}"
        for (path, _), leaf in reversed(list(zip(listed, leaves, strict=True)))
        if _has_axis(leaf)
    }
    if len(lengths) != 1:
        found = " but ".join(f"{name} has {n}" for n, name in reversed(lengths.items()))
        raise ValueError(
            f"The leading axes of args count the scenarios, and {found or 'it has none'}. Give "
            "each array one row for each scenario, or pass a list of scenarios."
        )
    _require_few(*lengths)
    return [
        jax.tree.unflatten(structure, [leaf[index] if _has_axis(leaf) else leaf for leaf in leaves])
        for index in range(*lengths)
    ]


def _as_column(leaf: Any, labels: Any) -> Any:
    """One of pandas comes in the order of the `labels`."""
    if hasattr(leaf, "iloc") and not leaf.index.equals(labels):
        if not (leaf.index.is_unique and labels.is_unique and set(leaf.index) == set(labels)):
            raise ValueError(
                f"args has the labels {labels.tolist()} and {leaf.index.tolist()}. Give each "
                "Series the same ones, once each."
            )
        leaf = leaf.loc[labels]
    if isinstance(leaf, jax.Array) and not is_key(leaf):
        return np.asarray(leaf)
    return leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf


def _has_axis(leaf: Any) -> bool:
    return isinstance(leaf, list | range) or getattr(leaf, "ndim", 0) > 0


def _columns(each: list) -> dict[str, np.ndarray]:
    """The single numbers and texts that all the scenarios have."""
    found: dict[str, list] = {}
    for own in each:
        for path, leaf in jax.tree.leaves_with_path(own):
            if np.isscalar(leaf) or (getattr(leaf, "shape", None) == () and _is_plain(leaf)):
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                found.setdefault(name or "args", []).append(leaf)
    first = list(each[0]) if isinstance(each[0], Mapping) else []
    names = sorted(found, key=lambda name: first.index(name) if name in first else len(first))
    return {name: np.array(found[name]) for name in names if len(found[name]) == len(each)}


def _is_plain(array: Any) -> bool:
    return getattr(array.dtype, "kind", None) in ("b", "i", "u", "f")
