"""Pictures of how a search went."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from smras_jax.plot.drawing import new_axes, plain
from smras_jax.results import display
from smras_jax.results.result import Result
from smras_jax.simulation.worker import take
from smras_jax.spaces import Choice
from smras_jax.spaces.mixed import Mixed
from smras_jax.support import checks

Objective = Callable[[Any], Any]
# Characters that fit side by side under a picture.
LONGEST_ROW_OF_LABELS = 40
# Up to this many options, even those that are never drawn get a bar.
FEW_OPTIONS = 30
ANSWER_MARK: dict[str, Any] = {
    "marker": "*",
    "markersize": 12,
    "linestyle": "",
    "color": "C3",
    "clip_on": False,
    "label": "answer",
}


def path(
    result: Result,
    ax: Axes | None = None,
    *,
    objective: Objective | None = None,
    coordinates: tuple[int, int] = (0, 1),
) -> Axes:
    """One seed's means, with ellipses of two standard deviations, over contours of `objective`.

    `coordinates` picks two of the first four. The others are held at the answer.
    """
    history, pair = _one(result).history, list(coordinates)
    shown = history.correlation.shape[-1]
    if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(range(shown)):
        raise ValueError(f"coordinates is {coordinates!r}. Pass two different ones below {shown}.")
    ax = ax or new_axes()
    start = result._space._first_mode_and_spread()[0]
    means, answer = np.vstack([start, history.mean])[:, pair], result._outcome.points[0]
    angles = np.linspace(0, 2 * np.pi, 100)
    for k in np.unique(np.geomspace(1, len(history.mean), 12).astype(int)) - 1:
        phase = np.arccos(np.clip(history.correlation[k, pair[0], pair[1]], -1, 1))
        ring = np.cos(angles[:, None] + [0, phase]) * 2 * history.spread[k, pair]
        ax.plot(*(means[k + 1] + ring).T, color="C0", linewidth=0.8, alpha=0.7)
    ax.plot(*means.T, ".-", color="C1", markersize=3, linewidth=1, label="mean")
    ax.plot(*means[0], "o", color="C1", label="start")
    ax.plot(*answer[pair], **ANSWER_MARK)
    _mark_bounds(ax, result, pair)
    if objective is not None:
        mesh = np.meshgrid(np.linspace(*ax.get_xlim(), 60), np.linspace(*ax.get_ylim(), 60))
        points = np.tile(answer, (mesh[0].size, 1))
        points[:, pair] = np.column_stack([part.ravel() for part in mesh])
        heights = heights_at(result, objective, points).reshape(mesh[0].shape)
        shares = np.linspace(0.06, 0.97, 12) ** 2
        levels = np.nanquantile(heights, 1 - shares if result._maximize else shares)
        ax.contour(*mesh, heights, np.unique(levels), colors="0.75", linewidths=0.6, zorder=0)
    ax.set(xlabel=plain(history.labels[pair[0]]), ylabel=plain(history.labels[pair[1]]))
    ax.legend()
    return ax


def diagnostics(result: Result, ax: Axes | None = None) -> Axes:
    """One seed's N, M, effective sample size, rho and spread, with steps 3b and 3c marked."""
    history, ax = _one(result).history, ax or new_axes()
    varies = history.spread[0] > 0
    lines = {
        "sample size N": history.sample_size,
        "replications M": history.replications,
        "effective size": history.effective_size,
        "elite fraction ρ": history.elite_fraction,
        "spread / first": (history.spread[:, varies] / history.spread[0, varies]).max(1, initial=0),
    }
    for name, values in lines.items():
        ax.plot(history.iteration, np.where(values > 0, values, np.nan), label=name)
    for step, marker in (("3b", "v"), ("3c", "x")):
        if (taken := history.step == step).any():
            places = history.iteration[taken], history.sample_size[taken]
            ax.plot(*places, marker, color="k", markersize=4, label=f"step {step}")
    ax.set(xlabel="iteration", yscale="log")
    ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def probabilities(result: Result, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """How often one seed's last distribution gives each value of a discrete variable.

    In a mixed space, `variable` names it. After a restart, an earlier search may have the answer.
    """
    space, keys = _one(result)._space, jax.random.split(jax.random.key(0), 10_000)
    draws = jax.jit(jax.vmap(space.sample, (None, 0)))(result.state.smoothed, keys)
    points, answer = np.asarray(space.snap(draws)), result._outcome.points
    if isinstance(space, Mixed):
        answer = space.part(variable, answer)[1]
        space, points = space.part(variable, points)
    if space.continuous.any():
        raise ValueError("The variable is real, so its values have no probabilities. Use path.")
    if not isinstance(space, Choice):
        points, answer = (
            np.column_stack(list(space._columns(own).values())) for own in (points, answer)
        )
    ax = ax or new_axes()
    if restarts := result.history.restarts.max(initial=0):
        ax.set_title(f"The last of {restarts + 1} searches", loc="right", fontsize="medium")
    if space.dimension == 1:
        values, counts = np.unique(points, return_counts=True)
        if isinstance(space, Choice) and len(space.options) <= FEW_OPTIONS:
            counts = np.bincount(points[:, 0].astype(int), minlength=len(space.options))
            values = np.arange(len(counts))
        names = list(map(str, values))
        if isinstance(space, Choice):
            names = [plain(display.cell(space.options[int(value)])) for value in values]
        name = plain(variable or "x")
        if isinstance(space, Choice) and sum(map(len, names)) > LONGEST_ROW_OF_LABELS:
            ax.barh(values, counts / len(points), tick_label=names)
            ax.plot(0, answer[0, 0], **ANSWER_MARK)
            ax.set(xlabel="probability", ylabel=name, ylim=(values[-1] + 0.6, values[0] - 0.6))
        else:
            ax.bar(values, counts / len(points))
            ax.plot(answer[0, 0], 0, **ANSWER_MARK)
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            if isinstance(space, Choice):
                ax.set_xticks(values, names)
            ax.set(xlabel=name, ylabel="probability")
        ax.legend()
        return ax
    low, high = points.min() - 0.5, points.max() + 0.5
    bins = int(min(high - low, 200))
    table = np.array([np.histogram(column, bins, (low, high))[0] for column in points.T])
    extent = (-0.5, space.dimension - 0.5, low, high)
    image = ax.imshow(table.T / len(points), "Blues", origin="lower", extent=extent, aspect="auto")
    image.set_clim(0, 1)
    ax.plot(answer[0], **ANSWER_MARK)
    ax.legend()
    ax.figure.colorbar(image, ax=ax, label="probability")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"index in {plain(variable or 'x')}", ylabel="value")
    return ax


def _mark_bounds(ax: Axes, result: Result, pair: list[int]) -> None:
    """Those that are in view."""
    bounds, name = np.array(result._space._bounds)[:, pair].T, "bound"
    views = zip((ax.axvline, ax.axhline), (ax.get_xlim(), ax.get_ylim()), bounds, strict=True)
    for draw, (low, high), own in views:
        for bound in own[(low <= own) & (own <= high)]:
            draw(bound, color="k", linestyle="--", linewidth=0.8, label=name)
            name = "_" + name  # hidden from the legend


def runs_of(result: Result) -> list[Result]:
    checks.instance("result", result, Result, "what sm.run returns")
    if not np.all(result.iterations):
        raise ValueError("result has no iterations, so there is nothing to draw. Run for longer.")
    return list(result) if result._is_batch else [result]


def _one(result: Result) -> Result:
    if runs_of(result)[0] is not result:
        raise ValueError("result is a batch, and this picture is of one seed. Pass result[0].")
    return result


def heights_at(result: Result, objective: Objective, points: np.ndarray) -> np.ndarray:
    xs = result._space.present(points)
    return np.array([objective(take(xs, index)) for index in range(len(points))], float)
