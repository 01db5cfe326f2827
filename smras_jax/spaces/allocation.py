"""Sharing a total among slots: the paper's matrix P."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from smras_jax.spaces import bells
from smras_jax.spaces.arithmetic import frequencies, matmul, pick, safe_log
from smras_jax.spaces.base import Feedback
from smras_jax.spaces.discrete import WholeNumbers
from smras_jax.spaces.layouts import Layout
from smras_jax.support import checks, limits

# With this much for each slot, amounts are too many to learn one by one.
LARGE_SHARE = 8


class Allocation(WholeNumbers):
    """`slots` whole numbers >= 0 that sum to `total`.

    theta[j, i] is the probability that slot j gets i (the paper's P, transposed). The slots are
    independent, conditioned on their sum; convolution gives the exact normaliser and sampler.
    """

    def __init__(self, total: int, slots: int) -> None:
        self.total = checks.whole_number(
            "total", total, at_least=0, at_most=limits.ALLOCATION_TOTAL
        )
        self.dimension = checks.whole_number(
            "slots", slots, at_least=1, at_most=limits.ALLOCATION_SLOTS
        )
        self._layout = Layout((self.dimension,))

    def initial(self) -> jax.Array:
        return jnp.full((self.dimension, self.total + 1), 1 / (self.total + 1), float)

    def sample(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        return self._fill(theta, logsumexp, pick, jax.random.uniform(key, self.shape))

    def mode(self, theta: jax.Array) -> jax.Array:
        if self._averaged.any():
            # A row that is cut off at zero peaks well below the amounts that it draws.
            return self.snap(matmul(theta, jnp.arange(self.total + 1, dtype=float)))
        return self._fill(theta, jnp.max, lambda odds, _: jnp.argmax(odds), jnp.zeros(self.shape))

    def log_density(self, theta: jax.Array, point: jax.Array) -> jax.Array:
        whole, _ = self._convolve(theta, logsumexp)
        chosen = safe_log(theta)[jnp.arange(self.dimension), point.astype(int)]
        return chosen.sum() - whole[self.total]

    def fit(self, theta: jax.Array, points: jax.Array, weights: jax.Array) -> jax.Array:
        """Weighted frequencies, as in the paper: the best fit before the conditioning."""
        return frequencies(points, weights, self.total + 1)

    def adapt(self, theta: jax.Array, feedback: Feedback) -> jax.Array:
        if not self._averaged.any():
            return super().adapt(theta, feedback)
        return bells.adapted(theta, feedback, self.total / self.dimension)

    @property
    def _averaged(self) -> np.ndarray:
        return np.full(self.dimension, self.total >= LARGE_SHARE * self.dimension)

    def snap(self, points: Any) -> Any:
        """Rounding the running sums keeps the total of an average."""
        if not self._averaged.any():
            return points
        xp = np if isinstance(points, np.ndarray) else jnp
        sums = xp.cumsum(xp.maximum(points, 0), axis=-1)
        sums = xp.round(sums * (self.total / xp.maximum(sums[..., -1:], 1)))
        return xp.concatenate([sums[..., :1], xp.diff(sums, axis=-1)], axis=-1)

    def _shifted(self, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The other slots make room, in proportion to what they hold."""
        is_moved = moves.any(axis=0)
        own = np.clip(point + moves, 0, self.total)[:, is_moved]
        others = np.where(is_moved, 0, point if point[~is_moved].any() else 1)
        sums = np.round(np.cumsum(others) / max(others.sum(), 1) * (self.total - own))
        return np.where(is_moved, own, np.diff(sums, axis=1, prepend=0))

    def spread(self, theta: jax.Array) -> jax.Array:
        amounts = jnp.arange(self.total + 1, dtype=float)[None]
        mean = jnp.sum(theta * amounts, axis=1, keepdims=True)
        return jnp.sqrt(jnp.sum(theta * (amounts - mean) ** 2, axis=1))

    def _convolve(self, theta: jax.Array, combine: Callable) -> tuple[jax.Array, jax.Array]:
        """The log weight of each sum: of all slots, and of the slots after each one."""
        amounts = jnp.arange(self.total + 1)

        def add_slot(later: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
            splits = jax.vmap(_splits, (None, None, 0))(own, later, amounts)
            return combine(splits, axis=1), later

        nothing = jnp.where(amounts == 0, 0, -jnp.inf).astype(theta.dtype)
        return jax.lax.scan(add_slot, nothing, safe_log(theta), reverse=True)

    def _fill(
        self, theta: jax.Array, combine: Callable, choose: Callable, draws: jax.Array
    ) -> jax.Array:
        def fill_slot(left: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
            own, later, draw = inputs
            amount = choose(_splits(own, later, left), draw)
            return left - amount, amount

        slots = (safe_log(theta), self._convolve(theta, combine)[1], draws)
        return jax.lax.scan(fill_slot, jnp.asarray(self.total, int), slots)[1].astype(float)

    def _objection(self, point: np.ndarray) -> str | None:
        is_inside = point.min() >= 0 and point.sum() == self.total
        return None if is_inside else f"numbers >= 0 that sum to {self.total}"


def _splits(own: jax.Array, later: jax.Array, total: jax.Array) -> jax.Array:
    """The log weight of each way to split `total` between one slot and the later ones."""
    rest = total - jnp.arange(len(own))
    return jnp.where(rest >= 0, own + later[jnp.maximum(rest, 0)], -jnp.inf)
