"""Digests by which a checkpoint recognises `args`."""

import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from smras_jax.randomness.streams import as_array

PLAIN = (int, float, str, np.generic, np.ndarray, jax.Array)
KNOWN_BY_NAME = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc)
# Another protocol would give other digests.
PICKLE_PROTOCOL = 4
# Every path among objects is read, and a network has too many. It is given up after so many cycles.
MOST_CYCLES = 100_000


def of_numbers(tree: Any) -> str:
    """Of the numbers in a pytree; other leaves count by their type. Every file has this one."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = as_array(leaf if isinstance(leaf, PLAIN) else type(leaf).__name__)
        hashed.update(repr(array.shape).encode() if array.dtype.hasobject else array.tobytes())
    return hashed.hexdigest()


def has_only_numbers(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return all(isinstance(leaf, PLAIN) and not as_array(leaf).dtype.hasobject for leaf in leaves)


def of_everything(value: Any) -> tuple[str, list[str]]:
    """A digest that is the same in any process, and the types of the parts that it leaves out."""
    hashed, unread, cycles = hashlib.sha256(), list[str](), 0
    for part in _parts(value, [], unread):
        if part is not None:
            hashed.update(len(part).to_bytes(8) + part)
        elif (cycles := cycles + 1) > MOST_CYCLES:
            return "", ["network of objects"]
    return hashed.hexdigest(), unread


def _parts(value: Any, parents: list, unread: list[str]) -> Iterator[bytes | None]:
    """Objects are read as pickle would read them, but with no trace of their place in memory.

    None stands for a cycle.
    """
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
        return
    if any(value is parent for parent in parents):
        yield None
        return
    if isinstance(value, np.generic | np.ndarray | jax.Array) and not np.ma.isMaskedArray(value):
        array = as_array(value)
        if not array.dtype.hasobject:
            yield f"{array.dtype}{array.shape}".encode()
            yield array.tobytes()
            return
    yield type(value).__name__.encode()
    try:
        children = _children(value)
    except Exception:
        unread.append(type(value).__name__)
        return
    for child in children:
        yield from _parts(child, [*parents, value], unread)
    yield b"end"


def _children(value: Any) -> list:
    """Raises if they cannot be read."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return sorted(value.items(), key=lambda item: of_everything(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=of_everything)
    if type(value) is np.ndarray:
        return value.tolist()
    if hasattr(value, "iloc"):  # how pandas stores a table depends on its past
        columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
        return [[axis.to_numpy() for axis in value.axes], [own.to_numpy() for own in columns]]
    if isinstance(value, KNOWN_BY_NAME):
        name = getattr(value, "__qualname__", value.__name__)
        if "<" in name and not isinstance(value, type):  # a lambda or a closure
            raise TypeError(name)
        return [name]
    reduced = value.__reduce_ex__(PICKLE_PROTOCOL)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
