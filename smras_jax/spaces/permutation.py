"""Orderings."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from smras_jax import checks, limits
from smras_jax.spaces.base import frequencies, matmul, pick, safe_log
from smras_jax.spaces.discrete import WholeNumbers


class Permutation(WholeNumbers):
    """An ordering of 0..n-1, drawn place by place from the items that are left.

    Good orderings share places (assignments, schedules) or neighbours (tours), and the family is
    not told which. theta[0, place, item] and theta[1, previous item, item] hold both frequencies,
    and an item's odds are their geometric mean.
    """

    def __init__(self, n: int) -> None:
        self.dimension = checks.whole_number("n", n, at_least=1, at_most=limits.PERMUTATION)
        self.shape = (self.dimension,)

    def initial(self) -> jax.Array:
        return jnp.full((2, self.dimension, self.dimension), 1 / self.dimension, float)

    def sample(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        return self._walk(theta, pick, jax.random.uniform(key, self.shape))[0]

    def mode(self, theta: jax.Array) -> jax.Array:
        """The likeliest item at each place in turn."""
        return self._walk(theta, lambda odds, _: jnp.argmax(odds), jnp.zeros(self.shape))[0]

    def log_density(self, theta: jax.Array, point: jax.Array) -> jax.Array:
        return self._walk(theta, lambda _, item: item.astype(int), point)[1]

    def fit(self, theta: jax.Array, points: jax.Array, weights: jax.Array) -> jax.Array:
        # Closing the ordering into a ring gives every item a successor.
        rows = jnp.arange(len(points))[:, None]
        successors = points.at[rows, points.astype(int)].set(jnp.roll(points, -1, axis=1))
        return jnp.stack(
            [frequencies(part, weights, self.dimension) for part in (points, successors)]
        )

    def spread(self, theta: jax.Array) -> jax.Array:
        """For each place, the probability of any item but the likeliest."""
        return matmul(theta[0], jnp.ones(self.dimension)) - theta[0].max(axis=1)

    def _walk(
        self, theta: jax.Array, choose: Callable, draws: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The ordering that `choose` makes, and its log probability."""
        by_place, by_previous = safe_log(theta)

        def place(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            (used, previous), (own, draw) = carry, inputs
            odds = jnp.where(used.any(), (own + by_previous[previous]) / 2, own)
            odds = jnp.where(used, -jnp.inf, odds)
            item = choose(odds, draw)
            return (used.at[item].set(True), item), (item, odds[item] - logsumexp(odds))

        empty = (jnp.zeros(self.dimension, bool), jnp.zeros((), int))
        items, log_probabilities = jax.lax.scan(place, empty, (by_place, draws))[1]
        return items.astype(float), log_probabilities.sum()

    def _objection(self, point: np.ndarray) -> str | None:
        is_inside = np.array_equal(np.sort(point), np.arange(self.dimension))
        return None if is_inside else f"each of 0 to {self.dimension - 1} once"
