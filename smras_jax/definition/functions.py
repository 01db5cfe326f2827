"""Statistics that are functions of the outputs' expected values."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.outputs import Shapes
from smras_jax.definition.signatures import digest, signature
from smras_jax.definition.statistics import Statistic
from smras_jax.support import checks, compiling, platforms
from smras_jax.support.counts import next_power_of_two

# Stands for what a function reads, until a Python simulator has shown its outputs.
UNSEEN = "?"
# A file knows a function by its values at random means of these sizes, to so many digits.
PROBED_SIZES, PROBED_DIGITS = (0.1, 1, 10, 100), 5


class Expansion(NamedTuple):
    """About some means, along some deviations from them: the first three terms of Taylor's series.

    Each has an axis of the function's elements, and then the deviations' own last axis.
    """

    value: Any
    slope: Any
    curve: Any


class Function(Statistic):
    """Any smooth function of expected values: a variance, a Sharpe ratio, a distance from targets.

    `f(means)` gets a dict with the expected value of each output, and is written in `jax.numpy`.
    It returns a number, or for a limit, a vector too.

    >>> Function(lambda means: means["square"] - means["gain"] ** 2, "variance") <= 4
    Function(variance) <= 4.0
    """

    def __init__(self, f: Callable[[dict[str, Any]], Any], name: str | None = None) -> None:
        checks.function("f", f, "from a dict of expected values to a number")
        own = getattr(f, "__name__", "f")
        self.f, self.name = f, str(name or ("f" if own == "<lambda>" else own))

    @property
    def names(self) -> tuple[str | None, ...]:
        return (UNSEEN,)

    def reading(self, shapes: Shapes) -> "Reading":
        """Of outputs of these shapes."""
        if UNSEEN in dict(shapes):
            return _Unread(UNSEEN, (), [])
        return _Traced(self, shapes)

    def __repr__(self) -> str:
        return f"Function({self.name})"


@dataclasses.dataclass(frozen=True, repr=False)
class Ratio(Function):
    """E[numerator] / E[denominator], such as a fill rate. It is not the mean of the ratios."""

    numerator: str
    denominator: str

    @property
    def names(self) -> tuple[str | None, ...]:
        return self.numerator, self.denominator

    def reading(self, shapes: Shapes) -> "Reading":
        return _Quotient()

    __repr__ = Statistic.__repr__


class StoredFunction(Function):
    """What a file holds of one: enough to show a result, and to recognise it."""

    def __init__(self, name: str, shape: list[int], probes: list[str]) -> None:
        self.name, self.shape, self.probes = name, tuple(shape), probes

    def reading(self, shapes: Shapes) -> "Reading":
        return _Unread(shapes[0][0], self.shape, self.probes)


class Reading:
    """A function of outputs whose shapes are known. Two are equal if they compute the same.

    Attributes:
        names: of the outputs that it reads.
        shape: of its value; None if it goes element by element.
    """

    names: tuple[str | None, ...] | None = None
    shape: tuple[int, ...] | None = None
    _signature: Hashable = None

    def expanded(self, means: list, deviations: list) -> Expansion:
        """Each of those has an axis of its output's elements, and one of cells."""
        raise NotImplementedError

    def probes(self) -> list[str]:
        return []

    def __hash__(self) -> int:
        return hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._signature == other._signature  # type: ignore[attr-defined]


class _Unread(Reading):
    def __init__(self, name: str | None, shape: tuple[int, ...], probes: list[str]) -> None:
        self.names, self.shape, self._probes = (name,), shape, probes

    def probes(self) -> list[str]:
        return self._probes

    def expanded(self, means: list, deviations: list) -> Expansion:
        return Expansion(means[0], deviations[0], 0 * deviations[0])


class _Quotient(Reading):
    """With no curve, which would blow up where a small sample's denominator is near zero."""

    def expanded(self, means: list, deviations: list) -> Expansion:
        below = means[1].__array_namespace__().where(means[1] != 0, means[1], np.nan)
        ratio = means[0] / below
        return Expansion(ratio, (deviations[0] - ratio * deviations[1]) / below, 0 * ratio)


