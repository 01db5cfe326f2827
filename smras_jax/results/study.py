"""Several configurations on several problems, compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smras_jax.results import display
from smras_jax.results.result import Result
from smras_jax.selection.intervals import mean_and_interval
from smras_jax.support import checks

Pair = tuple[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `study` returns. The dicts are keyed by (problem name, config name).

    Attributes:
        results: the `Result` of each batch.
        fractions: the shares of the budget at which incumbents were taken, from 0 to 1.
        values: (seeds, fractions): fresh estimates at the incumbents; NaN where none was allowed,
            or where its observations show that it breaks a limit.
        gaps: the same, scaled so that the start is 1 and the best answer of the study is 0.
    """

    results: dict[Pair, Result]
    fractions: np.ndarray
    values: dict[Pair, np.ndarray]
    gaps: dict[Pair, np.ndarray]

    def table(self) -> list[dict[str, Any]]:
        """For each pair, the mean final value over seeds and its 95% interval.

        `pandas.DataFrame` takes the list as it is.
        """
        rows = []
        for (problem, config), values in self.values.items():
            mean, (low, high) = mean_and_interval(values[:, -1], np.ones(len(values)))
            ok = int(self.results[problem, config].ok.sum())
            numbers = {"value": float(mean), "low": float(low), "high": float(high), "ok": ok}
            rows.append({"problem": problem, "config": config} | numbers)
        return rows

    def solvability(self, tolerance: float = 0.1) -> dict[str, np.ndarray]:
        """For each config, the share of runs whose gap has reached `tolerance` by each fraction."""
        tolerance = checks.number("tolerance", tolerance, at_least=0, at_most=1)
        solved: dict[str, list] = {}
        for (_, config), gaps in self.gaps.items():
            solved.setdefault(config, []).append(np.maximum.accumulate(gaps <= tolerance, axis=1))
        return {config: np.mean(parts, axis=(0, 1)) for config, parts in solved.items()}

    def _summary(self) -> display.Table:
        lines = [
            (
                f"{row['problem']}, {row['config']}",
                f"{display.estimate(row['value'], row['low'], row['high'])}, {row['ok']} ok",
            )
            for row in self.table()
        ]
        return [(f"Study (mean over {len(next(iter(self.results.values())))} seeds)", ""), *lines]

    def __repr__(self) -> str:
        return display.as_text(self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._summary())
