"""Trace a user's JAX function, and check it."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from smras_jax.definition import outputs
from smras_jax.definition.goal import CONFIDENCE, Terms, terms_of
from smras_jax.definition.problem import Problem
from smras_jax.definition.signatures import digest
from smras_jax.simulation.arguments import Arguments
from smras_jax.simulation.job import global_states
from smras_jax.simulation.program import Program
from smras_jax.support.counts import require_held

NOT_TRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
CALLBACKS = {"pure_callback", "io_callback"}
USE_PYTHON = "Write it with jax.numpy, jax.random and jax.lax, or use Problem.from_python."
# A violation counts for at most this, so that a sum of them stays finite in float32.
MOST_VIOLATION = 1e30


def trace_simulator(
    problem: Problem, confidence: float = CONFIDENCE, each: list | None = None
) -> tuple[Program, tuple[list, list], Terms | None]:
    """A function of (key, point), its other inputs, and the problem's terms.

    With no terms it gives the score, higher being better, and otherwise the row of the outputs.
    A sweep passes the `args` of `each` scenario.
    """
    found = []

    def observe(space: Any, args: Any, key: jax.Array, point: jax.Array) -> jax.Array:
        extra = () if args is None else (args,)
        value = problem.simulate(key, space.decode(point), *extra)
        shapes, parts = outputs.flattened(value, "simulate returned", jnp)
        found.append(shapes)
        outputs.require_same(found[0], shapes, "simulate returned")
        if (terms := terms_of(problem._goal, shapes)) is None:
            value = jnp.asarray(value).astype(float).reshape(())
            return value if problem.maximize else -value
        return terms.as_observed(jnp.concatenate(parts))

    if problem.space._overflows_int32 and not jax.enable_x64.value:
        raise ValueError(
            "space starts beyond 32-bit integers, which are what a JAX simulator gets. Turn on "
            "jax_enable_x64, or count in larger units."
        )
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    traced = _trace("simulate", observe, problem.space, each or [problem.args], key)
    return *traced, terms_of(problem._goal, found[0], confidence)


def trace_constraints(problem: Problem) -> tuple[Program, tuple[list, list]]:
    """The total violation as a function of a point; and its other inputs."""

    def violation(space: Any, args: None, point: jax.Array) -> jax.Array:
        assert problem.constraints is not None
        return total_violation(problem.constraints(space.decode(point)), jnp)

    return _trace("constraints", violation, problem.space, [None])


def total_violation(values: Any, xp: Any) -> Any:
    """The sum of the positive parts of what `constraints` returned. NaN counts as broken."""
    parts = [xp.ravel(xp.asarray(outputs.unmasked(leaf))) for leaf in jax.tree.leaves(values)]
    if not parts or any(part.dtype.kind not in "iuf" for part in parts):
        raise ValueError(
            f"constraints returned {values!r}, not numbers. Return numbers that are <= 0 where x "
            "is allowed: for a <= b, return a - b."
        )
    joined = xp.concatenate([part.astype(float) for part in parts])
    return xp.sum(xp.clip(xp.where(xp.isnan(joined), MOST_VIOLATION, joined), 0, MOST_VIOLATION))


def _trace(
    name: str, function: Callable, space: Any, each: list, *key: Any
) -> tuple[Program, tuple[list, list]]:
    try:
        return _traced(name, function, space, Arguments.of(each, fixes_integers=False), *key)
    except Exception:
        if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(each[0])):
            raise
    # Those may be shapes, lengths or flags.
    return _traced(name, function, space, Arguments.of(each, fixes_integers=True), *key)


def _traced(
    name: str, function: Callable, space: Any, arguments: Arguments, *key: Any
) -> tuple[Program, tuple[list, list]]:
    own, structure = jax.tree.flatten(space)
    for leaf in own:
        require_held("The space", leaf)
    leaves, varies = jax.device_put(own) + arguments.traced, (False,) * len(own) + arguments.varies
    examples = [
        jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) if has_axis else leaf
        for leaf, has_axis in zip(leaves, varies, strict=True)
    ]
    point = jax.ShapeDtypeStruct((space.dimension,), jnp.result_type(float))

    def trace_afresh() -> Any:
        def flat(leaves: list, *rest: Any) -> jax.Array:
            space = jax.tree.unflatten(structure, leaves[: len(own)])
            return function(space, arguments.rebuilt(leaves[len(own) :]), *rest)

        return jax.make_jaxpr(flat)(examples, *key, point)

    before = global_states()
    try:
        first, second = trace_afresh(), trace_afresh()
    except (TypeError, AttributeError, IndexError) as error:
        if not isinstance(error, NOT_TRACEABLE) and not _blames_a_tracer(error):
            raise
        cause = str(error).splitlines()[0]
        raise TypeError(f"{name} cannot be traced by JAX ({cause}). {USE_PYTHON}") from error
    program = Program(first, varies)
    _require_supported(name, program, [*first.consts, *leaves])
    if global_states() != before or _differ(first, second):
        remedy = USE_PYTHON if name == "simulate" else "A limit on noise goes into subject_to."
        raise ValueError(
            f"{name} draws from NumPy's or Python's generator, or changes from call to call. JAX "
            f"traces it once, which would freeze that noise. {remedy}"
        )
    if program.primitives & CALLBACKS:
        warnings.warn(
            f"{name} calls back into Python. Idle lanes call it too, so there will be far more "
            "calls than the budget. Problem.from_python makes only those that it counts.",
            stacklevel=2,
        )
    return program, (list(first.consts), leaves)


def _require_supported(name: str, program: Program, inputs: list) -> None:
    if any(isinstance(value, jax.Ref) for value in inputs):
        raise ValueError(
            f"{name} uses a Ref that was made outside it, which observations in parallel cannot "
            "share. Pass its value, ref[...], in args."
        )
    if "check" in program.primitives:
        raise ValueError(
            f"{name} has a checkify.check, which JAX compiles only inside checkify.checkify. Wrap "
            "it so, or return NaN where the check would fail."
        )
    if not jax.enable_x64.value and program.dtypes & {"float64", "int64", "uint64", "complex128"}:
        raise ValueError(
            f"{name} turns on x64 inside itself, which does not survive vmap. Put `with "
            "jax.enable_x64(True):` around the whole call, or turn on jax_enable_x64."
        )


def _differ(first: Any, second: Any) -> bool:
    """In numbers that reach the result. checkify numbers its checks anew in each trace."""
    if _baked_in(first) == _baked_in(second):
        return False
    return _baked_in(_pruned(first)) != _baked_in(_pruned(second))


def _pruned(closed: Any) -> Any:
    try:
        from jax.interpreters.partial_eval import dce_jaxpr

        def flat(*arguments: Any) -> list:
            return jax.core.eval_jaxpr(closed.jaxpr, *arguments)

        opened = jax.make_jaxpr(flat)(closed.consts, *closed.in_avals)
        pruned, is_used = dce_jaxpr(opened.jaxpr, [True])
    except Exception:
        return closed
    used = [value for value, counts in zip(closed.consts, is_used, strict=False) if counts]
    return types.SimpleNamespace(jaxpr=pruned, consts=used)


def _blames_a_tracer(error: Exception) -> bool:
    return any(word in str(error) for word in ("Tracer", "key<fry>", "PRNGKey", "SeedSequence"))


def _baked_in(closed: Any) -> list:
    """The digest of every number that tracing baked in."""
    found = [digest(constant) for constant in getattr(closed, "consts", ())]
    jaxpr = getattr(closed, "jaxpr", closed)
    for node in (*jaxpr.eqns, None):
        atoms = jaxpr.outvars if node is None else node.invars
        found += [digest(atom.val) for atom in atoms if isinstance(atom, Literal)]
        for inner in jaxprs_in_params({} if node is None else node.params):
            found += _baked_in(inner)
    return found
