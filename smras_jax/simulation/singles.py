"""Single observations at a fixed list of points, gathered into batches of any sizes.

Replication j of a seed has the same random numbers at every point.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.goal import terms_of
from smras_jax.definition.problem import Problem
from smras_jax.randomness import streams
from smras_jax.randomness.fast_keys import Words
from smras_jax.randomness.threefry import threefry
from smras_jax.simulation import host, memory, tiling
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.job import SOURCE
from smras_jax.simulation.worker import Calls, take
from smras_jax.simulation.worksheet import in_cells, violations_of
from smras_jax.support import compiling, platforms

# Observations that the host holds at once.
MOST_HELD = 2**18


class Order(NamedTuple):
    """For each batch: observe one point so many times, from this replication on."""

    seed: np.ndarray  # an index
    point: np.ndarray  # an index
    first: np.ndarray
    size: np.ndarray


class _CallList:
    """The little of a `Worksheet` that making its calls needs."""

    def __init__(self, xs: Any, point: np.ndarray, entropy: np.ndarray) -> None:
        self._xs, self._point, self._entropy = xs, point, entropy

    def __len__(self) -> int:
        return len(self._point)

    def calls(self, begin: int, end: int) -> Calls:
        return Calls(take(self._xs, self._point[begin:end]), self._entropy[begin:end])


class Singles:
    """`is_allowed` says which of the points meet the constraints. Only those may be ordered."""

    def __init__(
        self, problem: Problem, seeds: np.ndarray, stream: Any, points: np.ndarray, executor: Any
    ) -> None:
        self._problem, self._seeds, self._stream, self._points = problem, seeds, stream, points
        self.shapes: outputs.Shapes | None = None
        self._calls, violations = None, np.zeros(len(points))
        if problem._backend == "jax":
            host.refuse_executor(executor)
            self._simulator = Simulator.traced(problem)
            self.shapes = self._simulator.shapes
            if problem.constraints is not None:
                check = jax.jit(Simulator.violations)
                violations = np.asarray(check(self._simulator, points[None]))[0]
        else:
            self._calls = host.PythonCalls(problem, executor)
            self._xs = problem.space.present(points)
            if problem.constraints is not None:
                violations = violations_of(problem.constraints, self._xs, len(points))
        self.is_allowed = violations <= 0
        self.terms = terms_of(problem._goal, self.shapes)  # a guess, until the outputs are known

    def observe(self, order: Order) -> tuple[np.ndarray, np.ndarray]:
        """(batches, columns): the mean of the finite observations of each output, and how many."""
        starts, parts = np.append(0, np.cumsum(order.size)), []
        for begin in range(0, int(starts[-1]), MOST_HELD):
            numbers = np.arange(begin, min(begin + MOST_HELD, starts[-1]))
            batch = np.searchsorted(starts, numbers, side="right") - 1
            replication = order.first[batch] + numbers - starts[batch]
            rows = self._rows(order.seed[batch], order.point[batch], replication)
            own, sizes = batch - batch[0], np.bincount(batch - batch[0])
            means, failed = np.stack([in_cells(column, own, len(sizes)) for column in rows.T], 2)
            parts.append((slice(batch[0], batch[-1] + 1), means, sizes[:, None] - failed))

        shape = len(order.size), 1 if self.terms is None else self.terms.width
        means, finite = np.zeros(shape), np.zeros(shape)
        for place, new, count in parts:
            finite[place] += count
            means[place] += count / finite[place].clip(1) * (new - means[place])
        if self.terms is not None:
            with np.errstate(all="ignore"):
                means = self.terms.with_infinities(means, axis=1)
        return means, finite.astype(np.int32)

    def _rows(self, seed: np.ndarray, point: np.ndarray, replication: np.ndarray) -> np.ndarray:
        if self._calls is None:
            return self._in_jax(self._seeds[seed], point, replication.astype(np.uint32))
        names = np.full(len(seed), self._stream), np.zeros_like(seed), replication
        entropy = np.column_stack([self._seeds[seed], *names]).astype(np.uint32)
        shapes, rows = self._calls(_CallList(self._xs, point, entropy))
        if shapes is None:
            return rows
        outputs.require_same(self.shapes or shapes, shapes, SOURCE)
        self.shapes, self.terms = shapes, terms_of(self._problem._goal, shapes)
        return rows if self.terms is None else self.terms.as_observed(rows)

    def _in_jax(self, seeds: np.ndarray, point: np.ndarray, replication: np.ndarray) -> np.ndarray:
        simulator, platform = self._simulator, platforms.current()
        largest = max(simulator.program.largest_array, self._points.shape[1])
        lanes = tiling.lanes_for_singles(largest, simulator.operations)
        simulate = _compiled(platform, (jax.tree.structure(simulator), lanes))
        parts = [
            simulate(
                simulator, self._stream, seeds[own], replication[own], self._points[point[own]]
            )
            for own in memory.padded_groups(len(point), lanes)
        ]
        rows = np.concatenate(parts)[: len(point)].reshape(len(point), -1)
        if self.terms is None:
            return rows.astype(np.float64) * (1 if self._problem.maximize else -1)
        with np.errstate(all="ignore"):  # the stand-in for an infinity follows the precision
            return self.terms.as_observed(self.terms.with_infinities(rows, 1).astype(np.float64))


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _compiled(platform: platforms.Platform, shapes: Hashable) -> Callable:
    return compiling.jitted(_simulate, platform, compiling.Effort.LIGHT)


def _simulate(simulator: Simulator, stream: Any, seeds: Any, replication: Any, points: Any) -> Any:
    stream_key = streams.stream(seeds[:, 0], seeds[:, 1], stream)
    keys = Words(*threefry(*stream_key, np.uint32(0), replication))
    return jax.vmap(functools.partial(simulator.program, simulator.inputs))(keys, points)
