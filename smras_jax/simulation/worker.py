"""What a Python simulator gets and gives. Workers import this, so it holds no JAX."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from smras_jax.definition import outputs
from smras_jax.definition.outputs import ONE_SCALAR, Shapes


class Calls(NamedTuple):
    xs: Any  # the user's x, each array in it stacked on a leading axis
    entropy: np.ndarray  # (calls, 5): seed (two words), stream, candidate and replication
    scenario: int = 0  # of them all


class Observations(NamedTuple):
    shapes: Shapes | None  # None while every one has failed, with no outputs to show
    rows: np.ndarray  # (observations, columns)


FAILED = Observations(None, np.full((1, 1), np.nan))


class HashedSeed(ISpawnableSeedSequence):
    """Seeds a generator from a hash, since a `SeedSequence` takes longer than many simulators."""

    def __init__(self, entropy: np.ndarray) -> None:
        self.entropy, self.uses = entropy, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        self.uses += 1
        size = n_words * np.dtype(dtype).itemsize
        return np.frombuffer(hashlib.shake_128(self.entropy.tobytes()).digest(size), dtype)

    def spawn(self, n_children: int) -> list:
        self.uses += 1
        return self._parent.spawn(n_children)

    @functools.cached_property
    def _parent(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy)


def generator(entropy: np.ndarray) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(HashedSeed(entropy)))  # type: ignore[arg-type]


def was_used(rng: np.random.Generator, entropy: np.ndarray) -> bool:
    """Whether the `generator` of this entropy has drawn, or seeded another."""
    seed: Any = rng.bit_generator.seed_seq
    return seed.uses > 1 or rng.bit_generator.state != generator(entropy).bit_generator.state


def take(xs: Any, index: Any) -> Any:
    """Some of the stacked `xs`. Arrays are copies, so a simulator may change what it gets."""
    if isinstance(xs, np.ndarray):
        return xs[index].copy() if xs.ndim > 1 or isinstance(index, slice) else xs[index]
    if type(xs) is dict:
        return {name: take(part, index) for name, part in xs.items()}
    if type(xs) in (list, tuple):
        return type(xs)(take(part, index) for part in xs)
    import jax  # only for a pytree of the user's own, which has loaded it already

    return jax.tree.map(lambda own: take(own, index) if isinstance(own, np.ndarray) else own, xs)


def joined(parts: Sequence[Observations], source: str) -> Observations:
    known = [part.shapes for part in parts if part.shapes is not None]
    for later in known:
        outputs.require_same(known[0], later, source)
    shapes = known[0] if known else None
    width = outputs.width(shapes or ONE_SCALAR)
    rows = [np.broadcast_to(part.rows, (len(part.rows), width)) for part in parts]
    return Observations(shapes, np.concatenate([np.zeros((0, width)), *rows]))


def gaps(parts: Mapping[int, Observations], count: int) -> list[tuple[int, int]]:
    """Between `parts` that are known by their first calls. Some are empty."""
    begins = sorted(parts)
    ends = [begin + len(parts[begin].rows) for begin in begins]
    return list(zip([0, *ends], [*begins, count], strict=True))


def in_order(parts: Mapping[int, Observations], count: int, source: str) -> Observations:
    """The first so many calls. Those that are in none of the `parts` have failed."""
    whole = dict(parts)
    for begin, end in gaps(parts, count):
        if end > begin:
            whole[begin] = Observations(None, np.full((end - begin, 1), np.nan))
    shapes, rows = joined([whole[begin] for begin in sorted(whole)], source)
    return Observations(shapes, rows[:count])


def as_observations(values: Any, count: int, source: str, ids: Sequence[str] = ()) -> Observations:
    """From one observation for each point, or from a dict of outputs with that leading axis."""
    if hasattr(values, "iterrows"):  # a pandas table, with an output in each column
        values = dict(values.items())
    for part in values.values() if isinstance(values, Mapping) else [values]:
        if not hasattr(part, "__len__") or getattr(part, "ndim", 1) == 0 or len(part) != count:
            found = f"shape {np.shape(np.array(part, object))}"
            raise ValueError(f"{source} {found} for {count} points. Give one number for each.")
    values = _by_label(values, source, ids)
    if isinstance(values, Mapping):
        columns = {name: np.asarray(outputs.unmasked(part)) for name, part in values.items()}
        if all(column.dtype.kind in "biuf" for column in columns.values()):
            shapes, _ = outputs.flattened({name: own[0] for name, own in columns.items()}, source)
            parts = [columns[name].reshape(count, -1) for name, _ in shapes]
            return Observations(shapes, np.hstack(parts).astype(np.float64))
        values = [{name: part[i] for name, part in columns.items()} for i in range(count)]
    if getattr(values, "ndim", None) == 1 and values.dtype.kind == "f":
        return of_scalars(np.asarray(outputs.unmasked(values), np.float64))
    labels = outputs.Labels()
    for value in values:
        labels.require_same(value, source)
    return stacked([checked(value, source) for value in values], source)


def _by_label(values: Any, source: str, ids: Sequence[str]) -> Any:
    """The labels of a pandas Series are the `ids`, or count the points from any first number."""
    if isinstance(values, Mapping):
        return {name: _by_label(part, source, ids) for name, part in values.items()}
    if not hasattr(values, "iloc"):
        return values
    labels = np.asarray(values.index)
    if set(labels) == set(ids):
        return values.loc[list(ids)]
    if labels.dtype.kind not in "iu" or np.any(np.diff(np.sort(labels)) != 1):
        raise ValueError(
            f"{source} labels that do not number the points, such as {labels[-1]!r}. Label them "
            "0, 1, 2 and so on, or pass an array in their order."
        )
    return values.sort_index()


def of_scalars(values: np.ndarray) -> Observations:
    """One that is not finite may just as well stand for a dict."""
    return Observations(ONE_SCALAR if np.isfinite(values).any() else None, values[:, None])


def checked(value: Any, source: str) -> float | Observations:
    """A scalar as a float, and None as a failure."""
    if isinstance(value, float):
        return value
    shapes, parts = outputs.flattened(np.nan if value is None else value, source)
    row = np.concatenate(parts)
    return row.item() if shapes == ONE_SCALAR else Observations(shapes, row[None])


def stacked(values: list, source: str) -> Observations:
    if all(isinstance(value, float) for value in values):
        return of_scalars(np.array(values))
    return joined(
        [of_scalars(np.array([v])) if isinstance(v, float) else v for v in values], source
    )
