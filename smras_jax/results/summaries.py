"""What the summary of a `Result` says."""

import collections
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from smras_jax.definition.goal import CONFIDENCE
from smras_jax.definition.statistics import Mean
from smras_jax.results import display, remarks
from smras_jax.results.display import MOST_ROWS, MOST_SHOWN, Table, estimate, over_seeds, show
from smras_jax.results.sweep import ERROR
from smras_jax.results.tables import Columns
from smras_jax.selection.intervals import USUAL_CRITICAL_VALUE


def of_result(result: Any) -> tuple[Table, Columns | None]:
    """The title, then a name and a text for each line; and for a sweep, its table."""
    goal, objective = "maximum" if result._maximize else "minimum", result._facts.goal.objective
    goal += "" if objective == Mean() else f" of {objective}"
    grid = None
    if not result._is_batch:
        lines = _of_seed(result)
    elif result._facts.sweep is None:
        goal, lines = f"{goal}, {len(result)} seeds", _of_batch(result) + _totals(result, "seed")
    else:
        goal, lines = f"{goal}, {len(result)} scenarios", _totals(result, "scenario")
        hidden = "observations", "ok", ERROR
        grid = {name: own for name, own in result._table().items() if name not in hidden}
    return [(f"Result ({goal})", ""), *lines, *(("advice", text) for text in result.advice)], grid


def _of_seed(result: Any) -> Table:
    spent = f"{result.observations:,} of {result._budget:,}, in {result.iterations:,} iterations"
    return [
        *((name, _of_variable(own, 0, _digits_of_x(result))) for name, own in _variables(result)),
        *[("runners-up", ", ".join(map(show, result.runners_up)))] * bool(result.runners_up),
        ("value", estimate(result.value, *result.interval)),
        *_gain(*result._outcome.gain[0]),
        *(line for name, own in result.outputs.items() for line in _output(name, own)),
        *(line for own in result.limits for line in _limit(own, result._facts.confidence)),
        *remarks.of_seed(result),
        ("observations", spent),
        ("solver", result.solver),
        ("status", f"{result.status} ({'ok' if result.ok else 'not ok'})"),
    ]


def _gain(gain: float, error: float) -> Table:
    if math.isnan(gain):
        return []
    if gain == error == 0:
        return [("gain on start", "none")]
    half = USUAL_CRITICAL_VALUE * error
    return [("gain on start", estimate(gain, gain - half, gain + half))]


def _output(name: str, own: Any) -> Table:
    return _elements(f"output {name}", own, lambda index, text: text, CONFIDENCE)


def _limit(own: Any, confidence: float) -> Table:
    def line(index: tuple, text: str) -> str:
        verdict = "met" if np.asarray(own.met)[index] else "not shown to be met"
        binds = "binds" if np.asarray(own.binds)[index] else "does not bind"
        return f"{text}: {verdict}, {binds}"

    lines = _elements("", own, line, confidence)
    if lines[0][0]:
        return [("limit", f"{own.limit}"), *((f"  {name}", text) for name, text in lines)]
    return [("limit", f"{own.limit} is at {lines[0][1]}")]


def _elements(name: str, own: Any, line: Callable, confidence: float) -> Table:
    """A line for a scalar, or for each of the first elements of a vector."""
    values = np.asarray(own.value)
    return [
        (
            name + "".join(f"[{place}]" for place in index),
            line(
                index, estimate(values[index].item(), *own.interval[index], confidence=confidence)
            ),
        )
        for index in itertools.islice(np.ndindex(values.shape), MOST_SHOWN)
    ] + [(f"{name}...", f"{values.size - MOST_SHOWN} more")] * (values.size > MOST_SHOWN)


