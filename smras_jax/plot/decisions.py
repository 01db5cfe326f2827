"""Pictures of a sweep, a trade-off, a selection and sensitivities."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from smras_jax.plot.drawing import new_axes, plain
from smras_jax.results import display
from smras_jax.results.result import Result
from smras_jax.results.selection import Selection
from smras_jax.results.sensitivity import Sensitivity
from smras_jax.support import checks

MOST_DESIGNS, MOST_PANELS, PANELS_IN_A_ROW = 30, 24, 4
COLOURS = {"best": "C3", "contender": "C1", "dropped": "C0", "breaks a limit": "0.6"}


def sweep(result: Result, ax: Axes | None = None, *, along: str, show: str = "value") -> Axes:
    """One column of a sweep's `to_pandas()` against another, with its intervals if it has any.

    Scenarios that are not `ok` are crosses, off the line.
    """
    checks.instance("result", result, Result, "what sm.sweep returns")
    table = result._table()
    across, heights = _column(table, "along", along), _column(table, "show", show)
    across = across if across.ndim == 1 else np.array(list(map(display.show, across)))
    order, ax = np.argsort(across, kind="stable"), ax or new_axes()
    good, bad = order[table["ok"][order]], order[~table["ok"][order]]
    (line,) = ax.plot(across[good], heights[good], ".-")
    low, high = (table.get(end if show == "value" else f"{show} {end}") for end in ("low", "high"))
    if low is not None and high is not None:
        ax.vlines(across[good], low[good], high[good], color=line.get_color())
    if len(bad):
        ax.plot(across[bad], heights[bad], "x", color="C3", label="not ok")
        ax.legend()
    objective = result._facts.goal.objective
    name = str(objective) if show == "value" and objective.names[0] else show
    ax.set(xlabel=plain(along), ylabel=plain(name))
    return ax


def trade_off(result: Result, ax: Axes | None = None, *, show: str = "value") -> Axes:
    """The best objective, or another column, against the level of the limit. See `sweep`."""
    checks.instance("result", result, Result, "what sm.trade_off returns")
    swept = result._facts.sweep
    if swept is None or swept.limit is None:
        raise ValueError("result has no levels of a limit. Pass what sm.trade_off returns.")
    ax = sweep(result, ax, along="level", show=show)
    limit = result._facts.goal.subject_to[swept.limit]
    ax.set_xlabel(plain(f"{limit.statistic} {limit.relation} level"))
    return ax


def selection(choice: Selection, ax: Axes | None = None) -> Axes:
    """How far each of the leading designs is from the chosen one, beside the tolerance."""
    checks.instance("choice", choice, Selection, "what sm.select returns")
    if choice._is_batch:
        raise ValueError("choice is a batch, and this picture is of one seed. Pass choice[0].")
    table = {name: column[:MOST_DESIGNS] for name, column in choice._columns().items()}
    rows, tolerance = np.arange(len(table["design"])), choice._guarantee.tolerance
    ax = ax or new_axes(max(3.0, 0.25 * len(rows) + 1))
    ax.axvspan(-tolerance, tolerance, color="0.9", label="tolerance")
    for verdict, colour in COLOURS.items():
        if (own := table["verdict"] == verdict).any():
            ax.hlines(rows[own], table["low"][own], table["high"][own], color=colour)
            ax.plot(table["difference"][own], rows[own], "o", color=colour, label=verdict)
    ax.set_yticks(rows, list(map(plain, table["design"])))
    ax.set(xlabel="difference from the chosen design", ylim=(len(rows) - 0.5, -0.5))
    ax.legend()
    return ax


def sensitivity(
    found: Sensitivity, ax: Axes | None = None, *, variable: str | None = None, show: str = "change"
) -> Any:
    """A column of `to_pandas()` along one `variable`.

    With no `variable` or `ax` it returns a panel for each of the 24 that matter most.
    """
    checks.instance("found", found, Sensitivity, "what sm.sensitivity returns")
    table, names = found._columns(), list(dict.fromkeys(found.variable.tolist()))
    heights = _column(table, "show", show)
    if variable is None and ax is None and len(names) > 1:
        pairs = zip(panels := _panels(min(len(names), MOST_PANELS)), names, strict=False)
        for index, (panel, name) in enumerate(pairs):
            sensitivity(found, panel, variable=name, show=show)
            panel.yaxis.label.set_visible(index % PANELS_IN_A_ROW == 0)
        return panels
    if variable not in names and (variable is not None or len(names) > 1):
        raise ValueError(f"variable is {variable!r}. Pass one of {names}.")
    own, ax = found.variable == (variable or names[0]), ax or new_axes()
    settings = found.setting[own].tolist()
    is_number = all(isinstance(setting, int | float) for setting in settings)
    across = np.array(settings if is_number else [plain(display.cell(s)) for s in settings])
    low, high = (table[end if show == "change" else f"{show} {end}"] for end in ("low", "high"))
    ax.axhline(0, color="0.8", linewidth=0.8)
    order = np.argsort(across) if is_number else slice(None)
    ax.plot(across[order], heights[own][order], ".-" if is_number else "o")
    ax.vlines(across, low[own], high[own])
    ax.plot(across[found.is_centre[own]], heights[own & found.is_centre], "*", color="C3", ms=11)
    label = "change in the objective" if show == "change" else f"change in {show}"
    ax.set(xlabel=plain(variable or names[0]), ylabel=plain(label))
    return ax


def _column(table: dict[str, np.ndarray], argument: str, name: str) -> np.ndarray:
    if name not in table:
        raise ValueError(f"{argument} is {name!r}, which is no column. Pass one of {list(table)}.")
    return table[name]


def _panels(count: int) -> np.ndarray:
    rows, columns = math.ceil(count / PANELS_IN_A_ROW), min(count, PANELS_IN_A_ROW)
    size = 3 * columns + 0.5, 2.8 * rows
    panels = plt.subplots(rows, columns, sharey=True, figsize=size, layout="constrained")[1].ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]
