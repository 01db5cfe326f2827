"""A traced function, what it costs, and how one that was compiled before is recognised."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from smras_jax.definition.signatures import signature
from smras_jax.randomness import fast_keys
from smras_jax.randomness.rewrites import CIPHER_OPERATIONS
from smras_jax.support import failures

# A guess, for a loop of no fixed length: a sampler takes a few turns, and a queue thousands.
USUAL_TURNS = 256
# On a CPU these share a batch out among XLA's threads and wait, so several calls at once can hang.
THREADED = {
    "cholesky", "eig", "eigh", "fft", "geqrf", "hessenberg", "lu", "qr", "schur", "svd",
    "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip
# Under `vmap` these draw all lanes from the first one's key.
UNBATCHABLE_KEYS = {"key<rbg>", "key<urbg>"}


class Program:
    """A traced function. Two are equal if they compute the same, whatever objects they came from.

    So a rebuilt problem finds its compiled kernel, and a simulator that reads a global variable
    that has since changed does not find a stale one.
    """

    def __init__(self, closed: Any, varies: tuple[bool, ...]) -> None:
        """Each leaf of its inputs that `varies` is given with a leading axis of scenarios."""
        self.jaxpr, self._varies = closed.jaxpr, varies
        self.signature = signature(self.jaxpr), varies
        self._hash = hash(self.signature)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature

    def __call__(self, inputs: tuple[list, list], *arguments: Any) -> jax.Array:
        """By the quickest way that works: with fast keys, under plain `vmap`, or lane by lane."""
        constants, leaves = inputs
        ways = [self._plainly, jax.custom_batching.sequential_vmap(self._plainly)]
        if self.dtypes & UNBATCHABLE_KEYS:
            del ways[0]
        else:
            ways.insert(0, functools.partial(fast_keys.evaluate, self.jaxpr))
        for way in ways[:-1]:
            with contextlib.suppress(Exception):
                return way(constants, [*leaves, *arguments])[0]
        return ways[-1](constants, [*leaves, *arguments])[0]

    def _plainly(self, constants: list, arguments: list) -> list:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *map(fast_keys.as_keys, arguments))

    def inputs_of(self, inputs: tuple[list, list], pick: Callable) -> tuple[list, list]:
        """Of the scenarios that `pick` takes from an array."""
        pairs = zip(inputs[1], self._varies, strict=True)
        return inputs[0], [pick(leaf) if varies else leaf for leaf, varies in pairs]

    @property
    def input_axes(self) -> tuple:
        """For a `vmap` over scenarios."""
        return None, [0 if varies else None for varies in self._varies]

    @property
    def columns(self) -> int:
        """How many numbers it gives."""
        return math.prod(self.jaxpr.outvars[0].aval.shape)

    @functools.cached_property
    def largest_array(self) -> int:
        """The most numbers in any array of which each lane may need a copy."""
        own = [var for var, varies in zip(self.jaxpr.invars, self._varies, strict=False) if varies]
        own += [var for equation in equations(self.jaxpr) for var in equation.outvars]
        return max(map(_numbers_in, own), default=1)

    @functools.cached_property
    def state(self) -> int:
        """The numbers in the largest array that a step of its loops makes, if it has loops."""
        return max(_made_in_loops(self.jaxpr), default=self.largest_array)

    @functools.cached_property
    def advice(self) -> tuple[str, ...]:
        """Its own, on failed observations."""
        return failures.advice_in(equations(self.jaxpr))

    @functools.cached_property
    def operations(self) -> float:
        """A rough count for one call."""
        return _operations(self.jaxpr)

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {equation.primitive.name for equation in equations(self.jaxpr)}

    @functools.cached_property
    def dtypes(self) -> set[str]:
        """Of the arrays that it computes."""
        avals = (var.aval for equation in equations(self.jaxpr) for var in equation.outvars)
        return set(map(str, {getattr(aval, "dtype", None) for aval in avals}))

    @property
    def is_threaded(self) -> bool:
        return bool(self.primitives & THREADED)

    @property
    def scatters(self) -> bool:
        """Whether it writes at an index, which may differ from lane to lane."""
        return any(name.startswith(("scatter", "dynamic_update")) for name in self.primitives)


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _made_in_loops(jaxpr: Any, in_loop: bool = False, in_place: bool = False) -> Iterator[int]:
    """A function with its own rule for `vmap` can update its arrays `in_place`, which is free."""
    for own in jaxpr.eqns:
        name, inner = own.primitive.name, list(jaxprs_in_params(own.params))
        if in_loop and not (in_place and (inner or name.startswith("scatter"))):
            yield from map(_numbers_in, own.outvars)
        flags = in_loop or name in ("scan", "while"), in_place or name == "custom_vmap_call"
        for each in inner:
            yield from _made_in_loops(each, *flags)


def _numbers_in(atom: Any) -> int:
    return max(math.prod(getattr(atom.aval, "shape", ())), 1)


def _operations(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
        size = max(map(_numbers_in, atoms), default=1)
        total += size * (CIPHER_OPERATIONS if name.startswith("random_") else 1)
        turns = USUAL_TURNS if name == "while" else equation.params.get("length", 1)
        total += sum(
            turns * (_operations(inner) + 1) for inner in jaxprs_in_params(equation.params)
        )
    return total
