"""Many replications at one point or at a pair, and the `Estimate` that they give."""

from typing import Any

import jax
import numpy as np

from smras_jax import objectives
from smras_jax.problem import Problem
from smras_jax.randomness.streams import Purpose, label
from smras_jax.results.estimate import Estimate, mean_and_interval
from smras_jax.simulation import host, sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import MOST_BATCHES, Load, Request, Summary, batch_sizes
from smras_jax.simulation.shared_rows import SharedRows
from smras_jax.simulation.worksheet import Worksheet


class Observer:
    """Observes `count` times, on the stream that is kept for evaluation."""

    def __init__(self, problem: Problem, seeds: np.ndarray, count: int, executor: Any) -> None:
        self._problem, self._seeds, self._count = problem, seeds, count
        self._calls, self._rows = None, None
        if problem._backend == "jax":
            host.refuse_executor(executor)
            load, devices = Load(len(seeds), count, True, 1), sharding.chosen_devices(None)
            self._rows = SharedRows(Simulator.of(problem, load, devices[0].platform), load, devices)
        else:
            self._calls = host.PythonCalls(problem, executor)

    def observe(self, points: np.ndarray) -> Summary:
        """In float64, for one or two points of each seed. They share their random numbers."""
        (seeds, size, _), problem = points.shape, self._problem
        # Two points' batches fill the cells of this many.
        padded = np.pad(points, ((0, 0), (0, MOST_BATCHES - size), (0, 0)), mode="edge")
        wanted = np.tile(np.arange(MOST_BATCHES) < size, (seeds, 1))
        numbers = (np.full(seeds, number, np.int32) for number in (size, self._count, MOST_BATCHES))
        request = Request(
            self._seeds, label(Purpose.EVALUATE, np.zeros(seeds)), padded, wanted, *numbers
        )
        if self._calls is not None:
            sheet = Worksheet(request, problem.space, problem.constraints, common=True)
            return sheet.summary(self._calls(sheet), problem.maximize)
        assert self._rows is not None
        summary = jax.device_get(self._rows(request))
        return summary._replace(means=summary.means.astype(np.float64))


def as_estimate(summary: Summary, replications: np.ndarray, size: int, maximize: bool) -> Estimate:
    """Of each seed's first point, less its second if `size` is 2, in the objective's own sign.

    Nothing tells whether failures struck at random, so the interval holds both readings of them.
    """
    shape = len(replications), size, MOST_BATCHES
    readings = [summary.means[:, : size * MOST_BATCHES].reshape(shape)]
    failures = np.zeros(shape[:2], np.int64)
    if summary.failures.any():
        with np.errstate(over="ignore", invalid="ignore"):
            means, failures = objectives.batch_means(summary, replications, *shape[1:])
            readings = [means, objectives.finite_batch_means(summary, replications, *shape[1:])]

    used = max(int(replications.max()), 1)
    means = np.stack(readings)[..., :used] * (1 if maximize else -1)
    sizes = np.broadcast_to(batch_sizes(replications, MOST_BATCHES)[:, :used], means[:, :, 0].shape)
    values, intervals = mean_and_interval(means[:, :, 0] - means[:, :, 1:].sum(axis=2), sizes)
    interval = np.column_stack([intervals[..., 0].min(axis=0), intervals[..., 1].max(axis=0)])
    is_known = failures.max(axis=1) < replications
    if summary.violations is not None:
        is_known &= np.all(summary.violations[:, :size] <= 0, axis=1)
    return Estimate(
        np.where(is_known, values[0] + 0.0, np.nan),
        np.where(is_known[:, None], interval + 0.0, [-np.inf, np.inf]),
        replications.astype(np.int64) * size,
        failures.sum(axis=1, dtype=np.int64),
    )
