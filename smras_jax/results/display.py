"""A result as a short table, in text and in HTML."""

import collections
import html
import itertools
import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smras_jax.goal import CONFIDENCE
from smras_jax.statistics import Mean

Table = list[tuple[str, str]]
# Elements of a vector.
MOST_SHOWN = 12


def summary(result: Any) -> Table:
    """The title, then a name and a text for each line."""
    goal, objective = "maximum" if result._maximize else "minimum", result._facts.goal.objective
    goal += "" if objective == Mean() else f" of {objective}"
    lines = _of_batch(result) if result._is_batch else _of_seed(result)
    title = f"Result ({goal}, {len(result)} seeds)" if result._is_batch else f"Result ({goal})"
    return [(title, ""), *lines, *(("advice", text) for text in result.advice)]


def _of_seed(result: Any) -> Table:
    spent = f"{result.observations:,} of {result._budget:,}, in {result.iterations:,} iterations"
    return [
        *((name, show(value)) for name, value in _variables(result.x, "x")),
        ("value", estimate(result.value, *result.interval)),
        *_gain(*result._outcome.gain[0]),
        *(line for name, own in result.outputs.items() for line in _output(name, own)),
        *(line for own in result.limits for line in _limit(own, result._facts.confidence)),
        ("observations", spent),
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


def estimate(value: float, low: float, high: float, *, confidence: float = CONFIDENCE) -> str:
    digits = _digits(value, high - low)
    interval = f"{100 * confidence:g}% interval {low:.{digits}g} to {high:.{digits}g}"
    return f"{value:.{digits}g} ({interval if high < np.inf or low > -np.inf else 'no interval'})"


def _of_batch(result: Any) -> Table:
    values = result.value[np.isfinite(result.value)]
    spread = "none"
    if len(values):
        digits = _digits(np.median(values), np.ptp(values))
        low, middle, high = (f"{part:.{digits}g}" for part in np.quantile(values, [0, 0.5, 1]))
        spread = f"median {middle}, from {low} to {high}"
    gains = result._outcome.gain[~np.isnan(result._outcome.gain[:, 0]), 0]
    statuses = collections.Counter(map(str, result.status)).most_common()
    return [
        *((name, _over_seeds(column)) for name, column in _variables(result.x, "x")),
        ("value", spread),
        *([("gain on start", f"median {np.median(gains):.3g}")] if len(gains) else []),
        *((f"output {name}", _over_seeds(own.value)) for name, own in result.outputs.items()),
        *(("limit", _limit_over_seeds(own)) for own in result.limits),
        ("observations", f"up to {result.observations.max():,} of {result._budget:,} a seed"),
        ("status", ", ".join(f"{status} ({count})" for status, count in statuses)),
    ]


def _limit_over_seeds(own: Any) -> str:
    met, binds = (part.reshape(len(part), -1) for part in (own.met, own.binds))
    counts = f"met in {met.all(axis=1).sum()}, binds in {binds.any(axis=1).sum()}"
    return f"{own.limit} is at {_over_seeds(own.value)}: {counts}"


def _variables(x: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(x, dict):
        for key, part in x.items():
            yield from _variables(part, f"{name}.{key}")
    else:
        yield name, x


def _over_seeds(column: np.ndarray) -> str:
    if column.dtype.kind == "f":
        return f"median {show(np.median(column, axis=0))}, sd {show(column.std(axis=0), 2)}"
    commonest = collections.Counter(map(show, column)).most_common(3)
    return ", ".join(f"{value} in {count}" for value, count in commonest)


def show(value: Any, digits: int = 5) -> str:
    """A user's x, briefly."""
    if isinstance(value, np.ndarray) and value.ndim:
        parts = [show(part, digits) for part in value[:MOST_SHOWN]]
        parts += ["..."] * (len(value) > MOST_SHOWN)
        return f"[{', '.join(parts)}]"
    if isinstance(value, float | np.floating):
        return f"{value:.{digits}g}"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _digits(value: float, uncertainty: float) -> int:
    """Two more than the uncertainty leaves unchanged."""
    if not (0 < uncertainty < math.inf and 0 < abs(value) < math.inf):
        return 6
    return min(max(3 + math.floor(math.log10(abs(value)) - math.log10(uncertainty)), 3), 15)


def as_text(table: Table) -> str:
    (title, _), *lines = table
    width = max(len(name) for name, _ in lines) + 4
    wrapped = (
        textwrap.fill(
            text, 100, initial_indent=f"  {name}".ljust(width), subsequent_indent=" " * width
        )
        for name, text in lines
    )
    return "\n".join([title, *wrapped])


def as_html(table: Table) -> str:
    (title, _), *lines = table
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in lines
    )
    return f'<table><tr><th colspan="2" {left}>{html.escape(title)}</th></tr>{rows}</table>'
