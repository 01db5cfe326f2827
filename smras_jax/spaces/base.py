"""What the search asks of a space."""

import abc
import inspect
import textwrap
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.support import platforms
from smras_jax.support.pytrees import Aside, Pytree

# Characters of an argument in the text of a space.
LONGEST_SHOWN = 80
# A fit has half the weight at an effective size of this, plus twice the root of the dimension.
HALF_WEIGHT_SIZE = 4
# Noise slows a discrete family by the root of the reliability, but never by more than that of this.
LEAST_RELIABILITY = 0.1
# A value is on a bound if it is within this share of its scale.
ON_A_BOUND = 1e-3
# theta_0 gets one part in this many of the fit's weight, plus two for each dimension.
FIRST_ONE_IN = 4


class Feedback(NamedTuple):
    """What one iteration learnt, for a family that chooses its own smoothing."""

    points: jax.Array  # (size, dimension)
    weights: jax.Array  # of the elite; they sum to one
    rejected: jax.Array  # the same weights, counted from the worst point
    sample_size: jax.Array  # how many of the points are not padding
    reliability: jax.Array  # rank correlation between two observations of the same sample
    narrowing: jax.Array  # from 0 to 1: how freely the noise lets the distribution narrow
    stretch: jax.Array  # log of a factor by which to widen it, when the sample told nothing
    repulsion: jax.Array | float = 0.0  # how much the rejected push, where the elite pull by one
    # Only under shared noise:
    cooling: jax.Array | None = None  # log of a factor by which to narrow
    pull: jax.Array | float = 0.0  # in deviations, of loose coordinates towards the start
    tilt: jax.Array | float = 0.0  # from 0 to 1: how far that noise explains a long step
    stride: jax.Array | float = 1.0  # the share of its step that the mean takes

    @property
    def effective_size(self) -> jax.Array:
        return 1 / jnp.sum(self.weights**2)


