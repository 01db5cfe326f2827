"""Batch means of several points on common random numbers, and the statistics that they give."""

from typing import NamedTuple, Self

import numpy as np

from smras_jax.definition.goal import Terms
from smras_jax.simulation import readings
from smras_jax.simulation.singles import Order


class Batches(NamedTuple):
    means: np.ndarray  # (points, columns, batches): of the finite observations
    finite: np.ndarray  # how many those are
    sizes: np.ndarray  # (batches,)

    @classmethod
    def of(cls, means: np.ndarray, finite: np.ndarray, sizes: np.ndarray) -> Self:
        """From the answer to an `order`."""
        shape = -1, len(sizes), means.shape[1]
        return cls(means.reshape(shape).swapaxes(1, 2), finite.reshape(shape).swapaxes(1, 2), sizes)

    def followed_by(self, later: "Batches") -> "Batches":
        return Batches(*(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True)))

    def at(self, points: np.ndarray) -> "Batches":
        return Batches(self.means[points], self.finite[points], self.sizes)

    def beside(self, others: "Batches") -> "Batches":
        """The points of both, in the first batches, which both have."""
        shared = min(len(self.sizes), len(others.sizes))
        pairs = zip(self[:2], others[:2], strict=True)
        means, finite = (np.concatenate([a[..., :shared], b[..., :shared]]) for a, b in pairs)
        return Batches(means, finite, self.sizes[:shared])

    def counted(self, terms: Terms | None) -> np.ndarray:
        """(points, batches): the observations that did not fail."""
        return self.finite[:, 0 if terms is None else terms.score_column]

    def statistics(self, terms: Terms | None, maximize: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's loss (points, batches) and margins (points, limits, batches).

        A failure counts as the worst batch of all. A point with only failures has NaN.
        """
        finite = self.counted(terms)
        if terms is None:
            losses, margins = self.means[:, 0] * (-1 if maximize else 1), self.means[:, 1:]
        else:
            losses, margins = readings.of_batches(terms, self.means, self.finite)
        if np.any(finite < self.sizes):
            worst = np.max(losses, where=(finite > 0) & np.isfinite(losses), initial=-1e300)
            share = finite / self.sizes
            losses = share * np.where(finite > 0, losses, 0) + (1 - share) * worst
            losses[~finite.any(axis=1)] = np.nan
        return losses, margins


def split(count: int, batches: int, terms: Terms | None) -> np.ndarray:
    """The sizes of at most so many batches. A quantile or a CVaR needs single observations."""
    batches = count if terms is not None and terms.tail < 1 else min(batches, count)
    return (count + np.arange(batches)) // batches


def order(seed: int, points: np.ndarray, done: int, sizes: np.ndarray) -> Order:
    """For batches of these `sizes` at each of the `points`, which have had `done` observations."""
    point, batch = np.divmod(np.arange(len(points) * len(sizes)), len(sizes))
    firsts = done + np.cumsum(sizes) - sizes
    return Order(np.full(len(point), seed), points[point], firsts[batch], sizes[batch])
