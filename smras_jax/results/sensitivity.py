"""What `sensitivity` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smras_jax.results import display, tables
from smras_jax.results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """A row for each setting of each variable, the others being held where they are.

    Attributes:
        variable: the name of the coordinate that moved.
        setting: its value, in the user's units.
        is_centre: whether that is its value in `x`.
        change: an `Estimate` of the objective there less that at `x`, with paired intervals. It is
            NaN where the constraints forbid the point.
        outputs: the same for the mean of each named output.
        observations: calls of `simulate`.
    """

    variable: np.ndarray
    setting: np.ndarray
    is_centre: np.ndarray
    change: Estimate
    outputs: dict[str, Estimate]
    observations: int

    def to_pandas(self) -> Any:
        return tables.as_frame(self._columns()).infer_objects()

    def _columns(self) -> tables.Columns:
        low, high = self.change.interval.T
        columns = {"variable": self.variable, "setting": self.setting}
        columns |= {"change": self.change.value, "low": low, "high": high}
        for name, own in self.outputs.items():
            columns |= tables.of_estimates(f"output {name}", own.value, own.interval)
        return columns

    def _summary(self) -> tuple[display.Table, tables.Columns]:
        title = "Sensitivity (changes from x, with paired 95% intervals)"
        return [(title, ""), ("observations", f"{self.observations:,}")], self._columns()

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())
