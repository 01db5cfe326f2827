"""A dict, a list or a tuple of spaces as one space."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.base import Feedback, Space
from smras_jax.spaces.normal import Normal
from smras_jax.spaces.ordered import Ordered
from smras_jax.support import checks, limits


class Mixed(Space):
    """Named variables. theta is a tuple with one entry for each family in `blocks`.

    All `Real`, `Integer` and `Magnitude` variables come first and share one normal, so the search
    learns how they go together. Each other variable is an independent block.
    """

    def __init__(self, variables: Mapping[Any, Space], container: type = dict) -> None:
        """In a `container` that is no dict, the names are the indices."""
        self.container = container
        ordered = {name: part for name, part in variables.items() if isinstance(part, Ordered)}
        others = {name: part for name, part in variables.items() if name not in ordered}
        self.keys = tuple(variables)
        self.names = (*ordered, *others)
        self.variables = (*ordered.values(), *others.values())
        self.dimension = sum(part.dimension for part in self.variables)
        joint = [_joint(list(ordered.values()))] if ordered else []
        self.blocks: tuple[Space, ...] = (*joint, *others.values())

    def initial(self) -> tuple:
        return tuple(block.initial() for block in self.blocks)

    def _each(self, method: str, *columns: Any) -> list:
        """Call `method` of each block on its own item of each column."""
        rows = zip(self.blocks, *columns, strict=True)
        return [getattr(block, method)(*items) for block, *items in rows]

    def _same(self, value: Any) -> list:
        return [value] * len(self.blocks)

    def sample(self, theta: tuple, key: jax.Array) -> jax.Array:
        return jnp.concatenate(self._each("sample", theta, jax.random.split(key, len(theta))))

    def mirror(self, theta: tuple, partner: jax.Array, own: jax.Array) -> jax.Array:
        parts = _split(partner, self.blocks), _split(own, self.blocks)
        return jnp.concatenate(self._each("mirror", theta, *parts))

    def _orthogonal(self, theta: tuple, points: jax.Array) -> jax.Array:
        return jnp.hstack(self._each("_orthogonal", theta, _split(points, self.blocks)))

    @property
    def _has_twins(self) -> bool:
        return all(block._has_twins for block in self.blocks)

    def log_density(self, theta: tuple, point: jax.Array) -> jax.Array:
        return jnp.stack(self._each("log_density", theta, _split(point, self.blocks))).sum()

    def fit(self, theta: tuple, points: jax.Array, weights: jax.Array) -> tuple:
        return tuple(self._each("fit", theta, _split(points, self.blocks), self._same(weights)))

    def about_previous_mean(self, new: tuple, old: tuple) -> tuple:
        return tuple(self._each("about_previous_mean", new, old))

    def smooth(self, new: tuple, old: tuple, rate: jax.Array) -> tuple:
        return tuple(self._each("smooth", new, old, self._same(rate)))

    def adapt(self, theta: tuple, feedback: Feedback) -> tuple:
        parts = [feedback._replace(points=part) for part in _split(feedback.points, self.blocks)]
        return tuple(self._each("adapt", theta, parts))

    def _moved(self, theta: tuple, shift: jax.Array, shrink: jax.Array) -> tuple:
        parts = _split(shift, self.blocks), _split(shrink, self.blocks)
        return tuple(self._each("_moved", theta, *parts))

    @property
    def _sloped(self) -> np.ndarray:
        return np.concatenate([block._sloped for block in self.blocks])

    @property
    def _option_counts(self) -> tuple[int, ...] | None:
        parts = [block._option_counts for block in self.blocks]
        return None if None in parts else sum(filter(None, parts), ())

    @property
    def _bounds(self) -> tuple[Any, Any]:
        lower, upper = zip(*(block._bounds for block in self.blocks), strict=True)
        return np.concatenate(lower, dtype=float), np.concatenate(upper, dtype=float)

    def _about(self, point: jax.Array, shrink: jax.Array) -> tuple:
        return tuple(self._each("_about", _split(point, self.blocks), _split(shrink, self.blocks)))

    @property
    def _options_left_out(self) -> int:
        return sum(block._options_left_out for block in self.blocks)

    def _pinned(self, theta: tuple, point: jax.Array, turn: jax.Array) -> tuple:
        before = itertools.accumulate((block._options_left_out for block in self.blocks), initial=0)
        turns = [turn - own for own in before][:-1]
        return tuple(self._each("_pinned", theta, _split(point, self.blocks), turns))

    def mode(self, theta: tuple) -> jax.Array:
        return jnp.concatenate(self._each("mode", theta))

    def spread(self, theta: tuple) -> jax.Array:
        return jnp.concatenate(self._each("spread", theta))

    def correlation(self, theta: tuple, count: int) -> jax.Array:
        first = min(count, self.blocks[0].dimension)
        return jnp.eye(count).at[:first, :first].set(self.blocks[0].correlation(theta[0], first))

    def snap(self, points: Any) -> Any:
        xp = np if isinstance(points, np.ndarray) else jnp
        return xp.concatenate(self._each("snap", _split(points, self.blocks)), axis=-1)

    def __repr__(self) -> str:
        variables = dict(zip(self.names, self.variables, strict=True))
        return repr(self._contained({name: variables[name] for name in self.keys}))

    def decode(self, point: jax.Array) -> Any:
        return self._contained(self._named("decode", point))

    def present(self, points: np.ndarray) -> Any:
        return self._contained(self._named("present", points))

    def _contained(self, values: dict) -> Any:
        if self.container is dict:
            return values
        return getattr(self.container, "_make", self.container)(values.values())

    def _label(self, name: Any) -> str:
        if self.container is dict:
            return f".{name}"
        fields = getattr(self.container, "_fields", None)
        return f".{fields[name]}" if fields else f"[{name}]"

    def _onto_near_faces(self, theta: tuple, point: jax.Array) -> jax.Array:
        return jnp.concatenate(self._each("_onto_near_faces", theta, _split(point, self.blocks)))

    def _kept_on_faces(self, point: jax.Array, moves: jax.Array) -> jax.Array:
        parts = _split(point, self.blocks), _split(moves, self.blocks)
        return jnp.hstack(self._each("_kept_on_faces", *parts))

    def _has_escaped(self, point: jax.Array) -> Any:
        return jnp.array(self._each("_has_escaped", _split(point, self.blocks))).any()

    @property
    def _needs_float64(self) -> bool:
        return any(variable._needs_float64 for variable in self.variables)

    @property
    def _overflows_int32(self) -> bool:
        return any(variable._overflows_int32 for variable in self.variables)

    def _unresolved(self, points: np.ndarray) -> list[str]:
        named = self._named("_unresolved", points).items()
        return [self._label(name) + label for name, own in named for label in own]

    def _columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self._by_label("_columns", points)

    def _on_bounds(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self._by_label("_on_bounds", points)

    def _by_label(self, method: str, points: np.ndarray) -> dict[str, np.ndarray]:
        named = self._named(method, points).items()
        return {
            self._label(name) + label: column
            for name, own in named
            for label, column in own.items()
        }

    def _along(self, point: np.ndarray, amounts: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for name in self.keys:
            variable, places = self.part(name, np.arange(self.dimension))
            for label, own in variable._along(point[places], amounts[places]).items():
                moved = found[self._label(name) + label] = np.tile(point, (len(own), 1))
                moved[:, places] = own
        return found

    def part(self, name: Any, points: Any) -> tuple[Space, Any]:
        """One variable, and its columns of `points`."""
        if name not in self.names:
            raise ValueError(f"variable is {name!r}. Pass one of {list(self.keys)}.")
        index = self.names.index(name)
        return self.variables[index], _split(points, self.variables)[index]

    def _named(self, method: str, points: Any) -> dict:
        parts = zip(self.names, self.variables, _split(points, self.variables), strict=True)
        values = {name: getattr(variable, method)(part) for name, variable, part in parts}
        return {name: values[name] for name in self.keys}

    def encode(self, x: Any) -> np.ndarray:
        return self._encoded("encode", x)

    def _encode_anywhere(self, x: Any) -> np.ndarray:
        return self._encoded("_encode_anywhere", x)

    def _encoded(self, method: str, x: Any) -> np.ndarray:
        if self.container is not dict:
            if not isinstance(x, list | tuple | np.ndarray) or len(x) != len(self.keys):
                raise ValueError(f"x is {x!r}. Pass a list of {len(self.keys)} values.")
            x = dict(enumerate(x))
        elif hasattr(x, "iloc"):  # a row of a pandas table
            x = x.to_dict()
        if not isinstance(x, Mapping) or set(x) != set(self.keys):
            raise ValueError(f"x is {x!r}. Pass a dict with exactly the keys {list(self.keys)}.")
        parts = []
        for name, variable in zip(self.names, self.variables, strict=True):
            try:
                parts.append(getattr(variable, method)(x[name]))
            except ValueError as error:
                raise ValueError(f"In x[{name!r}]: {error}") from None
        return np.concatenate(parts)

    @property
    def continuous(self) -> np.ndarray:
        return np.concatenate([block.continuous for block in self.blocks])

    @property
    def _averaged(self) -> np.ndarray:
        return np.concatenate([block._averaged for block in self.blocks])

    @property
    def _has_start(self) -> bool:
        return all(block._has_start for block in self.blocks)

    @property
    def labels(self) -> list[str]:
        parts = zip(self.names, self.variables, strict=True)
        return [self._label(name) + label for name, variable in parts for label in variable.labels]


def as_space(space: Any, name: str = "space") -> Space:
    """A user's space, or dict, list or tuple of spaces, as a `Space`."""
    if isinstance(space, Mapping | list | tuple):
        checks.at_most(name, space, limits.DIMENSION, "Use fewer variables.")
    if isinstance(space, Mapping) and space and all(isinstance(key, str) for key in space):
        space = Mixed({key: as_space(part, f"{name}[{key!r}]") for key, part in space.items()})
    elif isinstance(space, list | tuple) and space:
        parts = {index: as_space(part, f"{name}[{index}]") for index, part in enumerate(space)}
        space = Mixed(parts, type(space))
    if not isinstance(space, Space):
        raise TypeError(
            f"{name} is {space!r}, which is not a space. Pass Real, Integer, Choice, Simplex, "
            "Allocation, Permutation, or a dict or a list of those."
        )
    if space.dimension > limits.DIMENSION:
        raise ValueError(
            f"{name} has {space.dimension:,} dimensions. Use at most {limits.DIMENSION:,}."
        )
    return space


def _joint(variables: list[Ordered]) -> Normal:
    start, scale, lower, upper = (
        np.concatenate([getattr(variable, name) for variable in variables])
        for name in ("start", "scale", "lower", "upper")
    )
    return Normal(start, scale, lower, upper, sum((variable.whole for variable in variables), ()))


def _split(points: Any, spaces: tuple[Space, ...]) -> list:
    ends = np.cumsum([space.dimension for space in spaces]).tolist()
    return [points[..., begin:end] for begin, end in zip([0, *ends], ends, strict=False)]
