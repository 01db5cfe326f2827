"""Real and integer variables: how a user describes them, and how they are handed back."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.axes import Axis, Logarithmic, Steps
from smras_jax.spaces.base import sides
from smras_jax.spaces.layouts import Layout, broadcast, require
from smras_jax.spaces.normal import INTEGER_LIMIT, WIDE_INTEGER_LIMIT, Normal
from smras_jax.support import checks
from smras_jax.support.pytrees import Aside

# float32 holds every whole number up to the first of these. A search needs some digits to spare.
EXACT_IN_FLOAT32, EASY_IN_FLOAT32 = 2**24, 2**20
# In first spreads from zero. Beyond the first, float32 keeps under five digits of a spread, and
# beyond the second, under three.
FAR_OFFSET, UNRESOLVED_OFFSET = 2**7, 2**13
# A range is so many first spreads wide, and a search soon travels as many.
SPREADS_IN_RANGE = 4
# A whole number that starts within this share of int32's range is kept inside that range.
SMALL_SHARE = 1 / 16
# A user's x may miss a bound or a step by this share, as one that was held in float32 does.
TOLERANCE = 1e-7


class Ordered(Normal):
    """A variable of one or many numbers. `start`, `scale` and the bounds are coordinates."""

    is_whole: ClassVar[bool]

    def __init__(
        self,
        start: Any = None,
        scale: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        step: Any = None,
        log: bool = False,
    ) -> None:
        layout, given = broadcast(start=start, lower=lower, upper=upper, scale=scale, step=step)
        self._lay_out(layout, given, self._axis_for(given, checks.flag("log", log)))

    def _axis_for(self, given: dict[str, np.ndarray], log: bool) -> Axis:
        if log:
            if "step" in given or not {"lower", "upper"} <= set(given):
                raise ValueError("log is True. Pass both lower and upper with it, and no step.")
            low, high = given["lower"], given["upper"]
            return Logarithmic(*((np.ceil(low), np.floor(high)) if self.is_whole else (low, high)))
        first = given.get("start", given.get("lower", np.zeros(1)))
        is_huge = (
            self.is_whole & (first.dtype.kind != "f") & (np.abs(first) > WIDE_INTEGER_LIMIT / 2)
        )
        if "step" not in given and not is_huge.any():
            return Axis()
        step = given.get("step", np.ones(len(first), np.int64))
        if not self.is_whole:
            return Steps(step.astype(np.float64), np.zeros(len(step)))
        require(step % 1 == 0, "step is {}, which has a fraction. Use Real for that", step)
        step = step.astype(np.int64)
        return Steps(step, np.where(is_huge, first, 0).astype(np.int64) // step.clip(1) * step)

    def _lay_out(self, layout: Layout, given: dict[str, np.ndarray], axis: Axis) -> None:
        self._layout, self._axis, self._given = layout, axis, Aside(given)
        size = int(np.prod(layout.shape))
        counts = axis.is_linear and (self.is_whole or isinstance(axis, Steps))
        bounds = [
            given.get(n, np.full(size, far)) for n, far in (("lower", -np.inf), ("upper", np.inf))
        ]
        low, high = map(axis.coordinates, bounds)
        if counts:
            low, high = np.ceil(low), np.floor(high)
        kind = "multiple of step" if "step" in given else "whole " * self.is_whole + "number"
        require(
            (low <= high) & (low < np.inf) & (high > -np.inf),
            f"no {kind} lies between lower = {{}} and upper = {{}}. Put lower at or below upper",
            *(bound.astype(float) for bound in bounds),
        )
        if "start" in given:
            start = given["start"]
            require(np.isfinite(start), "start is {}. Pass finite numbers", start)
            require(
                (bounds[0] <= start) & (start <= bounds[1]),
                "start = {} lies outside the bounds [{}, {}]. Move the start or the bounds",
                *(part.astype(float) for part in (start, *bounds)),
            )
            centre = axis.coordinates(start).clip(low, high)
        else:
            centre = _middle(low, high)
        deviation = _derived_scale(centre, low, high, counts)
        if "scale" in given:
            deviation = axis.lengths(given["scale"])
        require(
            np.isfinite(deviation) & ((deviation > 0) | (low == high)),
            "scale is {}. Pass positive numbers; to fix a variable, give it equal bounds",
            deviation,
        )
        deviation = np.where(low == high, np.maximum(np.abs(low), 1), deviation)
        if counts:
            require(
                np.abs(centre) <= WIDE_INTEGER_LIMIT / 2,
                "start is {}, beyond what floats count exactly. Pass Python integers",
                centre,
            )
            is_small = np.abs(centre) + deviation < SMALL_SHARE * INTEGER_LIMIT
            limit = np.where(is_small, INTEGER_LIMIT, WIDE_INTEGER_LIMIT)
            low, high = (np.where(np.isinf(b), np.sign(b) * limit, b) for b in (low, high))
            low, high = (b.clip(-WIDE_INTEGER_LIMIT, WIDE_INTEGER_LIMIT) for b in (low, high))
        super().__init__(centre, deviation, low, high, (counts,) * size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._layout.shape

    def decode(self, point: jax.Array) -> Any:
        values = self._axis.values(self.snap(point))
        if self.is_whole and not all(self.whole):
            values = jnp.round(values)
        return self._layout.built(values.astype(int if self.is_whole else float))

    def present(self, points: np.ndarray) -> Any:
        return self._layout.built(self._values(points))

    def _values(self, points: np.ndarray) -> np.ndarray:
        # A bound rounded to float32 can lie just inside the true one, and should still be reached.
        exact = points.astype(np.float64)
        with np.errstate(over="ignore"):
            exact = np.where(points <= self.lower.astype(points.dtype), self.lower, exact)
            exact = np.where(points >= self.upper.astype(points.dtype), self.upper, exact)
        values = self._axis.values(self.snap(exact))
        return np.round(values).astype(np.int64) if self.is_whole else values

    def encode(self, x: Any) -> np.ndarray:
        values = self._layout.flat(x)
        point = self._axis.coordinates(values)
        nearest = self._values(point[None])[0]
        kind = "multiple of the step" if "step" in self._given.value else "number"
        require(
            nearest == values if self.is_whole else np.isclose(nearest, values, TOLERANCE, 0),
            f"x = {{}} is not a {'whole ' * self.is_whole}{kind} in [{{}}, {{}}]. Pass one that is",
            values,
            *self._values(np.stack([self.lower, self.upper])),
        )
        return point

    def _encode_anywhere(self, x: Any) -> np.ndarray:
        point = self._axis.coordinates(self._layout.flat(x))
        return point if np.isfinite(point).all() else self.encode(x)

    @property
    def labels(self) -> list[str]:
        return [label + self._axis.note for label in self._layout.labels]

    def _on_bounds(self, points: np.ndarray) -> dict[str, np.ndarray]:
        found = sides(points, self.lower, self.upper, self.scale)
        return dict(zip(self._layout.labels, found, strict=True))

    def _columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._layout.labels, self._values(points).T, strict=True))

    @property
    def _needs_float64(self) -> bool:
        is_free = self.lower < self.upper
        farthest = np.abs(self.start) + SPREADS_IN_RANGE * self.scale
        is_large = np.array(self.whole) & (farthest > EASY_IN_FLOAT32)
        return bool(np.any(is_free & (is_large | (np.abs(self.start) > FAR_OFFSET * self.scale))))

    @property
    def _overflows_int32(self) -> bool:
        return self.is_whole and np.abs(self._values(self.start[None])).max() > INTEGER_LIMIT

    def _unresolved(self, points: np.ndarray) -> list[str]:
        sizes = np.abs(self._values(points)).max(axis=0)
        is_coarse = np.abs(points).max(axis=0) > UNRESOLVED_OFFSET * self.scale
        if all(self.whole):
            is_coarse = np.abs(points).max(axis=0) > EXACT_IN_FLOAT32
        is_coarse &= self.lower < self.upper
        is_coarse |= self.is_whole & (sizes > INTEGER_LIMIT)
        return np.array(self._layout.labels)[is_coarse].tolist()


class Real(Ordered):
    """Real numbers, sampled from a multivariate normal with full covariance.

    Give `start` or finite bounds; the rest is derived.

    Args:
        start: a number, a vector, a matrix or any pytree of those, whose structure `x` has.
        scale: the first standard deviation. Like the bounds and `step`, it is one number or has
            the structure of `start`. pandas objects are matched by their labels.
        step: only its multiples are tried.
        log: search the logarithm, between positive bounds. A `scale` of 1 is then a factor of e.

    >>> Real(lower=[0, 0], upper=[1, 100]).scale
    array([ 0.25, 25.  ])
    """

    is_whole = False


class Integer(Ordered):
    """Ordered whole numbers, bounds included, sampled by rounding a normal. See `Real`."""

    is_whole = True


def _derived_scale(start: Any, lower: Any, upper: Any, counts: bool) -> np.ndarray:
    """A quarter of the range; without one, half the distance to the bound or to zero."""
    anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    distance = np.where(start != anchor, np.abs(start - anchor), np.abs(start))
    scale = np.where(distance > 0, distance / 2, 1)
    scale = np.where(np.isfinite(upper - lower), (upper - lower + counts) / SPREADS_IN_RANGE, scale)
    return np.where(np.isfinite(upper - lower), scale, np.maximum(scale, 2 * counts))


def _middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    require(
        np.isfinite(lower) & np.isfinite(upper),
        "start is missing and the bounds are [{}, {}]. Give start, or finite lower and upper",
        lower,
        upper,
    )
    return lower / 2 + upper / 2
