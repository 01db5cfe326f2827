"""Many replications at one point or at a pair, and the `Estimate` that they give."""

import warnings
from typing import Any

import jax
import numpy as np

from smras_jax.definition.goal import Terms, terms_of
from smras_jax.definition.problem import Problem
from smras_jax.definition.tails import Quantile
from smras_jax.randomness.streams import EVALUATING
from smras_jax.results.estimate import Estimate
from smras_jax.selection.intervals import mean_and_interval
from smras_jax.simulation import host, objectives
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import MOST_BATCHES, Load, Readings, Request, Summary, batch_sizes
from smras_jax.simulation.shared_rows import SharedRows
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.support import platforms

# In standard errors. A false alarm would void a whole row of a study's table, so it must be rare.
PLAIN_BREACH = 4.0
# A request has up to two points, and a buffer rounds each one's observations up to a power of two.
BUFFER_FOR_A_REPLICATION = 4


class Observer:
    """Observes `count` times, on the stream that is kept for evaluation."""

    def __init__(self, problem: Problem, seeds: np.ndarray, count: int, executor: Any) -> None:
        self._problem, self._seeds, self._count = problem, seeds, count
        self._calls, self._rows = None, None
        self.terms = terms_of(problem._goal, None)  # a guess, until the outputs are known
        if problem._backend == "jax":
            host.refuse_executor(executor)
            simulator, longest = Simulator.traced(problem), BUFFER_FOR_A_REPLICATION * count
            load = Load(len(seeds), count, common=True, points=1, longest=longest)
            self.terms, self._advice = simulator.terms, simulator.program.advice
            self._rows = SharedRows(simulator, load, MOST_BATCHES, platforms.default_devices())
        else:
            self._calls = host.PythonCalls(problem, executor)

    def observe(self, points: np.ndarray) -> Summary:
        """In float64, for one or two points of each seed. They share their random numbers."""
        (seeds, size, _), problem = points.shape, self._problem
        # Two points' batches fill the cells of this many.
        padded = np.pad(points, ((0, 0), (0, MOST_BATCHES - size), (0, 0)), mode="edge")
        wanted = np.tile(np.arange(MOST_BATCHES) < size, (seeds, 1))
        numbers = (np.full(seeds, number, np.int32) for number in (size, self._count, MOST_BATCHES))
        request = Request(self._seeds, np.full(seeds, EVALUATING), padded, wanted, *numbers)
        if self._calls is not None:
            sheet = Worksheet(request, problem.space, problem.constraints, common=True)
            shapes, rows = self._calls(sheet)
            self.terms = terms_of(problem._goal, shapes)
            return sheet.summary(rows, self.terms, problem.maximize)
        assert self._rows is not None
        summary = jax.device_get(self._rows(request))
        for text in self._advice * bool(summary.failures.any()):
            warnings.warn(f"Some observations failed. {text}", stacklevel=2)
        return summary._replace(means=summary.means.astype(np.float64))


def as_estimate(
    summary: Summary, replications: np.ndarray, size: int, terms: Terms | None, maximize: bool
) -> Estimate:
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
    value, is_known = values[0], failures.max(axis=1) < replications
    if terms is not None and summary.readings is not None:
        if isinstance(terms.objective.statistic, Quantile):
            sign = 1 if maximize else -1
            first, second = np.moveaxis(sign * summary.readings.quantiles[:, 0, :, ::sign], 1, 0)
            paired, value, interval = interval, first[:, 1], first[:, ::2]
            if size == 2:
                # Order statistics give no paired interval, so that of the smoothed quantile serves.
                value = value - second[:, 1]
                interval = np.column_stack(
                    [np.minimum(paired[:, 0], value), np.maximum(paired[:, 1], value)]
                )
        is_thin = replications < terms.objective.fewest
        interval = np.where(is_thin[:, None], [-np.inf, np.inf], interval)
        is_known &= ~np.isnan(value)
    if summary.violations is not None:
        is_known &= np.all(summary.violations[:, :size] <= 0, axis=1)
    return Estimate(
        np.where(is_known, value + 0.0, np.nan),
        np.where(is_known[:, None], interval + 0.0, [-np.inf, np.inf]),
        replications.astype(np.int64) * size,
        failures.sum(axis=1, dtype=np.int64),
    )


def breaks_a_limit(summary: Summary, replications: np.ndarray) -> np.ndarray:
    """For each seed: whether some margin at its first point is plainly positive."""
    if summary.readings is None:
        return np.zeros(len(replications), bool)
    sizes = (
        batch_sizes(replications, MOST_BATCHES) - summary.readings.margin_failures[:, :MOST_BATCHES]
    )
    margins = summary.readings.margins[..., :MOST_BATCHES]
    sizes = np.broadcast_to(sizes[:, None], margins.shape)
    intervals = mean_and_interval(margins, sizes, PLAIN_BREACH)[1]
    return np.any((intervals[..., 0] > 0) | np.isposinf(margins).any(axis=2), axis=1)


def output_table(readings: Readings | None, replications: np.ndarray, size: int) -> np.ndarray:
    """The same for the mean of the finite values of each output: see `estimate.of_outputs`."""
    if readings is None:
        return np.zeros((len(replications), 0, 5))
    seeds, columns, _ = readings.outputs.shape
    means, failures = (
        part[..., : size * MOST_BATCHES].reshape(seeds * columns, -1)
        for part in (readings.outputs, readings.failures)
    )
    each = np.repeat(replications, columns)
    cells = Summary(means.astype(np.float64), failures, None, None, None)
    with np.errstate(invalid="ignore"):
        means = objectives.finite_batch_means(cells, each, size, MOST_BATCHES)
        differences = means[:, 0] - means[:, 1:].sum(axis=1)
    value, interval = mean_and_interval(differences, batch_sizes(each, MOST_BATCHES))
    infinite = np.sum(cells.means, axis=1, where=np.isinf(cells.means) & (size == 1))
    value = np.where(infinite != 0, infinite, value)
    interval = np.where(infinite[:, None] != 0, infinite[:, None], interval)
    failed = failures.reshape(len(each), size, -1).sum(axis=2)
    is_known = (failed.max(axis=1) < each)[:, None]
    found = np.where(is_known, np.column_stack([value, interval]), [np.nan, -np.inf, np.inf])
    return np.column_stack([found, each * size, failed.sum(axis=1)]).reshape(seeds, columns, 5)
