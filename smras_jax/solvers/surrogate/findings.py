"""What the surrogate reports of itself and of its best point."""

from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.selection.losses import Losses
from smras_jax.solvers.surrogate import noise
from smras_jax.solvers.surrogate.outlook import Fit, Outlook
from smras_jax.solvers.surrogate.process import Process

# A limit binds if the leader is within so many standard errors of it, each at least so many units.
BINDING_ERRORS, LEAST_ERROR = 3, 0.01
# A row seems to meet a limit if it is so many standard errors inside.
SHOWN_ERRORS = 2


class Findings(NamedTuple):
    """In the outputs' own units."""

    answer: np.ndarray  # the leader; but once some points have failed, the nearest that has not
    skill: float  # the rank correlation of the values with their predictions from the other rows
    penalties: float  # the share of the rows that are penalties, or too steep to follow
    spread: np.ndarray  # of where the optimum may be, in first spreads
    surprise: float  # see `noise.surprise`
    tally: Losses  # of the loss
    rare: np.ndarray  # of each output: the size of the rare loss that struck nearest, or zero
    fallback: np.ndarray  # the best row that seems to meet the limits, or else the answer
    margins: np.ndarray
    variances: np.ndarray  # of the errors of the margins
    noise: np.ndarray  # the variance of one observation of each
    binds: np.ndarray
    gradients: np.ndarray  # (outputs, ordered coordinates), for a first spread


def none(start: np.ndarray) -> Findings:
    empty, spread = np.zeros(0), np.ones_like(start)
    noise = 0, Losses(0.0, 0.0, 0.0, 0.0), np.zeros(1), start
    return Findings(start, 0, 0, spread, *noise, empty, empty, empty, empty, np.zeros((0, 0)))


def of(fit: Fit, foreseen: Outlook) -> Findings:
    leader, units, ordered = foreseen.leader, fit.units[1:], fit.axes.ordered
    spread = np.ones_like(fit.centre)
    spread[ordered] = np.sqrt(
        scipy.special.softmax(foreseen.hopes) @ foreseen.gaps[:, : len(ordered)] ** 2
    )
    errors = np.sqrt(foreseen.variances[1:, leader]).clip(LEAST_ERROR)
    distances = np.sum((fit.design.features - foreseen.features[leader]) ** 2, axis=1)
    nearest = np.lexsort((distances, ~fit.valued.has_value))[0]
    rare = np.array([own.sizes[np.lexsort((distances, own.sizes == 0))[0]] for own in fit.tails])
    of_losses = rare * [own.expected[distances.argmin()] for own in fit.tails]
    variances = foreseen.noise[1:, leader] * units**2
    if len(units):
        variances = np.fmin(variances, noise.most_variances(fit.valued)[1:])
    answer = foreseen.points[leader] if fit.rows.has_value.all() else fit.valued.points[nearest]
    fallback = _fallback(fit) if len(units) else None
    return Findings(
        answer,
        skill(fit.models[0]),
        np.sum(fit.is_penalty & (fit.tails[0].sizes == 0)) / fit.rows.size,
        spread,
        noise.surprise(fit),
        fit.tails[0].losses,
        rare,
        answer if fallback is None else fallback,
        margins=foreseen.margins[1:, leader] * units,
        variances=foreseen.variances[1:, leader] * units**2,
        noise=variances + of_losses[1:],
        binds=foreseen.forecast.mean[1:, leader] > -BINDING_ERRORS * errors,
        gradients=fit.means_and_slopes(foreseen.points[[leader]])[1][:, 0] * fit.units[:, None],
    )


def _fallback(fit: Fit) -> np.ndarray | None:
    """A model of few rows may doubt a margin that was plainly seen to hold."""
    rows = fit.valued
    errors = np.nan_to_num(noise.of_repeats(rows)[1:]) / np.sqrt(rows.replications)[:, None]
    is_shown = np.all(rows.values[:, 1:] + SHOWN_ERRORS * errors <= 0, axis=1)
    is_shown &= rows.has_value & np.all(rows.points == fit.axes.snapped(rows.points), axis=1)
    return rows.points[is_shown][fit.fitted[0, is_shown].argmin()] if is_shown.any() else None


def skill(model: Process) -> float:
    first, second = map(_centred_ranks, (model.values, model.values - model.residuals))
    return first @ second / max(np.sqrt((first @ first) * (second @ second)), 1)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    first, last = (np.sort(values).searchsorted(values, side) for side in ("left", "right"))
    return (first + last - len(values)) / 2