def _of_batch(result: Any) -> Table:
    values = result.value[np.isfinite(result.value)]
    spread = "none"
    if len(values):
        low, middle, high = display.alike(np.quantile(values, [0, 0.5, 1]), np.ptp(values) / 2)
        spread = f"median {middle}, from {low} to {high}"
    gains = result._outcome.gain[~np.isnan(result._outcome.gain[:, 0]), 0]
    return [
        *((name, _of_variable(own, None)) for name, own in _variables(result)),
        ("value", spread),
        *([("gain on start", f"median {np.median(gains):.3g}")] if len(gains) else []),
        *((f"output {name}", over_seeds(own.value)) for name, own in result.outputs.items()),
        *(("limit", _limit_over_seeds(own)) for own in result.limits),
        *remarks.of_agreement(result),
    ]


def _totals(result: Any, row: str) -> Table:
    return [
        *remarks.of_rows(result, row),
        ("observations", f"up to {result.observations.max():,} of {result._budget:,} a {row}"),
        ("solver", _counted(result.solver, "; ")),
        ("status", _counted(result.status, ", ")),
    ]


def _counted(values: np.ndarray, separator: str) -> str:
    counts = collections.Counter(map(str, values)).most_common()
    return separator.join(f"{value} ({count})" for value, count in counts)


def _limit_over_seeds(own: Any) -> str:
    met, binds = (part.reshape(len(part), -1) for part in (own.met, own.binds))
    counts = f"met in {met.all(axis=1).sum()}, binds in {binds.any(axis=1).sum()}"
    return f"{own.limit} is at {over_seeds(own.value)}: {counts}"


def _variables(result: Any) -> list[tuple[str, dict[tuple[str, ...], np.ndarray]]]:
    """A line for each array in x, or for each element of a vector with labels. Its elements are
    known by their labels on each axis.
    """
    groups: dict[str, dict] = {}
    for label, column in result._space._columns(result._outcome.points).items():
        found = re.fullmatch(r"(.*)\[(\d+|[^][]*, [^][]*)]", label)
        name, place = (found[1], tuple(found[2].split(", "))) if found else (label, ())
        groups.setdefault(f"x{name}", {})[place] = column
    return list(itertools.islice(groups.items(), MOST_ROWS))


def _digits_of_x(result: Any) -> int:
    """More where a variable is far larger than its range, as a date is."""
    spreads = result._space._first_mode_and_spread()[1]
    is_used = result._space.continuous & (spreads > 0)
    ratio = np.nan_to_num(np.abs(result._outcome.points[0, is_used]) / spreads[is_used])
    return min(display.X_DIGITS + int(np.log10(ratio.max(initial=1))), display.MOST_DIGITS)


def _of_variable(
    elements: dict[tuple[str, ...], np.ndarray], seed: int | None, digits: int = display.X_DIGITS
) -> str:
    """Of one seed, or over them all."""
    columns, axes = list(elements.values()), len(next(iter(elements)))
    if axes >= 2:
        return _as_matrix(elements, seed)
    if len({column.dtype for column in columns}) > 1 or any(own.ndim > 1 for own in columns):
        columns = [np.fromiter(column, object) for column in columns] if axes else columns
    values = np.stack(columns, axis=1) if axes else columns[0]
    return over_seeds(values) if seed is None else show(values[seed], digits)


def _as_matrix(elements: dict[tuple[str, ...], np.ndarray], seed: int | None) -> str:
    values = [np.median(own) if seed is None else own[seed] for own in elements.values()]
    rows: dict[str, dict[str, str]] = {}
    for (*row, column), text in zip(elements, display.alike(values), strict=True):
        rows.setdefault(", ".join(row), {})[column] = text
    heads, corner = list(next(iter(rows.values()))), "median" if seed is None else "·"
    cells = [[corner, *heads], *([name, *own.values()] for name, own in rows.items())]
    cells = [own[: MOST_SHOWN + 1] + ["..."] * (len(heads) > MOST_SHOWN) for own in cells]
    blocks = display.in_blocks(cells[: MOST_SHOWN + 1], display.WIDTH - display.LONGEST_CELL - 4)
    more = [f"and {len(rows) - MOST_SHOWN} more rows"] * (len(rows) > MOST_SHOWN)
    return "\n".join([*itertools.chain(*blocks), *more])
