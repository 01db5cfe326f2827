"""Real and integer variables: how a user describes them, and how they are handed back."""

from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from smras_jax import limits
from smras_jax.spaces.base import as_numbers
from smras_jax.spaces.normal import Normal

# The largest float32 that fits an int32.
INTEGER_LIMIT = 2**31 - 128


class Ordered(Normal):
    """A scalar or vector variable with optional bounds."""

    is_whole: ClassVar[bool]

    def __init__(
        self,
        start: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.shape, given = broadcast(start=start, scale=scale, lower=lower, upper=upper)
        size = int(np.prod(self.shape))
        low = given.get("lower", np.full(size, -np.inf))
        high = given.get("upper", np.full(size, np.inf))
        if self.is_whole:
            low, high = np.ceil(low), np.floor(high)
        require(
            (low <= high) & (low < np.inf) & (high > -np.inf),
            "no {} lies between lower = {} and upper = {}. Put lower at or below upper",
            ["whole number" if self.is_whole else "number"] * size,
            given.get("lower", low),
            given.get("upper", high),
        )
        centre = given["start"] if "start" in given else _middle(low, high)
        require(np.isfinite(centre), "start is {}. Pass finite numbers", centre)
        require(
            (low <= centre) & (centre <= high),
            "start = {} lies outside the bounds [{}, {}]. Move the start or the bounds",
            centre,
            low,
            high,
        )
        deviation = given["scale"] if "scale" in given else self._derived_scale(centre, low, high)
        require(
            np.isfinite(deviation) & ((deviation > 0) | (low == high)),
            "scale is {}. Pass positive numbers; to fix a variable, give it equal bounds",
            deviation,
        )
        deviation = np.where(low == high, np.maximum(np.abs(low), 1), deviation)
        if self.is_whole:
            require(
                np.abs(centre) <= INTEGER_LIMIT,
                "start is {}, beyond 32-bit integers. Count in larger units",
                centre,
            )
            low, high = np.maximum(low, -INTEGER_LIMIT), np.minimum(high, INTEGER_LIMIT)
        super().__init__(centre, deviation, low, high, (self.is_whole,) * size)

    def _derived_scale(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A quarter of the range; without one, half the distance to the bound or to zero."""
        anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        distance = np.where(start != anchor, np.abs(start - anchor), np.abs(start))
        scale = np.where(distance > 0, distance / 2, 1)
        scale = np.where(np.isfinite(upper - lower), (upper - lower + self.is_whole) / 4, scale)
        return np.where(np.isfinite(upper - lower), scale, np.maximum(scale, 2 * self.is_whole))

    def decode(self, point: jax.Array) -> jax.Array:
        return self.snap(point).astype(int if self.is_whole else float).reshape(self.shape)

    def present(self, points: np.ndarray) -> np.ndarray:
        # A bound rounded to float32 can lie just inside the true one, and should still be reached.
        exact = points.astype(np.float64)
        with np.errstate(over="ignore"):
            exact = np.where(points <= self.lower.astype(points.dtype), self.lower, exact)
            exact = np.where(points >= self.upper.astype(points.dtype), self.upper, exact)
        return self.snap(exact).astype(int if self.is_whole else float).reshape(-1, *self.shape)

    def encode(self, x: Any) -> np.ndarray:
        point = as_numbers(x, self.shape)
        inside = np.isclose(self.snap(point), point, rtol=0 if self.is_whole else 1e-7, atol=0)
        require(
            inside,
            f"x = {{}} is not a {'whole ' * self.is_whole}number in [{{}}, {{}}]. Pass one that is",
            point,
            self.lower,
            self.upper,
        )
        return point

    @property
    def labels(self) -> list[str]:
        return super().labels if self.shape else [""]


class Real(Ordered):
    """A real scalar or vector, sampled from a multivariate normal with full covariance.

    Give `start` or finite bounds; the rest is derived. `scale` is the first standard deviation.

    >>> Real(lower=[0, 0], upper=[1, 100]).scale
    array([ 0.25, 25.  ])
    """

    is_whole = False


class Integer(Ordered):
    """Ordered whole numbers, bounds included, sampled by rounding a normal. See `Real`."""

    is_whole = True


def broadcast(**arguments: ArrayLike | None) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """The common shape of the arguments that are given, and each as a flat float64 vector."""
    arrays = {name: np.asarray(value) for name, value in arguments.items() if value is not None}
    for name, array in arrays.items():
        if array.ndim > 1 or not 1 <= array.size <= limits.DIMENSION:
            raise ValueError(
                f"{name} has shape {array.shape}. Pass a scalar, or a flat list of 1 to "
                f"{limits.DIMENSION:,} numbers, and reshape inside the simulator."
            )
        if array.dtype.kind not in "iuf" or np.isnan(array).any():
            raise ValueError(
                f"{name} is {arguments[name]!r}, which is not made of numbers. Pass numbers; "
                "a missing bound is -inf or inf."
            )
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        listed = " but ".join(f"{name} has length {length}" for name, length in lengths.items())
        raise ValueError(f"{listed}. Give them the same length, or pass a scalar.")
    shape = tuple(set(lengths.values()))
    return shape, {
        name: np.broadcast_to(array, shape).astype(np.float64).ravel()
        for name, array in arrays.items()
    }


def require(holds: np.ndarray, message: str, *values: Any) -> None:
    """Raise `message`, filled in with the values at the first coordinate that fails."""
    if not holds.all():
        index = int(np.argmin(holds))
        place = f"At index {index}, " if len(holds) > 1 else ""
        raise ValueError(place + message.format(*(value[index] for value in values)) + ".")


def _middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    require(
        np.isfinite(lower) & np.isfinite(upper),
        "start is missing and the bounds are [{}, {}]. Give start, or finite lower and upper",
        lower,
        upper,
    )
    return lower / 2 + upper / 2
