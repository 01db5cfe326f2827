"""The multivariate normal family, behind every real and integer variable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces import normal_rates, normal_remedies
from smras_jax.spaces.arithmetic import matmul, row_norms
from smras_jax.spaces.base import Feedback, Space
from smras_jax.spaces.triangular import one_at_a_time, whiten

# An integer with this first spread has some sixty values in reach, too many to compare one by one.
WIDE_SCALE = 16
# They stand for a missing bound on a whole number: the largest float32 that fits an int32, and the
# end of what float64 counts exactly.
INTEGER_LIMIT, WIDE_INTEGER_LIMIT = 2**31 - 128, 2**53
# In each whole coordinate, so many points of a sample are kept off the likeliest value. But no more
# than one in d are, nor more than one in the second number.
STRAY_POINTS, MOST_STRAY_ONE_IN = 4, 3


class Moments(NamedTuple):
    """theta of a normal. The covariance is kept as a factor, which needs half the digits."""

    mean: jax.Array
    factor: jax.Array  # lower triangular, with a positive diagonal
    paths: jax.Array  # running sums of the recent steps, for `adapt`

    @property
    def covariance(self) -> jax.Array:
        return matmul(self.factor, jnp.swapaxes(self.factor, -1, -2))


class Normal(Space):
    """A normal over unbounded points, which `snap` clips to the box and rounds where `whole`.

    The search runs on the unbounded points, so its weights divide by the density that they really
    have, and a bound is hit with positive probability.
    """

    def __init__(
        self,
        start: np.ndarray,
        scale: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        whole: tuple[bool, ...],
    ) -> None:
        self.start, self.scale, self.lower, self.upper = start, scale, lower, upper
        self.whole = whole
        self.dimension = len(whole)
        self._is_wide = tuple((np.array(whole) & (scale >= WIDE_SCALE)).tolist())

    def initial(self) -> Moments:
        mean, scale = jnp.asarray(self.start, float), jnp.asarray(self.scale, float)
        return Moments(mean, jnp.diag(scale), jnp.zeros((2, self.dimension)))

    def sample(self, theta: Moments, key: jax.Array) -> jax.Array:
        return theta.mean + matmul(theta.factor, jax.random.normal(key, (self.dimension,)))

    def mirror(self, theta: Moments, partner: jax.Array, own: jax.Array) -> jax.Array:
        return theta.mean - (partner - theta.mean)

    def _orthogonal(self, theta: Moments, points: jax.Array) -> jax.Array:
        return normal_remedies.orthogonal(theta.mean, theta.factor, points)

    @property
    def _has_twins(self) -> bool:
        return type(self).mirror is Normal.mirror

    def log_density(self, theta: Moments, point: jax.Array) -> jax.Array:
        white = whiten(theta.factor, point - theta.mean)
        distance = jnp.nan_to_num(jnp.sum(white**2), nan=jnp.inf, posinf=jnp.inf)
        volume = jnp.sum(jnp.log(jnp.diag(theta.factor)))
        return -0.5 * (distance + self.dimension * float(np.log(2 * np.pi))) - volume

    def fit(self, theta: Moments, points: jax.Array, weights: jax.Array) -> Moments:
        mean = theta.mean + matmul(weights, points - theta.mean[None])
        rows = jnp.sqrt(weights)[:, None] * (points - mean[None])
        return self._with_rows(theta._replace(mean=mean), rows)

    def about_previous_mean(self, new: Moments, old: Moments) -> Moments:
        return self._with_rows(new, jnp.vstack([new.factor.T, new.mean - old.mean]))

    def smooth(self, new: Moments, old: Moments, rate: jax.Array) -> Moments:
        mean = super().smooth(new.mean, old.mean, rate)
        rows = jnp.vstack([jnp.sqrt(rate) * new.factor.T, jnp.sqrt(1 - rate) * old.factor.T])
        return self._with_rows(old._replace(mean=mean), rows)

    def adapt(self, theta: Moments, feedback: Feedback) -> Moments:
        points = self._near_the_box(theta.factor, feedback.points)
        mean, factor, paths = normal_rates.advance(*theta, feedback._replace(points=points))
        mean, factor = self._closer_to_the_bounds(mean, factor, feedback)
        if feedback.cooling is not None:
            rise = matmul(feedback.weights - feedback.rejected, points - theta.mean[None])
            slope = whiten(theta.factor, rise)
            factor = normal_remedies.evened(factor, self.scale, slope, feedback.tilt)
            factor *= jnp.exp(-feedback.cooling)
            away = normal_remedies.towards_start(self.start - mean, factor, self.scale)
            mean += feedback.pull * away
        return self._resolvable(
            Moments(mean, self._with_margins(factor, feedback.sample_size), paths)
        )

    def _near_the_box(self, factor: jax.Array, points: jax.Array) -> jax.Array:
        overhang = np.where(self.whole, 0, 1)
        return points + moves_towards_box(factor, points, self.lower, self.upper, overhang)

    def _closer_to_the_bounds(
        self, mean: jax.Array, factor: jax.Array, feedback: Feedback
    ) -> tuple[jax.Array, jax.Array]:
        """Where the mean is past a bound and the points on that bound win, shrink towards it.

        Those points are all alike, so they cannot show that the best lie near the bound, and the
        others would go on overshooting an optimum just inside it. The lead is a correlation, whose
        square is the share of the order that it explains. Like any variance, the spread learns at
        a rate of one over the dimension. By chance it widens as often as it narrows.
        """
        bound = jnp.clip(mean, self.lower, self.upper)
        is_past = jnp.sign(mean - bound)[None] * (feedback.points - bound[None]) > 0
        lead = matmul(feedback.weights - feedback.rejected, is_past.astype(float))
        shrink = jnp.exp(-lead * jnp.abs(lead) / self.dimension)
        return bound + shrink * (mean - bound), factor * shrink[:, None]

    def _with_margins(self, factor: jax.Array, count: jax.Array) -> jax.Array:
        """Keep some of each sample off the likeliest whole number.

        A coordinate whose every draw rounds to one value gets no feedback, and would stay there
        however wrong it became as the others moved.
        """
        deviation = row_norms(factor)
        # No use in a spread beyond the box, least of all where its bounds are equal.
        width = jnp.where(self.upper > self.lower, self.upper - self.lower, self.scale)
        wanted = jnp.minimum(deviation, width)
        if any(self.whole):
            one_in = jnp.maximum(count / STRAY_POINTS, max(self.dimension, MOST_STRAY_ONE_IN))
            deviations = -jax.scipy.special.ndtri(0.5 / one_in)
            wanted = jnp.maximum(wanted, jnp.where(np.array(self.whole), 0.5 / deviations, 0))
        return factor * (wanted / deviation)[:, None]

    def _moved(self, theta: Moments, shift: jax.Array, shrink: jax.Array) -> Moments:
        return theta._replace(mean=theta.mean + shift, factor=theta.factor * shrink[:, None])

    def _with_rows(self, theta: Moments, rows: jax.Array) -> Moments:
        """`theta` with the covariance rows' @ rows, factored without forming that product."""
        rows = jnp.pad(rows, ((0, max(self.dimension - len(rows), 0)), (0, 0)))
        factor = one_at_a_time(lambda rows: jnp.linalg.qr(rows, mode="r"))(rows).T
        factor *= jnp.where(jnp.diag(factor) < 0, -1, 1).astype(factor.dtype)[None]
        return self._resolvable(theta._replace(factor=factor))

    def _resolvable(self, theta: Moments) -> Moments:
        """Lift the diagonal to what floats can resolve: the covariance stays positive definite."""
        precision = jnp.finfo(theta.mean.dtype)
        size = jnp.abs(theta.mean) + row_norms(theta.factor) + precision.eps**2 * self.scale
        diagonal = jnp.maximum(jnp.diag(theta.factor), precision.eps * size + precision.tiny)
        return theta._replace(factor=jnp.tril(theta.factor, -1) + jnp.diag(diagonal))

    def mode(self, theta: Moments) -> jax.Array:
        return theta.mean

    def spread(self, theta: Moments) -> jax.Array:
        return jnp.where(self.upper > self.lower, row_norms(theta.factor), 0)

    def correlation(self, theta: Moments, count: int) -> jax.Array:
        rows = theta.factor[:count] / row_norms(theta.factor[:count])[:, None]
        return matmul(rows, rows.T)

    def snap(self, points: Any) -> Any:
        xp = np if isinstance(points, np.ndarray) else jnp
        last_axis = (None,) * (points.ndim - 1)
        if any(self.whole):
            points = xp.where(np.array(self.whole)[last_axis], xp.round(points), points)
        return xp.minimum(xp.maximum(points, self.lower[last_axis]), self.upper[last_axis])

    @property
    def continuous(self) -> np.ndarray:
        return ~np.array(self.whole)

    @property
    def _averaged(self) -> np.ndarray:
        return self.continuous | np.array(self._is_wide)

    @property
    def _sloped(self) -> np.ndarray:
        return np.ones(self.dimension, bool)

    @property
    def _option_counts(self) -> tuple[int, ...]:
        return (0,) * self.dimension

    @property
    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _about(self, point: jax.Array, shrink: jax.Array) -> Moments:
        return self._resolvable(self._moved(self.initial(), 0 * point, shrink)._replace(mean=point))

    def _has_escaped(self, point: jax.Array) -> Any:
        if not any(self.whole):
            return False
        bound = jnp.abs(jnp.where(point > 0, self.upper, self.lower))
        is_missing = (bound == float(INTEGER_LIMIT)) | (bound == float(WIDE_INTEGER_LIMIT))
        return jnp.any(np.array(self.whole) & is_missing & (jnp.abs(point) > bound / 2))

    @property
    def _has_start(self) -> bool:
        return True


def moves_towards_box(
    factor: jax.Array, points: jax.Array, lower: Any, upper: Any, overhang: Any
) -> jax.Array:
    """Points far past a bound are no better than those an `overhang` of deviations past it.

    Left where they are, they would pass for a slope, and the spread would grow until it hid all
    that lies inside. They come back along the covariance: clipping would move them across a
    narrow valley, which passes for a slope too.
    """
    deviation = row_norms(factor)
    overhang = jnp.asarray(overhang, float) * deviation
    clipped = jnp.clip(points, (lower - overhang)[None], (upper + overhang)[None])
    excess = (points - clipped) / deviation[None]
    excess /= (largest := jnp.maximum(jnp.abs(excess).max(axis=1, keepdims=True), 1))
    white = matmul(excess, factor / deviation[:, None])
    # Where correlated coordinates all stray, the move for one serves the others.
    own, joint = (jnp.sum(part**2, axis=1, keepdims=True) for part in (excess, white))
    return -largest * jnp.where(joint > own, own / joint, 1) * matmul(white, factor.T)