class _Means(Mapping):
    """Notes which outputs are read."""

    def __init__(self, function: Function, values: dict[str, Any], shapes: Shapes) -> None:
        self._function, self._values, self._shapes = function, values, shapes
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise ValueError(
                f"{self._function} reads the unknown output {name!r}. The outputs are: "
                f"{outputs.describe(self._shapes)}. Return a dict, and name one of its keys."
            )
        self.read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@jax.tree_util.register_static
class _Traced(Reading):
    def __init__(self, function: Function, shapes: Shapes) -> None:
        self._function, self._shapes, read = function, shapes, set[str]()

        def noted(values: dict[str, Any]) -> jax.Array:
            means = _Means(function, values, shapes)
            value = self._called(means)
            read.update(means.read)
            return value

        examples = {name: np.ones(shape, np.float32) for name, shape in shapes if name is not None}
        try:
            traced = jax.make_jaxpr(noted)(examples)
        except jax.errors.JAXTypeError as error:
            cause = str(error).splitlines()[0]
            raise TypeError(f"{function} cannot be traced ({cause}). Use jax.numpy.") from error
        self.names, self.shape = tuple(sorted(read)), traced.out_avals[0].shape
        if not read or len(self.shape) > 1:
            found = f"returns shape {self.shape}" if read else "reads no output"
            raise ValueError(f"{function} {found}. Make one number or a vector of some means.")
        self._signature = shapes, signature(traced.jaxpr), tuple(map(digest, traced.consts))

    def _value(self, means: list) -> jax.Array:
        values = {name: jnp.zeros(shape) for name, shape in self._shapes if name is not None}
        for name, own in zip(self.names or (), means, strict=True):
            values[name] = own.reshape(values[name].shape)  # type: ignore[index]
        return jnp.ravel(self._called(values))

    def _called(self, means: Any) -> jax.Array:
        """A `jit` inside would refuse `_Means`, and keep constants of another precision."""
        with jax.disable_jit():
            return jnp.asarray(self._function.f(means), float)

    def _expanded(self, means: list, deviations: list) -> Expansion:
        def along(means: list, deviations: list) -> Expansion:
            def first(at: list) -> tuple:
                return jax.jvp(self._value, (at,), (deviations,))

            (value, slope), (_, second) = jax.jvp(first, (means,), (deviations,))
            # At a corner, such as the root of a variance of zero, only the value means anything.
            slope, curve = (jnp.where(jnp.isfinite(own), own, 0) for own in (slope, second / 2))
            return Expansion(value, slope, curve)

        return jax.vmap(along, 1, 1)(means, deviations)

    def expanded(self, means: list, deviations: list) -> Expansion:
        if not isinstance(means[0], np.ndarray):
            return self._expanded(means, deviations)
        # The cells are padded to a power of two, so that few sizes are compiled.
        count = means[0].shape[1]
        padding = (0, 0), (0, next_power_of_two(count) - count)
        padded = jax.tree.map(lambda own: np.pad(own.astype(float), padding), (means, deviations))
        with jax.enable_x64(True), jax.default_device(platforms.host_device()):
            found = _on_the_host(self)(self, *padded)
        return Expansion(*(np.asarray(own)[:, :count] for own in found))

    def probes(self) -> list[str]:
        rng, shapes = np.random.default_rng(0), dict(self._shapes)
        sizes = (np.prod(shapes[name], dtype=int) for name in self.names or ())
        means = [rng.random((size, len(PROBED_SIZES))) * PROBED_SIZES for size in sizes]
        return [f"{own:.{PROBED_DIGITS}g}" for own in self.expanded(means, means).value.ravel()]


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _on_the_host(reading: _Traced) -> Callable:
    """It takes the reading again, since the closure of an earlier, equal one may have changed."""
    return compiling.jitted(_Traced._expanded, platforms.CPU, compiling.Effort.NONE)
