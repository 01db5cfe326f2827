"""Numbers, summaries and tables, in text and in HTML."""

import collections
import html
import math
import textwrap
from typing import Any

import numpy as np

from smras_jax.definition.goal import CONFIDENCE
from smras_jax.results.tables import Columns

# A title, and then a name and a text for each line.
Table = list[tuple[str, str]]
# Elements of a vector, and rows of a table.
MOST_SHOWN, MOST_ROWS = 12, 40
WIDTH = 100
LEFT = 'style="text-align:left"'
# Significant digits: with no uncertainty to go by; in a column of a table; of an uncertainty; and
# all that a float64 has.
USUAL_DIGITS, COLUMN_DIGITS, UNCERTAINTY_DIGITS, MOST_DIGITS = 6, 4, 2, 15
X_DIGITS = 5
# Numbers between these sizes are written out.
PLAIN_SIZES = 1e-4, 1e9
# The columns that go with the interval from `low` to `high`.
OF_THE_INTERVAL = "value", "change", "difference", "low", "high"
# Characters of a name or a cell.
LONGEST_CELL = 40
# Values that the summary of a batch lists.
MOST_COMMONEST = 3


def estimate(value: float, low: float, high: float, *, confidence: float = CONFIDENCE) -> str:
    shown, *ends = alike([value, low, high], (high - low) / 2, USUAL_DIGITS)
    interval = f"{100 * confidence:g}% interval {ends[0]} to {ends[1]}"
    return f"{shown} ({interval if high < np.inf or low > -np.inf else 'no interval'})"


def alike(values: Any, uncertainty: float = 0, digits: int = COLUMN_DIGITS) -> list[str]:
    """All to one decimal place: the second of the `uncertainty`, or else so many of the largest."""
    values = np.asarray(values, float) + 0.0
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if not largest:
        return [f"{own:g}" for own in values]
    size = math.floor(math.log10(largest))
    if is_uncertain := largest * 10.0**-MOST_DIGITS < uncertainty < math.inf:  # and not rounding
        digits = min(
            max(size - math.floor(math.log10(uncertainty)), -1) + UNCERTAINTY_DIGITS, MOST_DIGITS
        )
    if not PLAIN_SIZES[0] <= largest < PLAIN_SIZES[1]:
        return [f"{own:.{digits - 1}e}" for own in values]
    places = max(digits - 1 - size, 0)
    while not is_uncertain and places and _are_whole(values.round(places) * 10.0 ** (places - 1)):
        places -= 1
    return [f"{own:z.{places}f}" for own in values]


def _are_whole(values: np.ndarray) -> bool:
    return np.allclose(values, values.round(), rtol=0, atol=0.01, equal_nan=True)


def show(value: Any, digits: int = X_DIGITS) -> str:
    """A user's x, briefly."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        parts = [show(part, digits) for part in value[:MOST_SHOWN]]
        parts += ["..."] * (len(value) > MOST_SHOWN)
        return f"[{', '.join(parts)}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name}: {show(part, digits)}' for name, part in value.items())}}}"
    if isinstance(value, float | np.floating):
        return f"{value:.{digits}g}"
    return repr(value.item() if isinstance(value, np.generic) else value)


def cell(value: Any) -> str:
    return str(value) if isinstance(value, str) else show(value)


def over_seeds(column: np.ndarray) -> str:
    if column.dtype.kind == "f":
        return f"median {show(np.median(column, axis=0))}, sd {show(column.std(axis=0), 2)}"
    return commonest(column)


def commonest(column: np.ndarray) -> str:
    counted = collections.Counter(map(show, column)).most_common(MOST_COMMONEST)
    return ", ".join(f"{value} in {count}" for value, count in counted)


def applying(findings: dict[str, np.ndarray], rows: str | None) -> list[str]:
    """The texts that apply to any row. In a batch, `rows` says what those are."""
    return [
        f"In {np.sum(applies)} of {len(applies)} {rows}: {text}" if rows else text
        for text, applies in findings.items()
        if applies.any()
    ]


def as_text(table: Table, grid: Columns | None = None) -> str:
    """A text of several lines keeps them."""
    (title, _), *lines = table
    lines = [(_clipped(name), text) for name, text in lines]
    width = max(len(name) for name, _ in lines) + 4
    wrapped = [
        textwrap.fill(
            own,
            WIDTH,
            initial_indent=f"  {name * (not row)}".ljust(width),
            subsequent_indent=" " * width,
        )
        for name, text in lines
        for row, own in enumerate(text.split("\n"))
    ]
    for block in [] if grid is None else in_blocks(_cells(grid), WIDTH - 2):
        wrapped += ["", *(f"  {row}" for row in block)]
    return "\n".join([textwrap.fill(title, WIDTH), *wrapped])


def in_blocks(cells: list[list[str]], width: int) -> list[list[str]]:
    """The lines of a table, in blocks of columns that fit. Each block repeats the first column."""
    first, *others = ([_clipped(own) for own in column] for column in zip(*cells, strict=True))

    def padded(column: list[str]) -> list[str]:
        return [own.rjust(max(map(len, column))) for own in column]

    blocks = [padded(first)]
    for column in map(padded, others):
        if len(blocks[-1][0]) + 2 + len(column[0]) > width:
            blocks.append(padded(first))
        blocks[-1] = [f"{row}  {own}" for row, own in zip(blocks[-1], column, strict=True)]
    return blocks


def _clipped(text: str) -> str:
    """In the middle, since names tend to differ at their ends."""
    half = LONGEST_CELL // 2
    return text if len(text) <= LONGEST_CELL else f"{text[: half - 1]}…{text[-half:]}"


def as_html(table: Table, grid: Columns | None = None) -> str:
    (title, _), *lines = table
    rows = "".join(
        f"<tr><th {LEFT}>{html.escape(name)}</th><td {LEFT}>{_marked_up(text)}</td></tr>"
        for name, text in lines
    )
    text = f'<table><tr><th colspan="2" {LEFT}>{html.escape(title)}</th></tr>{rows}</table>'
    if grid is None:
        return text
    rows = "".join(
        f"<tr>{''.join(f'<{tag}>{html.escape(own)}</{tag}>' for own in row)}</tr>"
        for tag, row in zip(["th", *["td"] * (MOST_ROWS + 1)], _cells(grid), strict=False)
    )
    return f"{text}<table>{rows}</table>"


def _marked_up(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>" if "\n" in text else html.escape(text)


def _cells(grid: Columns) -> list[list[str]]:
    """The names, and then the first rows. A column with an interval has the digits of that.

    Only the interval that is named `low` and `high` is shown.
    """
    columns = {}
    for name, column in grid.items():
        prefix = "" if name in OF_THE_INTERVAL else f"{name} "
        ends = [grid.get(prefix + end) for end in ("low", "high")]
        if name.endswith((" low", " high")) and name.rpartition(" ")[0] in grid:
            continue
        if column.dtype.kind == "f" and column.ndim == 1:
            with np.errstate(invalid="ignore"):
                halves = np.zeros(0) if ends[0] is None else (ends[1] - ends[0]) / 2
            halves = halves[np.isfinite(halves) & (halves > 0)]
            columns[name] = alike(column[:MOST_ROWS], np.median(halves) if len(halves) else 0)
        else:
            columns[name] = list(map(cell, column[:MOST_ROWS]))
    is_cut = len(next(iter(grid.values()))) > MOST_ROWS
    rows = map(list, zip(*columns.values(), strict=True))
    return [list(columns), *rows, *[["..."] * len(columns)] * is_cut]
