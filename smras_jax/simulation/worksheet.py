"""A request as a list of single observations, for simulators that run on the host."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from smras_jax.definition.goal import Terms
from smras_jax.simulation import readings
from smras_jax.simulation.request import Request, Summary, cells_for, has_huge_mean
from smras_jax.simulation.tracing import total_violation
from smras_jax.simulation.worker import Calls, take
from smras_jax.spaces import Space
from smras_jax.support.counts import next_power_of_two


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

    def digest(self) -> str:
        """Equal for two sheets only if they make the same calls."""
        request = self.request
        parts = request.seed, request.stream, self.seeds, self.candidates, self.starts
        numbers = (part.tobytes() for part in (*parts, request.points[request.wanted]))
        return hashlib.sha256(b"".join(numbers)).hexdigest()[:32]

    def ends_of_seeds(self) -> np.ndarray:
        """For each seed, the number that follows its last observation."""
        return self.starts[np.searchsorted(self.seeds, np.arange(len(self.request.size)), "right")]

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

    def summary(
        self, rows: np.ndarray, terms: Terms | None, maximize: bool, bounds: Any = None
    ) -> Summary:
        """The answer to the request, in float64, given all the observations in order.

        Each seed may have `bounds` of its own.
        """
        if terms is None:
            return self._of_scalars(rows[:, 0], maximize)
        rows = terms.as_observed(np.broadcast_to(rows, (len(rows), terms.width)))
        with np.errstate(all="ignore"):
            each = [None] * len(self.request.size) if bounds is None else bounds
            sections = [self._read(terms.with_bounds(own), rows, i) for i, own in enumerate(each)]
            stacked = readings.Section(*map(np.stack, zip(*sections, strict=True)))
            return readings.as_summary(terms, stacked, self.violations, bounds)

    def _read(self, terms: Terms, rows: np.ndarray, seed: int) -> readings.Section:
        request = Request(*(part[seed] for part in self.request))
        first, last = np.searchsorted(self.seeds, [seed, seed + 1])
        begin, end = self.starts[[first, last]]
        point, replication = self.locate(begin, end)
        length, cells = int(request.batches), cells_for(len(request.wanted))
        if terms.tail < 1:
            length = max(length, next_power_of_two(int(request.replications)))
            cells = length * max(int(request.size), 1)
        cell = self.candidates[point] * length + replication % length
        tables = zip(*(in_cells(own, cell, cells) for own in rows[begin:end].T), strict=True)
        if self.violations is not None:
            request = request._replace(wanted=request.wanted & (self.violations[seed] <= 0))
        return readings.read(terms, request, length, *map(np.array, tables))

    def _of_scalars(self, values: np.ndarray, maximize: bool) -> Summary:
        point, replication = self.locate(0, len(self))
        seeds, capacity = self.request.wanted.shape
        seed, shape = self.seeds[point], (seeds, cells_for(capacity))
        batches = self.request.batches[seed]
        cell = seed * shape[1] + self.candidates[point] * batches + replication % batches
        scores, is_finite = values if maximize else -values, np.isfinite(values)
        means, failures = (part.reshape(shape) for part in in_cells(scores, cell, seeds * shape[1]))
        worst = np.full(seeds, np.inf)
        np.minimum.at(worst, seed[is_finite], scores[is_finite])
        return Summary(means, failures, worst, has_huge_mean(means), self.violations)


def in_cells(values: np.ndarray, cell: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the finite values in each cell, and how many others it has."""
    is_finite = np.isfinite(values)
    finite, failed = (np.bincount(cell[which], None, cells) for which in (is_finite, ~is_finite))
    means = np.bincount(cell[is_finite], values[is_finite] / finite[cell[is_finite]], cells)
    return means.astype(float), failed.astype(np.int32)
