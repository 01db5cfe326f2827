"""Rare losses, which a process would discount as outliers.

So they are cut off the rows that they struck, and a smooth model of their expected size is added to
every row. The process then sees the true mean, with only the ordinary noise about it.
"""

from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.selection.losses import FAR, FINEST_SHARE, Losses, beyond
from smras_jax.solvers.surrogate import process
from smras_jax.solvers.surrogate.process import Design, Memory, Process
from smras_jax.solvers.surrogate.rows import Rows

# In widths. A loss that stays in its row must not be outlying.
CUT = 2
# A width is so many of the median error: two deviations of normal noise. But it is at most a unit,
# and where most rows tie it is the `FINEST_SHARE` of one. With the race's narrower width, and no
# other, most good answers among losses were unsettled.
USUAL_IN_A_WIDTH = 3
# In units. A smaller error may be the model's, and not the noise's.
LEAST_NOISE = 0.02
# A far row met a loss if a repeat at its point lacks this share of that. Otherwise it is a cliff.
LACKING = 1 / 4
# Other far rows are taken for losses too, up to so many times the largest that a repeat has shown.
MOST_RATIO = 4
# Beyond that they are observed again, until so many have proved to be cliffs.
MOST_CLIFFS = 2
# What strikes more of the observations is ordinary noise. So is what leaves too few rows whole.
MOST_RATE = 1 / 3
# The prior variances of the logs of a loss's chance and of its size: of their level, of their slope
# for a first spread, of what is rough in them, and of the luck that an iteration's rows share.
LEVEL, SLOPE, ROUGH, LUCK = 4, 1, 0.5, 2
# That of the log of one loss's size about the usual one there.
SCATTER = 0.1
NEWTON_STEPS, LONGEST_STEP = 6, 1.5
# The answer must rest on so many losses, and for each feature on so many more: of those that strike
# a whole sample, and so show how their size varies, or of those that strike one row.
LEAST_WEIGHED, SHARED_EACH, SINGLE_EACH = 3, 1, 4


class Tail(NamedTuple):
    """Of one output, in its own units."""

    cuts: np.ndarray  # of each row
    expected: np.ndarray  # at each row
    sizes: np.ndarray  # of the loss that struck each row, as one observation; or zero
    suspects: np.ndarray  # the rows that should be observed again
    losses: Losses


class Excesses(NamedTuple):
    """Of the rows, above what they would be with no loss."""

    values: np.ndarray
    usual: float  # their median size
    widths: np.ndarray  # of the ordinary noise at each
    heights: np.ndarray  # above the best row, in units


def fit(design: Design, rows: Rows, output: int, memory: Memory | None) -> tuple[Process, Tail]:
    values = rows.values[:, output]
    cuts = np.zeros(rows.size) if memory is None else memory.cuts
    for is_last in (False, True):
        expected = _expected(design, cuts)
        model = process.fit(design, values - cuts + expected, memory)
        ordinary = model.of_other(np.where(cuts > 0, np.nan, values)) if cuts.any() else model
        found = _found(model, ordinary.fitted, rows, output, expected)
        if is_last or np.all(np.abs(found.cuts - cuts) <= CUT * model.unit):
            break
        cuts = found.cuts
    return model, found


def _found(
    model: Process, ordinary: np.ndarray, rows: Rows, output: int, expected: np.ndarray
) -> Tail:
    """`ordinary` is what each row would be with no loss, in the model's units."""
    own, counts = _excesses(model, ordinary, rows.values[:, output]), rows.replications
    is_known, is_struck, suspects = _losses_or_cliffs(model, own, rows, output)
    cuts = np.where(is_known & (own.values > CUT * own.widths), own.values, 0)

    is_shared, features = model.design.is_shared, model.design.features.shape[1]
    shares = np.ones(rows.size) if is_shared is None else 1 / is_shared.sum(axis=1)
    draws, looks = np.arange(rows.size) if is_shared is None else rows.streams, counts @ shares
    is_rare = len(np.unique(draws[cuts > 0])) < MOST_RATE * looks
    cuts *= is_rare & (np.count_nonzero(cuts) < np.isfinite(rows.values[:, output]).sum() / 2)
    # Once there are losses, all that stands out from the ordinary noise counts as one, cut or not.
    is_met = is_struck | (is_known & cuts.any() & (own.values > FAR * own.usual))
    seen = len(np.unique(draws[is_met]))
    excess = np.where(is_struck, beyond(own.values, own.widths), 0) * np.sqrt(counts) @ shares
    wanted = LEAST_WEIGHED + features * (SINGLE_EACH if is_shared is None else SHARED_EACH)
    losses = Losses(looks, seen / looks, excess, seen / wanted * cuts.any())
    return Tail(cuts, expected, np.where(is_met, own.values * counts, 0), suspects, losses)


