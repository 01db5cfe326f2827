"""A request as a list of single observations, for simulators that run on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smras_jax.simulation.request import CELLS_PER_POINT, Reply, Request, batch_sizes
from smras_jax.simulation.tracing import total_violation
from smras_jax.simulation.worker import Calls, take
from smras_jax.spaces import Space


class Worksheet:
    """Numbers the observations: point after point, and within a point by replication."""

    def __init__(
        self, request: Request, space: Space, constraints: Callable[[Any], Any] | None, common: bool
    ) -> None:
        self.request, self.common = request, common
        points, wanted = np.asarray(request.points), np.asarray(request.wanted)
        wanted = wanted & (np.arange(wanted.shape[1]) < request.sizes[:, None])
        self.seeds, self.candidates = np.nonzero(wanted)
        self.xs = space.present(points[wanted])
        counts = request.replications[self.seeds].astype(np.int64)
        self.violations = None
        if constraints is not None:
            self.violations = np.zeros(wanted.shape)
            self.violations[wanted] = [
                total_violation(constraints(take(self.xs, index)), np)
                for index in range(len(counts))
            ]
            counts[self.violations[wanted] > 0] = 0
        self.starts = np.concatenate([[0], np.cumsum(counts)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _locate(self, begin: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.arange(begin, min(end, len(self)))
        point = np.searchsorted(self.starts, numbers, side="right") - 1
        return point, numbers - self.starts[point]

    def calls(self, begin: int, end: int) -> Calls:
        point, replication = self._locate(begin, end)
        seed = self.seeds[point]
        name = np.zeros_like(point) if self.common else self.candidates[point]
        columns = (*self.request.seeds[seed].T, self.request.streams[seed], name, replication)
        return Calls(take(self.xs, point), np.stack(columns, axis=1).astype(np.uint32))

    def reply(self, values: np.ndarray, maximize: bool) -> Reply:
        """The answer to the request, in float64, given all the observations in order."""
        point, replication = self._locate(0, len(self))
        batches, (seeds, capacity) = self.request.batches, self.request.wanted.shape
        seed, batch = self.seeds[point], replication % batches
        cells = capacity * CELLS_PER_POINT
        cell = seed * cells + self.candidates[point] * batches + batch
        finite = np.isfinite(values)
        scores = np.where(finite, values if maximize else -values, 0)
        shares = scores / batch_sizes(self.request.replications, batches)[seed, batch]
        worst = np.full(seeds, np.inf)
        np.minimum.at(worst, seed[finite], scores[finite])
        return Reply(
            np.bincount(cell, shares, seeds * cells).astype(float).reshape(seeds, cells),
            np.bincount(cell[~finite], None, seeds * cells).astype(np.int32).reshape(seeds, cells),
            worst,
            self.violations,
        )
