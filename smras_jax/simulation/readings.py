"""From the batch means of the outputs to those of the objective and the limits.

Each statistic is written as the mean of one term for each observation: its own value at the point,
plus that observation's influence on it. So halves, races and intervals treat all statistics as
means. A quantile or a CVaR needs single observations for that, so then each has a cell of its own.

Unless they say otherwise, the functions take one seed, in NumPy or in JAX.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition.cells import Cells, folded
from smras_jax.definition.functions import Reading
from smras_jax.definition.goal import (
    CONFIDENCE,
    Term,
    Terms,
    critical_value_of,
    stand_in,
    with_infinities,
)
from smras_jax.definition.statistics import Use
from smras_jax.simulation.request import (
    HALVES,
    Readings,
    Request,
    Summary,
    cells_for,
    has_huge_mean,
)
from smras_jax.support import limits
from smras_jax.support.control import each_seed
from smras_jax.support.counts import next_power_of_two


class Section(NamedTuple):
    """Some of a request's replications. Rows: the objective, the margins, and the outputs."""

    means: Any  # (rows, cells)
    failures: Any
    finite: Any
    quantiles: Any  # see `Readings`
    worst: Any


def read(terms: Terms, request: Request, length: Any, means: Any, failures: Any) -> Section:
    """`means` and `failures` have a row for each column of the outputs, and `length` cells for
    each point. The points that are `wanted` were observed.
    """
    xp, index = means.__array_namespace__(), np.arange(means.shape[1], dtype=np.int32)
    point, place = index // length, index % length
    is_seen = (point < request.size) & request.wanted[xp.minimum(point, len(request.wanted) - 1)]
    sizes = xp.where(is_seen, (request.replications + (length - 1 - place)) // length, 0)
    finite = (sizes[None] - failures).astype(means.dtype)
    cells = Cells(length, point, finite[terms.score_column])

    is_sample = request.batches == HALVES
    losses, ranges = _in_each_cell(
        terms.objective, means, cells, None, critical_value_of(CONFIDENCE), is_sample
    )
    rows, quantiles, first = [-losses], [-ranges[..., ::-1]], 0
    cells = cells._replace(finite=finite[terms.margin_column])
    for term in terms.limits:
        bounds = terms.bounds[first : first + term.size]
        margins, ranges = _in_each_cell(term, means, cells, bounds[:, None], terms.critical_value)
        rows.append(margins)
        quantiles.append(ranges - bounds[:, None, None])
        first += len(bounds)
    sources = np.r_[terms.score_column, [terms.margin_column] * first, : terms.width].astype(int)
    means, failures, finite = xp.concatenate([*rows, means]), failures[sources], finite[sources]
    if terms.limits_the_objective:  # to which an infinity is a failure
        is_score = (np.arange(len(sources)) == 0)[:, None]
        fails = is_score & xp.isinf(with_infinities(means))
        failures, finite = xp.where(fails, sizes[None], failures), xp.where(fails, 0, finite)
    means = xp.where(finite > 0, means, 0)
    worst = xp.where((finite[0] > 0) & xp.isfinite(means[0]), means[0], np.inf).min()
    section = Section(means, failures, finite, xp.concatenate(quantiles), worst)
    return section if terms.tail == 1 else _in_batches(section, request, length)


def read_each(
    terms: Terms, bounds: Any, request: Request, own: Request, means: Any, failures: Any
) -> Section:
    """`read` for a batch of seeds in JAX. The cells are those of `own`, a part of the request."""

    def one(bounds: Any, *seed: Any) -> Section:
        return read(terms.with_bounds(bounds), *seed)

    request = request._replace(replications=own.replications)
    return each_seed(one, bounds, request, own.batches, means, failures)


def of_batches(
    terms: Terms, means: np.ndarray, finite: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The loss and the margins of each batch, from the `means` (points, columns, batches) of so
    many `finite` observations. In NumPy only.
    """
    points, _, count = means.shape
    length = next_power_of_two(count)
    columns, sizes = (
        np.pad(own, ((0, 0), (0, 0), (0, length - count))).swapaxes(0, 1).reshape(terms.width, -1)
        for own in (means, finite.astype(float))
    )
    cells = Cells(length, np.arange(points * length) // length, sizes[terms.score_column])
    with np.errstate(all="ignore"):
        rows, first = (
            [_in_each_cell(terms.objective, columns, cells, None, terms.critical_value)[0]],
            0,
        )
        cells = cells._replace(finite=sizes[terms.margin_column])
        for term in terms.limits:
            bounds = terms.bounds[first : first + term.size, None]
            rows.append(_in_each_cell(term, columns, cells, bounds, terms.critical_value)[0])
            first += len(bounds)
    table = np.concatenate(rows).reshape(-1, points, length).swapaxes(0, 1)[..., :count]
    return table[:, 0], table[:, 1:]


def no_section(terms: Terms, seeds: int, capacity: int) -> Section:
    """Of a batch of seeds in JAX, before anything is observed."""
    statistics, xp = 1 + len(terms.bounds), jax.numpy
    zeros = xp.zeros((seeds, statistics + terms.width, cells_for(capacity)))
    quantiles = xp.full((seeds, statistics, 2, 3), np.nan, float)
    return Section(zeros, zeros.astype(np.int32), zeros, quantiles, xp.full(seeds, np.inf, float))


def merged(earlier: Section, later: Section, count: Any, is_whole: Any) -> Section:
    """Add a section to `count` earlier ones. Only whole ones give quantiles, which are averaged."""
    xp, finite = later.means.__array_namespace__(), earlier.finite + later.finite
    share = later.finite / xp.maximum(finite, 1)
    before, new = earlier.quantiles, later.quantiles
    middle = before[..., 1:2] + (new - before)[..., 1:2] / (count + 1)
    gaps = (before - before[..., 1:2]) * count**1.5 + (new - new[..., 1:2])
    quantiles = xp.where(is_whole, middle + gaps / (count + 1) ** 1.5, before)
    return Section(
        earlier.means + xp.where(share > 0, share * (later.means - earlier.means), 0),
        earlier.failures + later.failures,
        finite,
        xp.where(count == 0, new, quantiles),
        xp.where(count == 0, later.worst, xp.minimum(earlier.worst, later.worst)),
    )


def as_summary(terms: Terms, section: Section, violations: Any, bounds: Any) -> Summary:
    """Of sections with a leading axis of seeds."""
    xp, first = section.means.__array_namespace__(), 1 + len(terms.bounds)
    means, failures = section.means, section.failures
    is_huge = has_huge_mean(means[:, 0])
    margins, quantiles = with_infinities(means[:, 1:first]), section.quantiles
    quantiles = xp.concatenate([quantiles[:, :1], with_infinities(quantiles[:, 1:])], axis=1)
    outputs = terms.with_infinities(means[:, first:], axis=1), failures[:, first:]
    readings = Readings(margins, *outputs, quantiles, failures[:, first + terms.margin_column])
    scores = means[:, 0], failures[:, 0], section.worst
    return Summary(*scores, is_huge, violations, readings, bounds)


def _in_each_cell(
    term: Term, means: Any, cells: Cells, bounds: Any, critical_value: Any, is_sample: Any = False
) -> tuple[Any, Any]:
    """Signed so that higher is worse, less any `bounds`; and the intervals of a quantile."""
    xp, values = means.__array_namespace__(), term.sign * means[np.array(term.columns[0])]
    if isinstance(term.formula, Reading):
        read = [means[np.array(own)] for own in term.columns]
        values = term.sign * _of_means(term.formula, read, cells)
        if term.mixes and bounds is not None:
            is_infinite = xp.isinf(with_infinities(xp.concatenate(read))).any(axis=0)
            is_broken = cells.total(is_infinite * cells.finite) > 0
            values = xp.where(is_broken[None], stand_in(values) / limits.SAMPLE_SIZE, values)
    values, ranges = term.statistic.read(
        values, cells, Use(term.sign, bounds, critical_value, is_sample)
    )
    return values, xp.full((term.size, 2, 3), np.nan, values.dtype) if ranges is None else ranges


def _of_means(formula: Reading, read: list, cells: Cells) -> Any:
    """By the delta method, to the second order.

    The cells' mean curve, over their number less one, is the bias of the function at their mean,
    and is taken out. The curves' spread adds the variance that is left where the slope is zero, as
    at the bottom of a distance.
    """
    xp, weights = read[0].__array_namespace__(), cells.finite[None]
    count, filled = cells.total(weights).clip(1), cells.total((weights > 0) * 1.0)

    def mean(values: Any) -> Any:
        return cells.total(xp.where(weights > 0, weights / count * values, 0))

    centres = list(map(mean, read))
    deviations = [own - centre for own, centre in zip(read, centres, strict=True)]
    value, slope, curve = formula.expanded(centres, deviations)
    if formula.shape is None:
        return value + slope
    usual = mean(curve)
    return value + slope - usual / (filled - 1).clip(1) + (curve - usual) / xp.sqrt(filled.clip(1))


def _in_batches(section: Section, request: Request, length: Any) -> Section:
    """From single observations to the cells that were asked for."""
    xp, batches = section.means.__array_namespace__(), request.batches
    cell = np.arange(cells_for(len(request.wanted)), dtype=np.int32)
    is_real = cell // batches < request.size
    sources = xp.where(is_real, cell // batches * length + cell % batches, 0)
    sums, failures, finite = (
        xp.where(is_real[None], folded(part, batches, length)[:, sources], 0)
        for part in (section.means, section.failures, section.finite)
    )
    return section._replace(means=sums / finite.clip(1), failures=failures, finite=finite)
