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
# Significant digits: with no uncertainty to go by; the fewest; and all that a float64 has.
USUAL_DIGITS, LEAST_DIGITS, MOST_DIGITS = 6, 3, 15
# Values that the summary of a batch lists.
MOST_COMMONEST = 3


def estimate(value: float, low: float, high: float, *, confidence: float = CONFIDENCE) -> str:
    digits = digits_for(value, high - low)
    interval = f"{100 * confidence:g}% interval {low:.{digits}g} to {high:.{digits}g}"
    return f"{value:.{digits}g} ({interval if high < np.inf or low > -np.inf else 'no interval'})"


def show(value: Any, digits: int = 5) -> str:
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


def digits_for(value: float, uncertainty: float) -> int:
    """Two more than the uncertainty leaves unchanged."""
    if not (0 < uncertainty < math.inf and 0 < abs(value) < math.inf):
        return USUAL_DIGITS
    orders = math.floor(math.log10(abs(value)) - math.log10(uncertainty))
    return min(LEAST_DIGITS + max(orders, 0), MOST_DIGITS)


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
    (title, _), *lines = table
    width = max(len(name) for name, _ in lines) + 4
    wrapped = [
        textwrap.fill(
            text, WIDTH, initial_indent=f"  {name}".ljust(width), subsequent_indent=" " * width
        )
        for name, text in lines
    ]
    if grid is not None:
        cells = _cells(grid)
        widths = np.char.str_len(np.array(cells)).max(axis=0)
        wrapped += ["", *("  " + "  ".join(map(str.rjust, row, widths)) for row in cells)]
    return "\n".join([title, *wrapped])


def as_html(table: Table, grid: Columns | None = None) -> str:
    (title, _), *lines = table
    rows = "".join(
        f"<tr><th {LEFT}>{html.escape(name)}</th><td {LEFT}>{html.escape(text)}</td></tr>"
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


def _cells(grid: Columns) -> list[list[str]]:
    """The names, and then the first rows."""
    shown = zip(*(column[:MOST_ROWS] for column in grid.values()), strict=True)
    rows = [list(map(cell, row)) for row in shown]
    is_cut = len(next(iter(grid.values()))) > MOST_ROWS
    return [list(grid), *rows, *[["..."] * len(grid)] * is_cut]
