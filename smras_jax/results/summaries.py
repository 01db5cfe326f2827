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
from smras_jax.results.display import (
    MOST_ROWS,
    MOST_SHOWN,
    Table,
    commonest,
    digits_for,
    estimate,
    show,
)
from smras_jax.results.sweep import ERROR
from smras_jax.results.tables import Columns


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
        grid = {
            name: column
            for name, column in result._table().items()
            if name not in ("observations", "ok", ERROR) and not name.endswith((" low", " high"))
        }
    return [(f"Result ({goal})", ""), *lines, *(("advice", text) for text in result.advice)], grid


def _of_seed(result: Any) -> Table:
    spent = f"{result.observations:,} of {result._budget:,}, in {result.iterations:,} iterations"
    return [
        *((name, show(value)) for name, value in _variables(result)),
        *[("runners-up", ", ".join(map(show, result.runners_up)))] * bool(result.runners_up),
        ("value", estimate(result.value, *result.interval)),
        *_gain(*result._outcome.gain[0]),
        *(line for name, own in result.outputs.items() for line in _output(name, own)),
        *(line for own in result.limits for line in _limit(own, result._facts.confidence)),
        ("observations", spent),
        ("solver", result.solver),
        ("status", f"{result.status} ({'ok' if result.ok else 'not ok'})"),
    ]


def _gain(gain: float, error: float) -> Table:
    if math.isnan(gain):
        return []
    if gain == error == 0:
        return [("gain on start", "none")]
    return [("gain on start", estimate(gain, gain - 2 * error, gain + 2 * error))]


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
        digits = digits_for(np.median(values), np.ptp(values))
        low, middle, high = (f"{part:.{digits}g}" for part in np.quantile(values, [0, 0.5, 1]))
        spread = f"median {middle}, from {low} to {high}"
    gains = result._outcome.gain[~np.isnan(result._outcome.gain[:, 0]), 0]
    return [
        *((name, _over_seeds(column)) for name, column in _variables(result)),
        ("value", spread),
        *([("gain on start", f"median {np.median(gains):.3g}")] if len(gains) else []),
        *((f"output {name}", _over_seeds(own.value)) for name, own in result.outputs.items()),
        *(("limit", _limit_over_seeds(own)) for own in result.limits),
    ]


def _totals(result: Any, row: str) -> Table:
    return [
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
    return f"{own.limit} is at {_over_seeds(own.value)}: {counts}"


def _variables(result: Any) -> list[tuple[str, Any]]:
    """A line for each array in x, or for each element if those have labels."""
    columns = result._space._columns(result._outcome.points)
    groups: dict[str, list] = {}
    for label, column in columns.items():
        groups.setdefault("x" + re.sub(r"\[[\d, ]+]$", "", label), []).append(column)
    lines = [
        (name, own[0] if name[1:] in columns else _side_by_side(own))
        for name, own in itertools.islice(groups.items(), MOST_ROWS)
    ]
    return [(name, own if result._is_batch else own[0]) for name, own in lines]


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    if len({column.dtype for column in columns}) == 1 and all(own.ndim == 1 for own in columns):
        return np.stack(columns, axis=1)
    return np.stack([np.fromiter(column, object) for column in columns], axis=1)


def _over_seeds(column: np.ndarray) -> str:
    if column.dtype.kind == "f":
        return f"median {show(np.median(column, axis=0))}, sd {show(column.std(axis=0), 2)}"
    return commonest(column)
