"""Calls of a Python simulator. This is all that a worker imports, so it holds no JAX."""

import functools
import hashlib
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence


class Calls(NamedTuple):
    xs: Any  # the user's x, each array in it stacked on a leading axis
    entropy: np.ndarray  # (calls, 5): seed (two words), stream, candidate and replication


class Crash(NamedTuple):
    """Returned, not raised, so that the place survives the way back from any executor."""

    place: int | None
    error: Exception


class HashedSeed(ISpawnableSeedSequence):
    """Seeds a generator from a hash, since a `SeedSequence` takes longer than many simulators."""

    def __init__(self, entropy: np.ndarray) -> None:
        self.entropy = entropy

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        size = n_words * np.dtype(dtype).itemsize
        return np.frombuffer(hashlib.shake_128(self.entropy.tobytes()).digest(size), dtype)

    def spawn(self, n_children: int) -> list:
        return self._parent.spawn(n_children)

    @functools.cached_property
    def _parent(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy)


def generator(entropy: np.ndarray) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(HashedSeed(entropy)))  # type: ignore[arg-type]


def take(xs: Any, index: Any) -> Any:
    """Some of the stacked `xs`. Arrays are copies, so a simulator may change what it gets."""
    if isinstance(xs, dict):
        return {name: take(part, index) for name, part in xs.items()}
    return xs[index].copy() if xs.ndim > 1 else xs[index]


def as_observation(value: Any, source: str) -> float:
    """One observation as a float. None is a failed one."""
    if isinstance(value, float):
        return value
    array = np.asarray(np.nan if value is None else value)
    if array.ndim != 0 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{source} {value!r}, which is not a real scalar. Give one number for one observation "
            "(a sum or a mean, say), or NaN if it failed."
        )
    return float(array)


def as_observations(values: Any, count: int, source: str) -> np.ndarray:
    if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0 or len(values) != count:
        raise ValueError(
            f"{source} shape {np.shape(values)} for {count} points. Give one number for each."
        )
    if getattr(values, "ndim", None) == 1 and values.dtype.kind == "f":
        return np.asarray(values, np.float64)
    return np.array([as_observation(value, source) for value in values])


def perform(simulate: Callable, extra: tuple, batched: bool, calls: Calls) -> np.ndarray | Crash:
    index, values = None, np.empty(len(calls.entropy))
    try:
        if batched:
            returned = simulate(list(map(generator, calls.entropy)), calls.xs, *extra)
            return as_observations(returned, len(values), "simulate returned")
        for index, entropy in enumerate(calls.entropy):
            value = simulate(generator(entropy), take(calls.xs, index), *extra)
            if value is None:
                raise ValueError("simulate returned None. Return a number, or NaN if it failed.")
            values[index] = as_observation(value, "simulate returned")
    except Exception as error:
        # Pickling drops a traceback, but keeps a note.
        error.add_note("".join(traceback.format_tb(error.__traceback__)[1:]).rstrip())
        return Crash(index, error)
    return values
