"""One of several unordered values."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.arithmetic import frequencies, pick, safe_log
from smras_jax.spaces.base import Space
from smras_jax.support import limits

# Options in a table of sensitivities.
MOST_COMPARED = 30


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
        count = len(options) if isinstance(options, range) else len(options := tuple(options))
        if not 1 <= count <= limits.OPTIONS:
            raise ValueError(f"options has {count:,} values. Pass 1 to {limits.OPTIONS:,}.")
        self._options = _Options(tuple(options))
        self._table = _as_table(self.options)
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

    def _about(self, point: jax.Array, shrink: jax.Array) -> jax.Array:
        chosen = jax.nn.one_hot(point[0].astype(np.int32), len(self.options), dtype=point.dtype)
        return (self.initial() + chosen) / 2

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
        if self._table is not None and len({type(option) for option in self.options}) == 1:
            return self._table[indices]
        return np.fromiter((self.options[index] for index in indices), object, len(indices))

    def encode(self, x: Any) -> np.ndarray:
        for index, option in enumerate(self.options):
            is_array = isinstance(option, np.ndarray | jax.Array) or isinstance(x, np.ndarray)
            if option is x or (np.array_equal(option, x) if is_array else option == x):
                return np.array([float(index)])
        raise ValueError(f"x is {x!r}, which is not an option. Pass one of {self.options!r}.")

    @property
    def labels(self) -> list[str]:
        return [""]


def _as_table(options: tuple) -> np.ndarray | None:
    try:
        table = np.array(options)
    except ValueError:  # arrays of different shapes
        return None
    return table if table.dtype.kind in "biuf" else None
