"""What the rows show of the ordinary noise: whether there is any, and its size."""

import numpy as np

from smras_jax.selection.intervals import FADING
from smras_jax.solvers.surrogate.outlook import Fit
from smras_jax.solvers.surrogate.process import quantile
from smras_jax.solvers.surrogate.rows import Rows
from smras_jax.support.counts import ROUNDING

# Halves of the replications agree exactly if their gaps vary by less than this share of the losses.
EXACT_SHARE = 1e-4
# A smaller error of prediction, in units, may be the model's and not the noise's.
LEAST_SURPRISE = 0.3
# Of the true variance to that of the repeats. One pair alone passes it one time in ten.
MOST_RATIO = 64


def is_exact(rows: Rows, common: bool) -> bool:
    """Whether no iteration's repeats have shown noise in the differences between points."""
    repeated = _repeated(rows)
    if rows.values.shape[1] > 1 or repeated.size <= 2:
        return False
    values, gaps = repeated.values[:, 0], 2 * repeated.gaps[:, 0] / repeated.replications
    is_together = repeated.streams[:, None] == repeated.streams
    ranges = np.max(np.abs(values[:, None] - values), axis=1, where=is_together, initial=0)
    noises = np.abs(gaps[:, None] - common * gaps).max(axis=1, where=is_together, initial=0)
    return bool(np.all(noises < EXACT_SHARE * ranges + ROUNDING * np.ptp(values)))


def since_repeat(rows: Rows) -> int:
    """In iterations."""
    return rows.streams.max(initial=0) - _repeated(rows).streams.max(initial=0)


def size(rows: Rows) -> float:
    """The most that one observation of the loss has lately differed from another at its point."""
    valued = rows.where(rows.has_value)
    is_earlier = valued.is_same & (valued.streams[:, None] > valued.streams)
    fewer = np.minimum(valued.replications[:, None], valued.replications)
    between = np.abs(valued.values[:, :1] - valued.values[:, 0]) * fewer
    gaps = np.fmax(np.abs(valued.gaps[:, 0]), np.max(between, axis=1, initial=0, where=is_earlier))
    age = np.unique(-valued.streams[gaps > 0], return_inverse=True)[1]
    # A yes or a no may differ by its whole range, though no repeat has shown that.
    outcomes = np.unique(valued.values[:, 0])
    step = np.ptp(outcomes) if len(outcomes) == 2 and not is_exact(rows, common=False) else 0
    return np.max(FADING**age * gaps[gaps > 0], initial=step)


def steps_of_margins(rows: Rows) -> np.ndarray:
    """For each, by how much one observation may differ where some observations all agree."""
    gaps = np.abs(_repeated(rows).gaps[:, 1:])
    return np.nan_to_num(np.min(gaps, axis=0, where=gaps > 0, initial=np.inf), posinf=0)


def of_repeats(rows: Rows) -> np.ndarray:
    """The deviation of one observation of each output, with no model; NaN if none was repeated."""
    later, earlier = np.nonzero(np.tril(rows.repeats))
    weights = 1 / (1 / rows.replications[later] + 1 / rows.replications[earlier])
    between = (rows.values[later] - rows.values[earlier]) ** 2 * weights[:, None]
    squares = np.vstack([between, rows.gaps**2 / rows.replications[:, None]])
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0))


def most_variances(rows: Rows) -> np.ndarray:
    """For each output, a generous bound from its repeats. A model may take its misfit for noise.

    There is none where the repeats tie with other points too, as a count that is mostly zero does.
    """
    is_repeated = rows.repeats.any(axis=1) | np.isfinite(rows.gaps[:, -1])
    is_tied = (rows.values[is_repeated, None] == rows.values) & ~rows.is_same[is_repeated, :, None]
    return np.where(is_tied.any(axis=1).all(axis=0), np.inf, MOST_RATIO * of_repeats(rows) ** 2)


def chance_failures(rows: Rows) -> float:
    """The share of the observations that failed, if some point has both failed and succeeded."""
    is_flaky = np.any((rows.failures > 0) & (rows.failures < rows.replications))
    return rows.failures.sum() / rows.replications.sum() if is_flaky else 0


def surprise(fit: Fit) -> float:
    """The largest error of a prediction near the centre, where no halves have shown the noise."""
    values, residuals = fit.models[0].values, fit.models[0].residuals
    distances = np.sum(fit.design.features**2, axis=1)
    should_be_good = (distances <= quantile(distances, 0.5)) & (values - residuals <= 0)
    should_be_good &= np.isnan(fit.valued.gaps[:, 0])
    return fit.units[0] * np.abs(np.where(should_be_good, residuals, 0)).max()


def _repeated(rows: Rows) -> Rows:
    return rows.where(np.isfinite(rows.gaps).all(axis=1))
