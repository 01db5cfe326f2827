"""The covariances of an output and of its noise, and the priors of their parameters.

The output is a polynomial trend, a curve along each coordinate, and a rough part. All are pinned to
zero at the centre, and the level is fitted apart. So points near the centre have small variances,
and float32 can tell them apart however large the output is far away.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.spaces.arithmetic import matmul

# In first spreads. Beyond it the noise is taken to change no further.
TILTED_REACH = 3
# The variogram divides by its power, and this near zero it has all but reached its limit.
LEAST_POWER = 1e-3


class Parameters(NamedTuple):
    """All are logarithms. The variances are in units of the output's own spread."""

    length: Array  # at which the rough part turns from smooth to a power law
    decay: Array  # one less that power
    rough: Array
    linear: Array
    bowl: Array  # the squared distance from the centre
    squares: Array  # of each feature
    quadratic: Array
    curves: Array  # a cubic spline of each feature
    cubic: Array
    quartic: Array
    white: Array  # noise of each observation's own
    shared: Array  # noise that common random numbers add to all points alike
    path: Array  # and that which they add to near points alike
    growth: Array  # of those two, with the height above the best point
    misfit: Array  # error in proportion to that height
    outlying: Array  # and in proportion to how far a value lies beyond all the usual ones
    weights: Array  # (features,): of each in a distance
    tilts: Array  # (features,): the slopes of the noise's size

    @classmethod
    def of(cls, vector: jax.Array) -> Self:
        scalars = len(cls._fields) - 2
        return cls(*jnp.unstack(vector[:scalars]), *jnp.split(vector[scalars:], 2))


# The mean and the deviation of each prior. They are wide, and favour low degrees.
PRIORS = Parameters(
    length=(0, 1.2),
    decay=(0.3, 0.7),
    rough=(0, 2),
    linear=(-1, 2),
    bowl=(0, 2),
    squares=(-2, 2.5),
    quadratic=(-2, 2.5),
    curves=(-1, 3),
    cubic=(-5, 3),
    quartic=(-7, 3),
    white=(-3, 3),
    shared=(-3, 3),
    path=(-3, 3),
    growth=(-2, 2),
    misfit=(-4, 2),
    outlying=(-5, 3),
    weights=(0, 0.6),
    tilts=(0, 0.3),
)
# The power of the output's unit in each: most are variances.
POWERS = Parameters(*[2] * len(PRIORS))._replace(
    length=0, decay=0, growth=-2, misfit=0, outlying=0, weights=0, tilts=0
)


def priors(features: int) -> tuple[jax.Array, jax.Array]:
    """As vectors. The tilts together should change the noise no more than one alone."""
    means, deviations = zip(*PRIORS, strict=True)
    deviations = (*deviations[:-1], deviations[-1] / features**0.5)
    return as_vector(means, features), as_vector(deviations, features)


def as_vector(values: tuple, features: int) -> jax.Array:
    return jnp.asarray(np.append(values[:-2], np.repeat(values[-2:], features)), float)


class Pairs(NamedTuple):
    """Two lists of features, and the part of their covariance that no parameter shapes."""

    left: Array
    right: Array
    curves: Array

    @classmethod
    def of(cls, left: jax.Array, right: jax.Array) -> Self:
        """The curves are integrated Brownian motions from the centre, one to each side.

        So one side can be far steeper than the other, as the cost of a shortage is.
        """
        lefts, rights = left.T[:, :, None], right.T[:, None]
        sizes = jnp.abs(lefts), jnp.abs(rights)
        nearer, further = jnp.minimum(*sizes), jnp.maximum(*sizes)
        each = jnp.where(lefts * rights > 0, nearer**2 * (3 * further - nearer) / 2, 0)
        return cls(left, right, each.mean(axis=0))


def signal(own: Parameters, pairs: Pairs) -> tuple[jax.Array, jax.Array]:
    """The covariance of the `pairs`, and that of a rough part of unit size."""
    count = pairs.left.shape[1]
    weights = jnp.exp(own.weights)[None] / count**0.5
    left, right = pairs.left * weights, pairs.right * weights
    inner, lefts, rights = matmul(left, right.T), jnp.sum(left**2, 1), jnp.sum(right**2, 1)
    between = jnp.maximum(lefts[:, None] + rights[None] - 2 * inner, 0)
    rough = _variogram(own, lefts)[:, None] + _variogram(own, rights)[None]
    rough -= _variogram(own, between)

    def terms(features: jax.Array, squared: jax.Array) -> jax.Array:
        bowl = squared[:, None] * jnp.exp(own.bowl / 2)
        squares = features**2 * count**0.5 * jnp.exp(own.squares / 2)
        return jnp.hstack([bowl, squares])

    trend = 0 * inner
    for degree in (own.quartic, own.cubic, own.quadratic, own.linear):
        trend = inner * (jnp.exp(degree) + trend)
    trend += matmul(terms(left, lefts), terms(right, rights).T)
    return trend + jnp.exp(own.curves) * pairs.curves + jnp.exp(own.rough) * rough, rough


def noise(
    own: Parameters,
    features: jax.Array,
    rough: jax.Array,
    heights: jax.Array,
    excesses: jax.Array,
    replications: jax.Array,
    is_shared: jax.Array | None,
) -> jax.Array:
    """The covariance of the noise in means of so many replications.

    Two points' random numbers may be shared. `rough` is what `signal` gives for them.
    """
    tilt = matmul(jnp.clip(features, -TILTED_REACH, TILTED_REACH), own.tilts)
    sizes = jnp.exp(tilt) / jnp.sqrt(replications)
    alone = jnp.exp(own.white) * sizes**2
    alone += jnp.exp(own.misfit) * heights**2 + jnp.exp(own.outlying) * excesses**2
    if is_shared is None:
        return jnp.diag(alone)
    sizes *= jnp.sqrt(1 + jnp.exp(own.growth) * heights**2)
    together = sizes[:, None] * sizes[None] * (jnp.exp(own.shared) + jnp.exp(own.path) * rough)
    return jnp.where(is_shared, together, 0) + jnp.diag(alone)


def _variogram(own: Parameters, squared: jax.Array) -> jax.Array:
    """((1 + r^2)^p - 1) / p: a rational quadratic for p < 0, and a multiquadric at p = 1/2.

    Schlather and Moreva (2017), "A parametric model bridging between bounded and unbounded
    variograms".
    """
    power = 1 - jnp.exp(own.decay)
    power = jnp.where(jnp.abs(power) < LEAST_POWER, LEAST_POWER, power)
    return jnp.expm1(power * jnp.log1p(squared * jnp.exp(-2 * own.length))) / power
