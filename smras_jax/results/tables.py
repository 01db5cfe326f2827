"""Tables of named columns: for pandas, and for a summary."""

from typing import Any

import numpy as np

from smras_jax.spaces import Space

Columns = dict[str, np.ndarray]


def name_of(label: str) -> str:
    """A coordinate's name, from its label in a space."""
    return label[1:] if label[:1] == "." else f"x{label}"


def of_points(space: Space, points: np.ndarray) -> Columns:
    """A column for each coordinate, in the user's units."""
    columns = space._columns(points)
    return {f"x{label}": column for label, column in columns.items()}


def of_estimates(name: str, value: np.ndarray, interval: np.ndarray) -> Columns:
    """Three columns for each element. Rows are on the first axis."""
    columns: Columns = {}
    for index in np.ndindex(value.shape[1:]):
        own = name + "".join(f"[{place}]" for place in index)
        low, high = interval[:, *index].T
        columns |= {own: value[:, *index], f"{own} low": low, f"{own} high": high}
    return columns


def as_frame(columns: Columns) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_pandas needs pandas. In a clone of smras_jax, run: pip install '.[plot]'"
        ) from error
    return pandas.DataFrame({n: list(c) if c.ndim > 1 else c for n, c in columns.items()})
