"""The tests that drop a design from a selection, in NumPy. Lower losses are better.

They are those of Kim and Nelson (2001, "A fully sequential procedure for indifference-zone
selection in simulation"), with variances that are updated as they go, and with allowances for
skewed noise and for rare events.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from smras_jax.selection.intervals import is_zero_or_one
from smras_jax.selection.losses import FAR, from_the_middle
from smras_jax.support.counts import ROUNDING

# Only this many of the best designs may drop others, so that memory is linear in the designs.
MOST_JUDGES = 128
# Under a small tolerance their test is slow to drop even a plain loser. This share of the risk goes
# to a test that needs no tolerance.
PLAIN_SHARE = 1 / 8
# Skewness is underestimated just when its large outcomes are missed, so it counts this many times.
# But beyond this much, those outcomes have plainly been met.
SKEW_WEIGHT, MOST_SKEWNESS = 2, 3
# Most samples of skewed noise understate its variance, by up to so many skewnesses squared over n.
UNDERSTATEMENT = 4
# If a pair's first differences mostly tie, its variance lies in events that may not have happened
# yet. This many observations meet one in 20, with 95% confidence.
TIE_BATCHES, LEAST_IF_TIED = 20, 60


class Events(NamedTuple):
    """The rare events of all designs together."""

    rate: float
    square: float  # of their size, on average

    @classmethod
    def among(cls, singles: np.ndarray) -> "Events":
        gaps, widths = from_the_middle(singles, np.ones_like(singles))
        far = gaps[gaps > FAR * widths]
        return cls(far.size / singles.size, float(np.mean(far**2))) if far.size else cls(0, 0)

    def variance(self, count: int) -> float:
        """Of one more event among `count` observations, or of as many as are to be expected."""
        return self.square * self.rate / (1 + self.rate * count)


def are_beaten(
    losses: np.ndarray,
    sizes: np.ndarray,
    may_judge: np.ndarray,
    events: Events,
    tolerance: float,
    looks: float,
    risk: float,
) -> np.ndarray:
    """For each design: whether one that `may_judge` is shown to be at most `tolerance` worse.

    `losses` are batch means, a row for each design, of `looks` times the first observations. Each
    pair is wrong with the chance `risk`.
    """
    count, freedom = int(sizes.sum()), len(sizes) - 1
    means, is_beaten = losses @ (sizes / count), np.zeros(len(losses), bool)
    order = means.argsort(kind="stable")
    judges, rank = order[may_judge[order]][:MOST_JUDGES], order.argsort()
    if not len(judges):
        return is_beaten
    deviations, odds = losses - means[:, None], _log_odds(2 * (1 - PLAIN_SHARE) * risk, freedom)

    def suffices(lead: np.ndarray, variance: np.ndarray) -> np.ndarray:
        is_plain = lead >= _noise_bound(variance / count, freedom, looks, PLAIN_SHARE * risk)
        return is_plain | (lead + tolerance / 2 >= odds / (tolerance * count) * variance)

    variance = _paired_variances(deviations * np.sqrt(sizes / freedom), judges)
    lead = means[:, None] - means[judges]
    design, column = ((rank[:, None] > rank[judges]) & suffices(lead, variance)).nonzero()
    if not len(design):
        return is_beaten
    judge, lead, variance = judges[column], lead[design, column], variance[design, column]

    allowed = _with_skew(variance, deviations, sizes, design, judge, lead + tolerance)
    stands = suffices(lead, allowed + events.variance(count))

    # Each design faces the best judge that has beaten it.
    design, first = np.unique(design[stands], return_index=True)
    judge, lead = judge[stands][first], lead[stands][first]
    stands = ~_mostly_tie(losses[design, :TIE_BATCHES], losses[judge, :TIE_BATCHES])
    if not stands.all() and count >= LEAST_IF_TIED:
        event = _largest_event(deviations, sizes, means).max()
        stands |= count * (lead + tolerance) >= -math.log(risk) * event
    is_beaten[design[stands]] = True
    return is_beaten


def shown_margins(
    margins: np.ndarray, sizes: np.ndarray, bounds: np.ndarray, looks: float, risk: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each design's mean margins, and whether the sign of each is shown.

    To the bound on their noise is added Bernstein's term for the largest event.
    """
    count, freedom = sizes.sum(axis=-1, keepdims=True).clip(1), margins.shape[-1] - 1
    margins = np.where(sizes[:, None] > 0, margins, 0)
    means = np.sum(margins * sizes[:, None], axis=-1) / count
    deviations = margins - means[..., None]
    variance = np.sum(sizes[:, None] * deviations**2, axis=-1) / freedom
    event = _largest_event(deviations, sizes[:, None], means + bounds).max(axis=0)
    least = _noise_bound(variance / count, freedom, looks, risk) - math.log(risk) * event / count
    return means, np.abs(means) >= least


def _noise_bound(variance: np.ndarray, freedom: int, looks: float, risk: float) -> np.ndarray:
    """How far noise takes a mean, however often one looks: the normal mixture of Robbins (1970)."""
    odds = (1 + 1 / looks) * _log_odds(risk / math.sqrt(1 + looks), freedom)
    return np.sqrt(2 * odds * variance)


def _log_odds(risk: float, freedom: int) -> float:
    """-log(risk), raised for a variance that is only estimated: Kim and Nelson's h^2 / 2."""
    return freedom / 2 * math.expm1(-2 * math.log(risk) / freedom)


def _paired_variances(gaps: np.ndarray, judges: np.ndarray) -> np.ndarray:
    gaps = gaps - gaps[judges[0]]  # or the noise that all share would take the digits
    squares = np.vecdot(gaps, gaps)
    return np.maximum(squares[:, None] + squares[judges] - 2 * (gaps @ gaps[judges].T), 0)


def _mostly_tie(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row: whether half of the differences are the same."""
    differences = np.sort(first - second, axis=1)
    rounding = ROUNDING * np.maximum(np.abs(first), np.abs(second)).max(axis=1, keepdims=True)
    is_usual = np.abs(differences - differences[:, [first.shape[1] // 2]]) <= rounding
    return is_usual.mean(axis=1) >= 1 / 2


def _with_skew(
    variance: np.ndarray,
    deviations: np.ndarray,
    sizes: np.ndarray,
    design: np.ndarray,
    judge: np.ndarray,
    distance: np.ndarray,
) -> np.ndarray:
    """The variance that each pair would have if its judge were worse by `distance`.

    A judge that owes its lead to large losses that it has missed also shows too little variance,
    which Wilson's interval mends in this way. It shows little skewness too, so that is pooled.
    """
    squares = deviations * deviations
    cubes = (squares @ (sizes / (len(sizes) - 1))) ** 1.5
    thirds = (squares * deviations) @ (sizes**2 / len(sizes))
    pooled = np.sum(thirds[cubes > 0] / cubes[cubes > 0]) / max(np.count_nonzero(cubes), 1)
    excess = cubes[judge] - cubes[design]
    skewness = pooled * excess / (np.maximum(variance**1.5, np.abs(excess)) + 1e-300)
    slope = (SKEW_WEIGHT * skewness).clip(0, MOST_SKEWNESS) * np.sqrt(variance)
    return variance * (1 + UNDERSTATEMENT * pooled**2 / sizes.sum()) + slope * distance


def _largest_event(deviations: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> Any:
    """Of single observations. That of a yes or a no is one, even if it has not been seen."""
    return np.maximum(np.max(np.abs(deviations) * sizes, axis=-1), is_zero_or_one(values))
