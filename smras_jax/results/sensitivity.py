"""What `sensitivity` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smras_jax.results import display, tables
from smras_jax.results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """A row for each setting of each variable, the others being held where they are.

    The variables that change the objective most come first.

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

    @property
    def ranking(self) -> dict[str, float]:
        """For each variable, the largest size of its changes."""
        sizes = np.nan_to_num(np.abs(self.change.value))
        names = dict.fromkeys(self.variable.tolist())
        return {name: float(sizes[self.variable == name].max()) for name in names}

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
        ranked = list(self.ranking.items())[: display.MOST_SHOWN]
        sizes = ", ".join(f"{name} by {size:.3g}" for name, size in ranked)
        lines = [("moves it most", sizes), ("observations", f"{self.observations:,}")]
        return [(title, ""), *lines], self._columns()

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())
