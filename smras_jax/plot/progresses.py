"""How the objective and the limits moved towards the answer."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from smras_jax.definition.goal import Terms
from smras_jax.definition.statistics import Mean
from smras_jax.definition.tails import Quantile
from smras_jax.plot.drawing import band, new_axes, plain
from smras_jax.plot.runs import Objective, heights_at, runs_of
from smras_jax.results.result import Result

# Each point pools the iterations in a stretch of the axis, whose late ones are the longest.
STRETCHES = 30
MOST_LIMITS, LIMIT_HEIGHT = 6, 1.7
# The scale is linear within this quantile of a curve's distances from its end, and logarithmic
# beyond, so that both the first fall and the last show.
LINEAR_SHARE, TICKS = 0.4, 7


class _Limit(NamedTuple):
    name: str
    rows: slice  # among the margins
    sign: int
    bounds: np.ndarray


def progress(
    result: Result,
    ax: Axes | None = None,
    *,
    objective: Objective | None = None,
    label: str | None = None,
) -> Axes:
    """The objective against observations: for a batch, the median and the middle 80% of the seeds.

    It is the mean over the samples, with a star for the answer's value. If you know the true
    `objective(x)`, it is that at the centre of the distribution. Without an `ax`, each limit gets a
    panel below. One seed's restarts are lines.
    """
    runs = runs_of(result)
    # Each level of a trade-off has its own bound, so they share no panel.
    has_levels = len(runs) > 1 and result._facts.sweep and result._facts.sweep.limit is not None
    limits = [] if ax is not None or has_levels else list(_limits(runs[0]))[:MOST_LIMITS]
    ax, *panels = [ax] if ax is not None else _panels(len(limits))
    spent = np.concatenate([run.history.observations for run in runs]).clip(1)
    grid = np.geomspace(spent.min(), spent.max(), STRETCHES)
    grid = np.unique(spent[np.abs(spent[:, None] - grid).argmin(axis=0)])
    band(ax, grid, np.array([_objective(run, grid, objective) for run in runs]), label)
    curve, colour = ax.lines[-1].get_ydata(), ax.lines[-1].get_color()
    if objective is not None:
        answers = np.median([objective(run.x) for run in runs])
        ax.plot(np.max(result.observations), answers, "*", color=colour, ms=11)
    elif valued := sorted((run for run in runs if np.isfinite(run.value)), key=lambda r: r.value):
        run = valued[len(valued) // 2]
        ax.vlines(run.observations, *run.interval, color=colour)
        name = "answer" if label is None else None
        ax.plot(run.observations, run.value, "*", color=colour, ms=11, label=name)
    if objective is None:
        _magnify(ax, np.asarray(curve), np.asarray(ax.lines[-1].get_ydata())[-1])
    if len(runs) == 1:
        history = runs[0].history
        for index, place in enumerate(history.observations[1:][np.diff(history.restarts) > 0]):
            name = "restart" if index == 0 and label is None else None
            ax.axvline(place, color="0.7", linewidth=0.6, zorder=0, label=name)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    for panel, limit in zip(panels, limits, strict=True):
        _draw_limit(panel, limit, runs, grid)
    statistic = result._facts.goal.objective
    ax.set(xscale="log", ylabel="objective" if statistic == Mean() else plain(str(statistic)))
    [ax, *panels][-1].set_xlabel("observations")
    return ax


def _panels(limits: int) -> list[Axes]:
    if not limits:
        return [new_axes()]
    heights = [3, *[LIMIT_HEIGHT] * limits]
    shape: dict[str, Any] = {
        "figsize": (6, sum(heights)),
        "height_ratios": heights,
        "layout": "constrained",
    }
    return list(plt.subplots(len(heights), sharex=True, **shape)[1])


def _objective(run: Result, grid: np.ndarray, objective: Objective | None) -> np.ndarray:
    history = run.history
    if objective is not None:
        reached = np.maximum(np.searchsorted(history.observations, grid, side="right") - 1, 0)
        return heights_at(run, objective, history.mean[reached])
    # Older files have only the threshold.
    return _pooled(
        run, grid, np.where(np.isnan(history.objective), history.threshold, history.objective)
    )


def _pooled(run: Result, grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean in each stretch; in one with no iteration, that of the last that had one."""
    spent = run.history.observations
    stretch, is_known = np.searchsorted(grid, spent), np.isfinite(values)
    weights = np.diff(spent, prepend=0) * is_known
    sums, totals = (
        np.bincount(stretch, own, len(grid) + 1)[:-1]
        for own in (weights * np.where(is_known, values, 0), weights)
    )
    latest = np.maximum.accumulate(
        np.where(totals > 0, np.arange(len(grid)), np.argmax(totals > 0))
    )
    return (sums / np.where(totals > 0, totals, np.nan))[latest]


def _limits(run: Result) -> Iterator[_Limit]:
    """A limit on a quantile is one on the chance of passing its bound."""
    if "margins" not in run._columns:
        return
    first = 0
    for own, term in zip(run.limits, Terms(run._facts.goal, run._facts.shapes).limits, strict=True):
        rows, statistic = slice(first, first + term.size), term.statistic
        first += term.size
        if isinstance(statistic, Quantile):
            allowed = 1 - statistic.level if term.sign > 0 else statistic.level
            yield _Limit(
                f"the chance of breaking {own.limit}", rows, 1, np.full(term.size, allowed)
            )
        else:
            bounds = np.broadcast_to(own.limit.bound, term.size)
            yield _Limit(str(own.limit), rows, term.sign, bounds)


def _draw_limit(ax: Axes, limit: _Limit, runs: list[Result], grid: np.ndarray) -> None:
    """A line for each element, of the median seed."""
    margins = [[_pooled(run, grid, own) for own in run._columns["margins"][0].T] for run in runs]
    curves = limit.bounds[:, None] + limit.sign * np.median(margins, axis=0)[limit.rows]
    ax.plot(grid, curves.T, linewidth=1)
    for bound in np.unique(limit.bounds):
        ax.axhline(bound, color="k", linestyle="--", linewidth=0.8)
    _magnify(ax, curves, np.median(limit.bounds), TICKS // 2 + 1)
    ax.set_title(plain(limit.name), loc="left", fontsize="medium")


def _magnify(ax: Axes, curve: np.ndarray, end: float, ticks: int = TICKS) -> None:
    distances = np.abs(curve[np.isfinite(curve)] - end)
    if not np.any(distances > 0):
        return
    width = np.quantile(distances[distances > 0], LINEAR_SHARE)
    scale = (lambda y: np.arcsinh((y - end) / width)), (lambda z: end + width * np.sinh(z))
    ax.set_yscale("function", functions=scale)
    ax.autoscale_view()
    low, high = scale[0](np.array(ax.get_ylim()))
    places = scale[1](np.linspace(low, high, 2 * ticks + 1))
    # The roundest number in each stretch of the axis.
    stretches = zip(places[:-1:2], places[1::2], places[2::2], strict=True)
    each = ((MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(a, c), b) for a, b, c in stretches)
    view = ax.get_ylim()
    ax.set_yticks(np.unique([own[np.abs(own - middle).argmin()] for own, middle in each]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z.10g}"))
    ax.set_ylim(view)
