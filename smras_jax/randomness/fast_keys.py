"""Run a traced function with each key held as two separate words.

The random numbers are bit for bit those of `jax.random`. But JAX stores a key's words side by
side, which stops XLA from vectorising over replications, and rolls the cipher into a loop. An
operation that has no rule here gets real keys back, so every sampler works.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from smras_jax.randomness import rewrites
from smras_jax.randomness.barriers import stored, stored_together
from smras_jax.randomness.streams import as_key
from smras_jax.randomness.threefry import threefry
from smras_jax.support import platforms

ZERO = np.uint32(0)
# On a CPU, up to so many numbers are drawn in a loop.
LONGEST_LOOP = 256
# These only move elements about, so they act on each word as they would on the keys.
PICKING = {"dynamic_slice", "reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack"}
JOINING = {"broadcast_in_dim", "concatenate", "dynamic_update_slice", "select_n", "stack"}


class Words(NamedTuple):
    """An array of Threefry keys."""

    high: jax.Array
    low: jax.Array


class Children(NamedTuple):
    """The keys split from one, before the cipher: the parent's words, and the number of each.

    Picking one costs nothing in this form. Picking from the enciphered array makes XLA repeat the
    cipher for each pick, which doubles the compile time with each link of a chain of splits.
    """

    high: jax.Array
    low: jax.Array
    number: jax.Array


def evaluate(jaxpr: Any, constants: Sequence, arguments: Sequence) -> list:
    """Evaluate `jaxpr`. Its Threefry keys, in and out, are `Words`."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, map(_as_words, [*constants, *arguments]), strict=True))

    def read(atom: Any) -> Any:
        return _as_words(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        name, outputs = equation.primitive.name, None
        if name not in PICKING:
            inputs = list(map(_enciphered, inputs))
        has_keys = any(isinstance(value, Words | Children) for value in inputs)
        if has_keys or rewrites.applies_within(equation):
            rule = _each_word if name in PICKING | JOINING else RULES.get(name)
            rule = rule if has_keys else rule or rewrites.rule_for(equation)
            outputs = rule and rule(equation, inputs)
        if outputs is None:
            outputs = [_as_words(value) for value in _bind(equation, map(as_keys, inputs))]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [_enciphered(read(atom)) for atom in jaxpr.outvars]


def call(function: Callable, *arguments: Any) -> jax.Array:
    """`function(*arguments)`, which is one array, with its random numbers drawn in this way."""
    closed = jax.make_jaxpr(function)(*arguments)
    with contextlib.suppress(Exception):
        return _call(closed, *map(_as_words, jax.tree.leaves(arguments)))[0]
    return function(*arguments)


def _call(closed: Any, *arguments: Any) -> list:
    return evaluate(closed.jaxpr, closed.consts, arguments)


def _bind(equation: Any, inputs: Any) -> list:
    parameters = equation.primitive.get_bind_params(equation.params)
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*inputs, **parameters)
    return outputs if equation.primitive.multiple_results else [outputs]


def _as_words(value: Any) -> Any:
    if str(getattr(value, "dtype", None)) != "key<fry>":
        return value
    data = jax.random.key_data(value)
    return Words(data[..., 0], data[..., 1])


def as_keys(value: Any) -> Any:
    return as_key(jnp.stack(value, axis=-1)) if isinstance(value, Words) else value


def _enciphered(value: Any) -> Any:
    if not isinstance(value, Children):
        return value
    return Words(*threefry(value.high, value.low, ZERO, value.number))


def _each_word(equation: Any, inputs: list) -> list:
    first, *rest = inputs
    if isinstance(first, Children):
        return [first._replace(number=part) for part in _bind(equation, [first.number, *rest])]
    high, low = (
        _bind(equation, [value[word] if isinstance(value, Words) else value for value in inputs])
        for word in range(2)
    )
    return list(map(Words, high, low))


def _counters(equation: Any) -> jax.Array | None:
    """JAX splits, and draws, by enciphering 0, 1, 2, ... in the shape asked for."""
    shape = equation.params["shape"]
    is_plain = jax.threefry_partitionable.value and equation.params.get("num_streams", 1) == 1
    if not is_plain or math.prod(shape) >= 2**32:
        return None
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def _encipher(key: Words, numbers: jax.Array) -> Words:
    high, low = (word.reshape(word.shape + (1,) * numbers.ndim) for word in key)
    return Words(*threefry(high, low, ZERO, numbers))


def _split(equation: Any, inputs: list) -> list | None:
    if (numbers := _counters(equation)) is None:
        return None
    key = Words(*stored_together(*inputs[0]))
    return [_encipher(key, numbers) if key.high.ndim else Children(key.high, key.low, numbers)]


def _bits(equation: Any, inputs: list) -> list | None:
    key, numbers, dtype = inputs[0], _counters(equation), equation.outvars[0].aval.dtype
    if numbers is None:
        return None

    def draw(numbers: jax.Array) -> jax.Array:
        high, low = _encipher(key, numbers)
        if dtype == np.uint64:
            return high.astype(dtype) << np.uint64(32) | low.astype(dtype)
        return (high ^ low).astype(dtype)

    is_short = key.high.ndim == 0 and 1 < numbers.size <= LONGEST_LOOP
    if is_short and platforms.current().loops_are_cheap:
        # Under `vmap` a loop puts the replications last in memory, where they vectorise.
        key = Words(*stored_together(*key))
        return [jax.lax.map(draw, numbers.ravel()).reshape(numbers.shape)]
    # Fused into one kernel, many ciphers are too long for LLVM to vectorise or compile quickly.
    return [stored(draw(numbers))]


def _fold_in(equation: Any, inputs: list) -> list:
    key, data = inputs
    return [Words(*threefry(*stored_together(*key), ZERO, jnp.asarray(data).astype(np.uint32)))]


def _scan(equation: Any, inputs: list) -> list:
    parameters, body = equation.params, equation.params["jaxpr"]

    # JAX versions name the three groups differently; a scanned value is one with an extra axis.
    def unscanned(outer: list, inner: list) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

    carried = unscanned(equation.outvars, body.out_avals)
    fixed = unscanned(equation.invars, body.in_avals) - carried

    def step(carry: list, scanned: list) -> tuple[list, list]:
        outputs = _call(body, *inputs[:fixed], *carry, *scanned)
        return outputs[:carried], outputs[carried:]

    options = {name: parameters[name] for name in ("length", "reverse")}
    options["unroll"] = rewrites.unrolling(equation)
    carry, stacked = jax.lax.scan(
        step, inputs[fixed : fixed + carried], inputs[fixed + carried :], **options
    )
    return [*carry, *stacked]


def _while(equation: Any, inputs: list) -> list:
    parameters = equation.params
    first = parameters["cond_nconsts"]
    second = first + parameters["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: _call(parameters["cond_jaxpr"], *inputs[:first], *carry)[0],
        lambda carry: _call(parameters["body_jaxpr"], *inputs[first:second], *carry),
        inputs[second:],
    )


def _cond(equation: Any, inputs: list) -> list | None:
    """Under `vmap` every branch runs anyway, but JAX first copies each operand for each lane."""
    is_rewritten = rewrites.applies_within(equation)
    if not is_rewritten or equation.effects or equation.params.get("branches_platforms"):
        return None
    index, *operands = inputs
    branches = [_call(branch, *operands) for branch in equation.params["branches"]]
    return jax.tree.map(functools.partial(jax.lax.select_n, index), *branches)


RULES: dict[str, Callable[[Any, list], list | None]] = {
    "random_bits": _bits,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "jit": lambda equation, inputs: _call(equation.params["jaxpr"], *inputs),
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
