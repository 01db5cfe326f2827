"""One of several unordered values."""

import itertools
from collections.abc import Iterable, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.arithmetic import frequencies, pick, safe_log
from smras_jax.spaces.base import Space
from smras_jax.support import limits

# Options in a table of sensitivities.
MOST_COMPARED = 30
ARRAYS = np.generic, np.ndarray, jax.Array


class _Options:
    """Carries any Python objects through `jit`, which needs only their number."""

    def __init__(self, values: tuple) -> None:
        self.values = values

    def __hash__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Options) and len(self.values) == len(other.values)


class Choice(Space):
    """One of `options`. theta holds their probabilities, and a point holds an index.

    A JAX simulator needs options that are numbers, or arrays of one shape. A Python simulator
    takes any objects, and gets the object itself.
    """

    def __init__(self, options: Iterable[Any]) -> None:
        if isinstance(options, str | bytes | set | frozenset) or not isinstance(options, Iterable):
            raise TypeError(
                f"options is {options!r}, which has no fixed list of values. Pass a list or tuple."
            )
        count = len(options) if isinstance(options, Sized) else None
        options = tuple(itertools.islice(options, limits.OPTIONS + 1))
        if not 1 <= len(options) <= limits.OPTIONS:
            found = f"over {limits.OPTIONS:,}" if options and count is None else f"{count or 0:,}"
            raise ValueError(f"options has {found} values. Pass 1 to {limits.OPTIONS:,}.")
        self._options = _Options(options)
        self._table = _as_table(self.options)
        # Whether the table's rows are the options, and not merely equal to them as a tuple's are.
        kinds = {(type(option), getattr(option, "dtype", None)) for option in options}
        is_plain = type(options[0]) in (bool, int, float) or isinstance(options[0], ARRAYS)
        self._is_as_tabled = len(kinds) == 1 and is_plain
        self.dimension = 1

    @property
    def options(self) -> tuple:
        return self._options.values

    def initial(self) -> jax.Array:
        return jnp.full(len(self.options), 1 / len(self.options), float)

    def sample(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        return pick(safe_log(theta), jax.random.uniform(key))[None].astype(float)

    def log_density(self, theta: jax.Array, point: jax.Array) -> jax.Array:
        return safe_log(theta)[point[0].astype(int)]

    def fit(self, theta: jax.Array, points: jax.Array, weights: jax.Array) -> jax.Array:
        return frequencies(points, weights, len(self.options))[0]

    def mode(self, theta: jax.Array) -> jax.Array:
        return jnp.argmax(theta)[None].astype(float)

    def spread(self, theta: jax.Array) -> jax.Array:
        """The probability of any option but the likeliest."""
        return (theta.sum() - theta.max())[None]

    @property
    def _option_counts(self) -> tuple[int, ...]:
        return (len(self.options),)

    def _columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {"": self.present(points)}

    def _along(self, point: np.ndarray, amounts: np.ndarray) -> dict[str, np.ndarray]:
        nearest = np.argsort(np.abs(np.arange(len(self.options)) - point), kind="stable")
        return {"": np.sort(nearest[:MOST_COMPARED])[:, None].astype(float)}

    def decode(self, point: jax.Array) -> jax.Array:
        if self._table is None:
            raise ValueError(
                "A Choice has options that are not numbers, and a JAX simulator takes only arrays. "
                f"Use Choice(range({len(self.options)})) and index with it, or Problem.from_python."
            )
        return jnp.asarray(self._table)[point[0].astype(int)]

    def present(self, points: np.ndarray) -> np.ndarray:
        indices = points[:, 0].astype(int)
        if self._table is not None and self._is_as_tabled:
            return self._table[indices]
        return np.fromiter((self.options[index] for index in indices), object, len(indices))

    def encode(self, x: Any) -> np.ndarray:
        """Of equal options, as 1 and True are, the one of the same type."""
        equal = [index for index, option in enumerate(self.options) if _are_equal(option, x)]
        if equal:
            kind = type(x.item() if isinstance(x, np.generic) else x)
            return np.array([min(equal, key=lambda i: type(self.options[i]) is not kind)], float)
        raise ValueError(f"x is {x!r}, which is not an option. Pass one of {self.options!r}.")

    @property
    def _options_left_out(self) -> int:
        return len(self.options) - 1

    def _pinned(self, theta: jax.Array, point: jax.Array, turn: jax.Array) -> jax.Array:
        count = len(self.options)
        option = (point[0].astype(np.int32) + 1 + turn) % count
        return jnp.where((turn >= 0) & (turn < count - 1), jax.nn.one_hot(option, count), theta)

    @property
    def labels(self) -> list[str]:
        return [""]


def _are_equal(option: Any, x: Any) -> bool:
    is_array = any(isinstance(own, np.ndarray | jax.Array) for own in (option, x))
    return option is x or bool(np.array_equal(option, x) if is_array else option == x)


def _as_table(options: tuple) -> np.ndarray | None:
    try:
        table = np.array(options)
    except ValueError:  # arrays of different shapes
        return None
    return table if table.dtype.kind in "biuf" else None
