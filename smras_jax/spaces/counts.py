"""The paper's other exponential families, as models for integer variables."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from numpy.typing import ArrayLike

from smras_jax.spaces.arithmetic import matmul
from smras_jax.spaces.discrete import WholeNumbers
from smras_jax.spaces.layouts import broadcast, require

# How near a mean may come to the edge of its range, where log densities are infinite.
EDGE = 1e-4


class _Counts(WholeNumbers):
    """Independent counts above `lower`. theta is their mean, which is also its own best fit."""

    def __init__(
        self, start: ArrayLike | None, lower: ArrayLike, upper: ArrayLike = np.inf
    ) -> None:
        self._layout, given = broadcast(start=start, lower=lower, upper=upper)
        given = {name: part.astype(np.float64) for name, part in given.items()}
        self.lower, self.upper = np.ceil(given["lower"]), np.floor(given["upper"])
        self.start = given.get("start", (self.lower + self.upper) / 2)
        require(
            np.isfinite(self.lower) & (self.lower < self.start) & (self.start < self.upper),
            "start = {} is the first mean. Put it strictly between lower = {} and upper = {}",
            self.start,
            self.lower,
            self.upper,
        )
        self.dimension = len(self.start)

    @abc.abstractmethod
    def _draw(self, mean: jax.Array, key: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _log_mass(self, mean: jax.Array, count: jax.Array) -> jax.Array: ...

    def initial(self) -> jax.Array:
        return jnp.asarray(self.start - self.lower, float)

    def sample(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        return self._draw(theta, key).astype(float) + self.lower

    def log_density(self, theta: jax.Array, point: jax.Array) -> jax.Array:
        return self._log_mass(theta, point - self.lower).sum()

    def fit(self, theta: jax.Array, points: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.clip(matmul(weights, points) - self.lower, EDGE, self.upper - self.lower - EDGE)

    def mode(self, theta: jax.Array) -> jax.Array:
        """The mean, rounded: it is the mean that Theorem 1 takes to the optimum."""
        return jnp.round(theta) + self.lower

    @property
    def _has_start(self) -> bool:
        return True

    def _objection(self, point: np.ndarray) -> str | None:
        is_inside = np.all((self.lower <= point) & (point <= self.upper))
        return None if is_inside else f"numbers from {self.lower} to {self.upper}"


class Poisson(_Counts):
    """Whole numbers from `lower` up, sampled as `lower` plus a Poisson count, with mean `start`."""

    def __init__(self, start: ArrayLike, *, lower: ArrayLike = 0) -> None:
        super().__init__(start, lower)

    def _draw(self, mean: jax.Array, key: jax.Array) -> jax.Array:
        return jax.random.poisson(key, mean)

    def _log_mass(self, mean: jax.Array, count: jax.Array) -> jax.Array:
        return stats.poisson.logpmf(count, mean)

    def spread(self, theta: jax.Array) -> jax.Array:
        return jnp.sqrt(theta)


class Geometric(_Counts):
    """As `Poisson`, with a geometric count: for small values with a long tail."""

    def __init__(self, start: ArrayLike, *, lower: ArrayLike = 0) -> None:
        super().__init__(start, lower)

    def _draw(self, mean: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.floor(jax.random.exponential(key, mean.shape) / jnp.log1p(1 / mean))

    def _log_mass(self, mean: jax.Array, count: jax.Array) -> jax.Array:
        return -count * jnp.log1p(1 / mean) - jnp.log1p(mean)

    def spread(self, theta: jax.Array) -> jax.Array:
        return jnp.sqrt(theta * (1 + theta))


class Binomial(_Counts):
    """Whole numbers from `lower` to `upper`, sampled as `lower` plus a binomial count."""

    def __init__(
        self, start: ArrayLike | None = None, *, lower: ArrayLike = 0, upper: ArrayLike
    ) -> None:
        super().__init__(start, lower, upper)
        require(
            np.isfinite(self.upper), "upper is {}. Pass a finite bound, or use Poisson", self.upper
        )

    def _draw(self, mean: jax.Array, key: jax.Array) -> jax.Array:
        trials = self.upper - self.lower
        return jax.random.binomial(key, trials, mean / trials)

    def _log_mass(self, mean: jax.Array, count: jax.Array) -> jax.Array:
        trials = self.upper - self.lower
        return stats.binom.logpmf(count, trials, mean / trials)

    def spread(self, theta: jax.Array) -> jax.Array:
        return jnp.sqrt(theta * jnp.maximum(1 - theta / (self.upper - self.lower), 0))
