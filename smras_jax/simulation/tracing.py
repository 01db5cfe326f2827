"""Trace a user's JAX function, check it, and recognise one that was compiled before."""

import functools
import hashlib
import math
import random
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from smras_jax import outputs
from smras_jax.goal import CONFIDENCE, Terms, terms_of
from smras_jax.problem import Problem
from smras_jax.randomness import fast_keys

NOT_TRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
CIPHER_OPERATIONS = 80
# A guess, for a loop of no fixed length: a sampler takes a few turns, and a queue thousands.
USUAL_TURNS = 256
# On a CPU these share a batch out among XLA's threads and wait, so several calls at once can hang.
THREADED = {
    "cholesky", "eig", "eigh", "fft", "geqrf", "hessenberg", "lu", "qr", "schur", "svd",
    "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip
USE_PYTHON = "Write it with jax.numpy, jax.random and jax.lax, or use Problem.from_python."


class Program:
    """A traced function. Two are equal if they compute the same, whatever objects they came from.

    So a rebuilt problem finds its compiled kernel, and a simulator that reads a global variable
    that has since changed does not find a stale one.
    """

    def __init__(self, closed: Any) -> None:
        self.jaxpr = closed.jaxpr
        self.signature = _signature(self.jaxpr)
        self._hash = hash(self.signature)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature

    def __call__(self, inputs: tuple[list, list], *arguments: Any) -> jax.Array:
        constants, leaves = inputs
        return fast_keys.evaluate(self.jaxpr, constants, [*leaves, *arguments])[0]

    @property
    def columns(self) -> int:
        """How many numbers it gives."""
        return math.prod(self.jaxpr.outvars[0].aval.shape)

    @functools.cached_property
    def largest_array(self) -> int:
        """The most numbers in any array that the function itself computes."""
        results = (var.aval for equation in equations(self.jaxpr) for var in equation.outvars)
        return max((math.prod(getattr(aval, "shape", ())) for aval in results), default=1)

    @functools.cached_property
    def operations(self) -> float:
        """A rough count for one call."""
        return _operations(self.jaxpr)

    @functools.cached_property
    def is_threaded(self) -> bool:
        return any(equation.primitive.name in THREADED for equation in equations(self.jaxpr))


def trace_simulator(
    problem: Problem, confidence: float = CONFIDENCE
) -> tuple[Program, tuple[list, list], Terms | None]:
    """A function of (key, point), its other inputs, and the problem's terms.

    With no terms it gives the score, higher being better, and otherwise the row of the outputs.
    """
    found = []

    def observe(space: Any, extra: tuple, key: jax.Array, point: jax.Array) -> jax.Array:
        value = problem.simulate(key, space.decode(point), *extra)
        shapes, parts = outputs.flattened(value, "simulate returned", jnp)
        found.append(shapes)
        outputs.require_same(found[0], shapes, "simulate returned")
        if (terms := terms_of(problem._goal, shapes)) is None:
            value = jnp.asarray(value).astype(float)
            return value if problem.maximize else -value
        return terms.failing_together(jnp.concatenate(parts))

    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    traced = _trace("simulate", observe, problem.space, problem._extra_arguments, key)
    return *traced, terms_of(problem._goal, found[0], confidence)


def trace_constraints(problem: Problem) -> tuple[Program, tuple[list, list]]:
    """The total violation as a function of a point; and its other inputs."""

    def violation(space: Any, extra: tuple, point: jax.Array) -> jax.Array:
        assert problem.constraints is not None
        return total_violation(problem.constraints(space.decode(point)), jnp)

    return _trace("constraints", violation, problem.space, ())


def total_violation(values: Any, xp: Any) -> Any:
    """The sum of the positive parts of what `constraints` returned. NaN counts as broken."""
    parts = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(values)]
    if not parts or any(part.dtype.kind not in "iuf" for part in parts):
        raise ValueError(
            f"constraints returned {values!r}, not numbers. Return numbers that are <= 0 where x "
            "is allowed: for a <= b, return a - b."
        )
    joined = xp.concatenate([part.astype(float) for part in parts])
    return xp.sum(xp.clip(xp.where(xp.isnan(joined), 1e30, joined), 0, 1e30))


def _trace(
    name: str, function: Callable, space: Any, extra: tuple, *key: Any
) -> tuple[Program, tuple[list, list]]:
    leaves, structure = jax.tree.flatten((space, extra))
    try:
        leaves = jax.device_put(leaves)
    except TypeError as error:
        raise TypeError(
            "args holds something other than numbers and arrays, so JAX cannot trace it. Close "
            "over that value in simulate, or use Problem.from_python."
        ) from error
    point = jax.ShapeDtypeStruct((space.dimension,), jnp.result_type(float))

    def trace_afresh() -> Any:
        def flat(leaves: list, *rest: Any) -> jax.Array:
            return function(*jax.tree.unflatten(structure, leaves), *rest)

        return jax.make_jaxpr(flat)(leaves, *key, point)

    before = _global_random_state()
    try:
        first, second = trace_afresh(), trace_afresh()
    except (TypeError, AttributeError, IndexError) as error:
        if not isinstance(error, NOT_TRACEABLE) and not _blames_a_tracer(error):
            raise
        cause = str(error).splitlines()[0]
        raise TypeError(f"{name} cannot be traced by JAX ({cause}). {USE_PYTHON}") from error
    if _global_random_state() != before or _numbers(first) != _numbers(second):
        raise ValueError(
            f"{name} draws from NumPy's or Python's generator, or changes from call to call. JAX "
            f"traces it once, which would freeze that noise. {USE_PYTHON}"
        )
    return Program(first), (list(first.consts), leaves)


def _blames_a_tracer(error: Exception) -> bool:
    return any(word in str(error) for word in ("Tracer", "key<fry>", "PRNGKey", "SeedSequence"))


def _global_random_state() -> tuple:
    state = np.random.get_state(legacy=False)["state"]  # type: ignore[call-overload]
    return random.getstate(), _digest(state.get("key", 0)), state.get("pos")


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _numbers(closed: Any) -> list:
    """The digest of every number that tracing baked in."""
    found = [_digest(constant) for constant in getattr(closed, "consts", ())]
    jaxpr = getattr(closed, "jaxpr", closed)
    for node in (*jaxpr.eqns, None):
        atoms = jaxpr.outvars if node is None else node.invars
        found += [_digest(atom.val) for atom in atoms if isinstance(atom, Literal)]
        for inner in jaxprs_in_params({} if node is None else node.params):
            found += _numbers(inner)
    return found


def _signature(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def describe(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _digest(atom.val)
        return numbers.setdefault(atom, len(numbers)), atom.aval

    inputs = tuple(map(describe, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            equation.primitive,
            tuple(map(describe, [*equation.invars, *equation.outvars])),
            tuple(_parameter(equation, *item) for item in sorted(equation.params.items())),
        )
        for equation in jaxpr.eqns
    )
    return inputs, steps, tuple(map(describe, jaxpr.outvars))


def _parameter(equation: Any, name: str, value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        constants = tuple(map(_digest, getattr(value, "consts", ())))
        return _signature(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(_parameter(equation, name, item) for item in value)
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return None  # rules for derivatives, which a kernel never takes
    return value if isinstance(value, Hashable) else object()


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _operations(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
        size = max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=1)
        total += size * (CIPHER_OPERATIONS if name.startswith("random_") else 1)
        turns = USUAL_TURNS if name == "while" else equation.params.get("length", 1)
        total += sum(
            turns * (_operations(inner) + 1) for inner in jaxprs_in_params(equation.params)
        )
    return total
