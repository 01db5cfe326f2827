"""How a variable's values map to the coordinates that are searched. Methods take NumPy or JAX."""

from typing import Any

import numpy as np

from smras_jax.spaces.layouts import require
from smras_jax.support.pytrees import Pytree

# A quotient this near a whole number is one: 0.3 / 0.1 is not quite 3.
NEARLY = 1e-9
# Of a float64. A multiple of 0.1 is shown to so many digits, and so as 0.3.
DIGITS = 15


class Axis(Pytree):
    """The values are the coordinates."""

    note = ""  # for the name of a coordinate in the history
    is_linear = True

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.float64)

    def lengths(self, lengths: np.ndarray) -> np.ndarray:
        return lengths.astype(np.float64)

    def values(self, coordinates: Any) -> Any:
        return coordinates


class Steps(Axis):
    """A coordinate counts steps from an `origin`, which is whole and keeps all its digits."""

    def __init__(self, step: np.ndarray, origin: np.ndarray) -> None:
        require(np.isfinite(step) & (step > 0), "step is {}. Pass a positive number", step)
        self.step, self.origin = step, origin
        self.note = " (in steps)"

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        counts = (values - self.origin) / self.step
        is_whole = np.isclose(counts, np.round(counts), rtol=10.0**-DIGITS, atol=NEARLY)
        return np.where(is_whole, np.round(counts), counts)

    def lengths(self, lengths: np.ndarray) -> np.ndarray:
        return lengths / self.step

    def values(self, coordinates: Any) -> Any:
        step, origin = (_like(part, coordinates) for part in (self.step, self.origin))
        if step.dtype.kind == "i":
            return origin + step * coordinates.astype(step.dtype)
        values = step * coordinates
        if isinstance(values, np.ndarray):
            return np.char.mod(f"%.{DIGITS}g", values).astype(np.float64)
        return values


class Logarithmic(Axis):
    note, is_linear = " (log scale)", False

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        require(
            (lower > 0) & np.isfinite(upper),
            "log is True, and the bounds are [{}, {}]. Pass a positive lower and a finite upper",
            lower,
            upper,
        )
        require(lower <= upper, "no value lies between {} and {}. Widen the bounds", lower, upper)
        self.lower, self.upper = lower.astype(np.float64), upper.astype(np.float64)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(values > 0, np.log(values.astype(np.float64)), -np.inf)

    def values(self, coordinates: Any) -> Any:
        """The bounds are met exactly, which exp(log(bound)) is not."""
        xp = coordinates.__array_namespace__()
        lower, upper = (_like(bound, coordinates) for bound in (self.lower, self.upper))
        values = xp.where(coordinates <= xp.log(lower), lower, xp.exp(coordinates))
        return xp.clip(xp.where(coordinates >= xp.log(upper), upper, values), lower, upper)


class Sinh(Axis):
    """Linear near `lower`, and logarithmic from a few `unit`s above it."""

    note, is_linear = Logarithmic.note, False

    def __init__(self, lower: np.ndarray, upper: np.ndarray, unit: np.ndarray) -> None:
        self.lower, self.upper, self.unit = lower, upper, unit

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh((values - self.lower) / self.unit)

    def values(self, coordinates: Any) -> Any:
        xp = coordinates.__array_namespace__()
        lower, upper, unit = (_like(v, coordinates) for v in (self.lower, self.upper, self.unit))
        return xp.minimum(lower + unit * xp.sinh(coordinates), upper)


def _like(vector: Any, array: Any) -> Any:
    return array.__array_namespace__().asarray(vector)[(None,) * (array.ndim - 1)]
