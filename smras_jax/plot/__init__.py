"""Pictures of results. Each draws on `ax`, or a new `Axes`, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "smras_jax.plot needs matplotlib. In a clone of smras_jax, run: pip install '.[plot]'"
    ) from error

from smras_jax.plot.decisions import selection, sensitivity, sweep, trade_off
from smras_jax.plot.progresses import progress
from smras_jax.plot.runs import diagnostics, path, probabilities
from smras_jax.plot.studies import solvability, study_progress

__all__ = [
    "diagnostics", "path", "probabilities", "progress", "selection", "sensitivity", "solvability",
    "study_progress", "sweep", "trade_off",
]  # fmt: skip
