"""A request as a list of single observations, for simulators that run on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smras_jax.simulation.request import HEADROOM, Request, Summary, cells_for
from smras_jax.simulation.tracing import total_violation
from smras_jax.simulation.worker import Calls, take
from smras_jax.spaces import Space


def violations_of(constraints: Callable[[Any], Any], xs: Any, count: int) -> np.ndarray:
    return np.array([total_violation(constraints(take(xs, index)), np) for index in range(count)])


class Worksheet:
    """Numbers the observations of a batch's NumPy request: by seed, point and replication."""

    def __init__(
        self, request: Request, space: Space, constraints: Callable[[Any], Any] | None, common: bool
    ) -> None:
        self.request, self.common = request, common
        points, wanted = request.points, request.wanted
        self.seeds, self.candidates = np.nonzero(wanted)
        self.xs = space.present(points[wanted])
        counts = request.replications[self.seeds].astype(np.int64)
        self.violations = None
        if constraints is not None:
            self.violations = np.zeros(wanted.shape)
            self.violations[wanted] = violations_of(constraints, self.xs, len(counts))
            counts[self.violations[wanted] > 0] = 0
        self.starts = np.concatenate([[0], np.cumsum(counts)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def locate(self, begin: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The point and the replication of each of those observations."""
        numbers = np.arange(begin, min(end, len(self)))
        point = np.searchsorted(self.starts, numbers, side="right") - 1
        return point, numbers - self.starts[point]

    def calls(self, begin: int, end: int) -> Calls:
        point, replication = self.locate(begin, end)
        seed = self.seeds[point]
        name = np.zeros_like(point) if self.common else self.candidates[point]
        columns = (*self.request.seed[seed].T, self.request.stream[seed], name, replication)
        return Calls(take(self.xs, point), np.stack(columns, axis=1).astype(np.uint32))

    def summary(self, values: np.ndarray, maximize: bool) -> Summary:
        """The answer to the request, in float64, given all the observations in order."""
        point, replication = self.locate(0, len(self))
        seeds, capacity = self.request.wanted.shape
        seed, shape = self.seeds[point], (seeds, cells_for(capacity))
        batches = self.request.batches[seed]
        cell = seed * shape[1] + self.candidates[point] * batches + replication % batches
        is_finite = np.isfinite(values)
        scores = (values if maximize else -values)[is_finite]
        finite, failed = (
            np.bincount(cell[which], None, seeds * shape[1]) for which in (is_finite, ~is_finite)
        )
        means = np.bincount(cell[is_finite], scores / finite[cell[is_finite]], seeds * shape[1])
        worst = np.full(seeds, np.inf)
        np.minimum.at(worst, seed[is_finite], scores)
        return Summary(
            means.astype(float).reshape(shape),
            failed.astype(np.int32).reshape(shape),
            worst,
            means.reshape(shape).max(axis=1) > np.finfo(float).max / HEADROOM,
            self.violations,
        )