def _excesses(model: Process, ordinary: np.ndarray, values: np.ndarray) -> Excesses:
    excesses = np.nan_to_num(values - model.origin - model.unit * ordinary)
    # The noise and the model's error may grow with the height, so a high row must stand out more.
    heights = np.minimum(model.fitted - model.fitted.min(), ordinary - ordinary.min())
    usual = max(np.median(np.abs(excesses)), LEAST_NOISE * model.unit)
    width = np.clip(USUAL_IN_A_WIDTH * usual, FINEST_SHARE * model.unit, model.unit)
    return Excesses(excesses, usual, width + model.unit * heights, heights)


def _losses_or_cliffs(
    model: Process, own: Excesses, rows: Rows, output: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows whose excess a loss could explain, those that one struck, and the `suspects`."""
    sizes, (gaps, is_repeated) = own.values * rows.replications, _repeats(rows, output)
    is_shown = (np.abs(own.values) > FAR * own.widths) & (gaps > LACKING * np.abs(sizes))
    is_shown, is_gain = is_shown & (own.values > 0), is_shown & (own.values < 0)
    # With no repeat to show it, a row must stand out from all that the output does.
    is_far = is_shown | (own.values > FAR * model.unit * (1 + own.heights))
    is_known = sizes <= MOST_RATIO * np.max(sizes, where=is_shown, initial=0)
    # Gains as far as the losses leave the middle of the noise the better guide.
    is_known &= is_shown.sum() > 2 * np.sum(is_gain | (model.values < -FAR))
    cliffs = np.sum(is_far & is_repeated & ~is_shown & ~is_known)
    suspects = is_far & ~is_known & ~is_repeated & (rows.streams > 0) & (cliffs < MOST_CLIFFS)
    # Until it is repeated, one counts where the model is good: near the centre, and with no cliff.
    # In a margin it is left to the test, which it would otherwise fail on a mere suspicion.
    distances = np.sum(model.design.features**2, axis=1)
    is_likely = suspects & (cliffs == 0) & (distances <= np.median(distances)) & (output == 0)
    return is_known, (is_far & is_known) | is_likely, suspects


def _repeats(rows: Rows, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The most by which a row's observations exceed others at its point; and if there are any."""
    values, gaps = rows.values[:, output], np.abs(rows.gaps[:, output])
    is_same = rows.repeats & ~np.isnan(values)
    between = np.max(values[:, None] - values, axis=1, where=is_same, initial=0)
    return np.fmax(gaps, between * rows.replications), is_same.any(axis=1) | ~np.isnan(gaps)


def _expected(design: Design, cuts: np.ndarray) -> np.ndarray:
    """The chance of a loss times its size, each from a Gaussian process of its logarithm."""
    if not cuts.any():
        return cuts
    features, counts, is_struck = design.features, design.replications, cuts > 0
    distances = scipy.spatial.distance.cdist(features, features)
    own = LEVEL + SLOPE * features @ features.T + ROUGH * np.exp(-distances)
    prior = own if design.is_shared is None else own + LUCK * design.is_shared

    sizes = np.log((cuts * counts)[is_struck])
    among = prior[np.ix_(is_struck, is_struck)] + SCATTER * np.eye(len(sizes))
    logs = own @ _of_chances(prior, is_struck, counts)
    logs += own[:, is_struck] @ np.linalg.solve(among, sizes - sizes.mean())
    shape = np.exp(logs - logs.max())
    # The level makes the mean right. The few rows where the loss is largest must not set it alone.
    weights = counts / (shape + np.median(shape))
    return shape * (weights @ cuts) / (weights @ shape)


def _of_chances(prior: np.ndarray, events: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The weights of the rows in a Poisson regression, by Newton's method."""
    weights = np.zeros(len(events))
    for _ in range(NEWTON_STEPS):
        means = events.sum() * counts / counts.sum() * np.exp(prior @ weights)
        curvature = np.eye(len(events)) + means[:, None] * prior
        step = np.linalg.solve(curvature, events - means - weights)
        weights += step / max((prior @ step).max() / LONGEST_STEP, 1)
    return weights
