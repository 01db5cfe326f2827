"""All that has been observed: a row for each point of each iteration, in any order."""

from typing import NamedTuple, Self

import numpy as np
import scipy


class Rows(NamedTuple):
    points: np.ndarray  # (rows, dimension)
    values: np.ndarray  # (rows, outputs): the mean loss and margins; NaN if all observations failed
    gaps: np.ndarray  # the same between the totals of two halves of the replications, if measured
    replications: np.ndarray
    failures: np.ndarray
    streams: np.ndarray  # the iteration, whose random numbers may be common; negative if earlier

    @classmethod
    def none(cls, dimension: int) -> Self:
        tables = np.zeros((0, dimension)), np.zeros((0, 1)), np.zeros((0, 1))
        return cls(*tables, *np.zeros((3, 0), np.int64))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def has_value(self) -> np.ndarray:
        return np.isfinite(self.values).all(axis=1)

    @property
    def is_read(self) -> np.ndarray:
        """Whether it has a value, or at least margins."""
        return np.isfinite(self.values[:, -1])

    @property
    def is_same(self) -> np.ndarray:
        """For each pair: whether they are of one point."""
        return scipy.spatial.distance.cdist(self.points, self.points, "chebyshev") == 0

    @property
    def repeats(self) -> np.ndarray:
        """And whether they also have other random numbers."""
        return self.is_same & (self.streams[:, None] != self.streams)

    @property
    def all_tie(self) -> bool:
        """Within each iteration, as on a plateau. SMRAS then tries other scales."""
        differs = np.any(self.values[:, None] < self.values, axis=2)
        iterations = self.streams.clip(0)  # the earlier rows count as one
        return not differs[iterations[:, None] == iterations].any()

    @property
    def own(self) -> Self:
        """Those that the run has paid for."""
        return self.where(self.streams > 0)

    def where(self, chosen: np.ndarray) -> Self:
        return type(self)(*(part[chosen] for part in self))

    def joined(self, new: "Rows") -> Self:
        """Until an observation succeeds, the number of outputs is only a guess."""
        old = self
        if not self.is_read.any():
            unknown = np.full((self.size, new.values.shape[1]), np.nan)
            old = self._replace(values=unknown, gaps=unknown)
        return type(self)(*map(np.concatenate, zip(old, new, strict=True)))