class Space(Pytree, abc.ABC):
    """A family of distributions f(., theta) over points.

    A point is a flat float vector of length `dimension`, which `decode` turns into the user's `x`.
    `theta` is any pytree of float arrays. Methods are pure JAX functions of one point or one
    `theta` unless they say otherwise. A subclass needs `dimension` and the abstract methods.
    """

    dimension: int
    _call: Aside  # the text of the call that made it

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        signature = inspect.signature(cls.__init__)
        try:
            given = signature.bind_partial(None, *arguments, **keywords).arguments
        except TypeError as error:
            names = ", ".join(list(signature.parameters)[1:])
            hint = " Give bounds as lower= and upper=." * ("lower" in signature.parameters)
            raise TypeError(f"{cls.__name__}: {error}. It takes {names}.{hint}") from None
        self = super().__new__(cls)
        shown = (f"{name}={_brief(value)}" for name, value in list(given.items())[1:])
        self._call = Aside(f"{cls.__name__}({', '.join(shown)})")
        return self

    def __repr__(self) -> str:
        return self._call.value

    @abc.abstractmethod
    def initial(self) -> Any:
        """The first distribution, theta_0."""

    @abc.abstractmethod
    def sample(self, theta: Any, key: jax.Array) -> jax.Array:
        """Draw one point."""

    @abc.abstractmethod
    def log_density(self, theta: Any, point: jax.Array) -> jax.Array:
        """The log of the density, or mass, with which `sample` draws `point`."""

    @abc.abstractmethod
    def fit(self, theta: Any, points: jax.Array, weights: jax.Array) -> Any:
        """Equation (2): the theta that best explains `points`, given weights that sum to one."""

    @abc.abstractmethod
    def mode(self, theta: Any) -> jax.Array:
        """The point that stands for the distribution."""

    @abc.abstractmethod
    def spread(self, theta: Any) -> jax.Array:
        """How far each coordinate varies; zero once the distribution has collapsed."""

    def smooth(self, new: Any, old: Any, rate: jax.Array) -> Any:
        """rate * new + (1 - rate) * old."""
        import optax  # slow to import, and a self-tuned normal never needs it

        return optax.incremental_update(new, old, rate)

    def adapt(self, theta: Any, feedback: Feedback) -> Any:
        """The next distribution when `smoothing` is unset.

        The fit is a noisy estimate of `dimension` marginals, so it is shrunk towards `theta`. A
        share of theta_0 stays in, so that about one point in two differs from the mode somewhere
        and no value is ever ruled out.
        """
        size = feedback.effective_size
        rate = size / (size + HALF_WEIGHT_SIZE + 2 * np.sqrt(self.dimension))
        rate *= jnp.sqrt(jnp.clip(feedback.reliability, LEAST_RELIABILITY, 1))
        moved = self.smooth(self.fit(theta, feedback.points, feedback.weights), theta, rate)
        return self.smooth(self.initial(), moved, rate / (FIRST_ONE_IN + 2 * self.dimension))

    def about_previous_mean(self, new: Any, old: Any) -> Any:
        """`new` with its covariance, if it has one, measured about the mean of `old`."""
        return new

    def mirror(self, theta: Any, partner: jax.Array, own: jax.Array) -> jax.Array:
        """An antithetic twin of `partner` with the same distribution, or else the `own` draw."""
        return own

    def _orthogonal(self, theta: Any, points: jax.Array) -> jax.Array:
        """Independent draws, turned about the mode so that they differ as much as they can."""
        return points

    @property
    def _has_twins(self) -> bool:
        """Whether `mirror` never needs the `own` draw, which then is not made."""
        return False

    def _moved(self, theta: Any, shift: jax.Array, shrink: jax.Array) -> Any:
        """`theta` with each real coordinate shifted, and its spread multiplied."""
        return theta

    @property
    def _has_start(self) -> bool:
        """Whether the mode of theta_0 is a point that the user gave or implied."""
        return False

    @property
    def _averaged(self) -> np.ndarray:
        """The coordinates that are real, or have so many ordered values that they act so."""
        return self.continuous

    @property
    def _sloped(self) -> np.ndarray:
        """The coordinates that can be moved on their own, along a slope."""
        return self.continuous

    @property
    def _options_left_out(self) -> int:
        """By any one point."""
        return 0

    @property
    def _other_options(self) -> int:
        """Those, if their worth may depend on real variables."""
        return self._options_left_out * bool(self._averaged.any())

    def _pinned(self, theta: Any, point: jax.Array, turn: jax.Array) -> Any:
        """`theta` with all its weight on one of the options that `point` leaves out."""
        return theta

    @property
    def _option_counts(self) -> tuple[int, ...] | None:
        """For each coordinate, its unordered options, or zero if it is ordered between `_bounds`.

        None if the coordinates depend on each other, so that no surrogate can move them.
        """
        return None

    @property
    def _bounds(self) -> tuple[Any, Any]:
        return np.full(self.dimension, -np.inf), np.full(self.dimension, np.inf)

    def _about(self, point: jax.Array, shrink: jax.Array) -> Any:
        """theta_0 with its mode at `point`, and its spreads multiplied.

        A family with no such spreads goes halfway to the point.
        """
        fitted = self.fit(self.initial(), point[None], jnp.ones(1))
        return self.smooth(fitted, self.initial(), jnp.asarray(1 / 2, float))

    def _first_mode_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Of theta_0. They are found on the host, since a Python simulator may need the GPU."""
        with jax.default_device(platforms.host_device()):
            theta = self.initial()
            return np.asarray(self.mode(theta), float), np.asarray(self.spread(theta), float)

    def _on_bounds(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """For each of the `_columns` that has bounds: -1 at its lower one, 1 at its upper, or 0."""
        return {}

    def _onto_near_faces(self, theta: Any, point: jax.Array) -> jax.Array:
        """An average of `theta`'s means, put on any face of the space that it all but touches."""
        return point

    def _kept_on_faces(self, point: jax.Array, moves: jax.Array) -> jax.Array:
        """A model's `moves`, held to any bound that `point` is on and that is no coordinate's."""
        return moves

    def _has_escaped(self, point: jax.Array) -> Any:
        """Whether a whole number with no bound has run most of the way to the largest one."""
        return False

    @property
    def _needs_float64(self) -> bool:
        """Whether a search in float32 would lose digits that a Python simulator can use."""
        return False

    @property
    def _overflows_int32(self) -> bool:
        """At its start."""
        return False

    def _unresolved(self, points: np.ndarray) -> list[str]:
        """The labels of the coordinates that 32 bits hold too coarsely at these points."""
        return []

    def _statistics(self, points: jax.Array) -> jax.Array | None:
        """(kinds, points, statistics): in those of one kind the objective may be linear."""
        return None

    def _neighbours(self, point: jax.Array) -> jax.Array:
        """The points one move away, for a family that has `_statistics`."""
        return point[None][:0]

    def _columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each coordinate in the user's units, by its label. In NumPy."""
        xs = self.present(points)
        values = xs if isinstance(xs, np.ndarray) and xs.size == points.size else points
        return dict(zip(self.labels, values.reshape(points.shape).T, strict=True))

    def _along(self, point: np.ndarray, amounts: np.ndarray) -> dict[str, np.ndarray]:
        """For each of the `_columns`: `point` with that one moved by each of its `amounts`.

        Points outside the space do no harm. In NumPy.
        """
        labels, axes = self._columns(point[None]), np.eye(self.dimension)
        moves = (own[:, None] * axis for own, axis in zip(amounts, axes, strict=True))
        return {
            label: self._shifted(point, move) for label, move in zip(labels, moves, strict=True)
        }

    def _shifted(self, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """`point` after each of the `moves`, which are all along one coordinate."""
        return np.asarray(self.snap(point + moves))

    def correlation(self, theta: Any, count: int) -> jax.Array:
        """The correlations among the first `count` coordinates."""
        return jnp.eye(count)

    def snap(self, points: Any) -> Any:
        """One representative of all the points that decode to the same `x`. Takes leading axes."""
        return points

    def decode(self, point: jax.Array) -> Any:
        """The `x` that a JAX simulator sees."""
        return point

    def present(self, points: np.ndarray) -> Any:
        """The `x` that Python code sees, from NumPy points with one leading axis."""
        return jax.device_get(jax.vmap(self.decode)(jnp.asarray(points, float)))

    def encode(self, x: Any) -> np.ndarray:
        """The point for a user's `x`. Raises `ValueError` if `x` lies outside the space."""
        return as_numbers(x, (self.dimension,))

    def _encode_anywhere(self, x: Any) -> np.ndarray:
        """Also for an `x` beyond the bounds, if the coordinates go on there."""
        return self.encode(x)

    @property
    def continuous(self) -> np.ndarray:
        """Which coordinates are real numbers, whose values may be averaged."""
        return np.zeros(self.dimension, bool)

    @property
    def labels(self) -> list[str]:
        """What follows the variable's name in the name of each coordinate."""
        return [f"[{index}]" for index in range(self.dimension)]


def sides(values: np.ndarray, lower: np.ndarray, upper: np.ndarray, scale: Any) -> np.ndarray:
    """See `Space._on_bounds`. The result has an axis of coordinates first."""
    tolerance = ON_A_BOUND * scale
    return ((values >= upper - tolerance).astype(int) - (values <= lower + tolerance)).T


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | list | tuple) and getattr(value, "shape", None) != ():
        value = value[:LONGEST_SHOWN]  # or a huge one would take long to refuse
    is_array = isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer)
    plain = value.to_dict() if hasattr(value, "iloc") else value.tolist() if is_array else value
    return textwrap.shorten(repr(plain), LONGEST_SHOWN, placeholder=" ...")


def as_numbers(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A user's `x` as a flat, finite float64 vector."""
    array = np.asarray(x)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"x is {x!r}, which is not made of finite numbers. Pass numbers.")
    if array.shape != shape:
        raise ValueError(f"x has shape {array.shape}, but the space has shape {shape}. Match them.")
    return array.astype(np.float64).ravel()
