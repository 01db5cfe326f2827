"""What the surrogate reports of itself and of its best point."""

from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.solvers.surrogate import noise
from smras_jax.solvers.surrogate.outlook import Fit, Outlook
from smras_jax.solvers.surrogate.process import Process

# A limit binds if the leader is within so many standard errors of it, each at least so many units.
BINDING_ERRORS, LEAST_ERROR = 3, 0.01


class Findings(NamedTuple):
    """In the outputs' own units."""

    answer: np.ndarray  # the leader; but once some points have failed, the nearest that has not
    skill: float  # the rank correlation of the values with their predictions from the other rows
    penalties: float  # the share of the rows that are, or are too steep to follow
    spread: np.ndarray  # of where the optimum may be, in first spreads
    losses: int  # these three as `noise.near_the_centre` and `noise.largest_loss` give them
    surprise: float
    largest_loss: float
    margins: np.ndarray
    variances: np.ndarray  # of the errors of the margins
    noise: np.ndarray  # the variance of one observation of each
    binds: np.ndarray
    gradients: np.ndarray  # (outputs, ordered coordinates), for a first spread


def none(start: np.ndarray) -> Findings:
    empty, spread = np.zeros(0), np.ones_like(start)
    return Findings(start, 0, 0, spread, 0, 0, 0, empty, empty, empty, empty, np.zeros((0, 0)))


def of(fit: Fit, foreseen: Outlook, before: Findings) -> Findings:
    leader, units, ordered = foreseen.leader, fit.units[1:], fit.axes.ordered
    spread = np.ones_like(fit.centre)
    spread[ordered] = np.sqrt(
        scipy.special.softmax(foreseen.hopes) @ foreseen.gaps[:, : len(ordered)] ** 2
    )
    errors = np.sqrt(foreseen.variances[1:, leader]).clip(LEAST_ERROR)
    # Outside the limits, only the margins can show the way.
    skills = map(skill, fit.models[not foreseen.is_feasible :])
    distances = np.sum((fit.design.features - foreseen.features[leader]) ** 2, axis=1)
    nearest = np.lexsort((distances, ~fit.valued.has_value))[0]
    return Findings(
        foreseen.points[leader] if fit.rows.has_value.all() else fit.valued.points[nearest],
        max(skills, default=-1),
        fit.is_penalty.sum() / fit.rows.size,
        spread,
        *noise.near_the_centre(fit),
        max(noise.largest_loss(fit, foreseen.margins[0, leader]), before.largest_loss),
        margins=foreseen.margins[1:, leader] * units,
        variances=foreseen.variances[1:, leader] * units**2,
        noise=foreseen.noise[1:, leader] * units**2,
        binds=foreseen.forecast.mean[1:, leader] > -BINDING_ERRORS * errors,
        gradients=fit.means_and_slopes(foreseen.points[[leader]])[1][:, 0] * fit.units[:, None],
    )


def skill(model: Process) -> float:
    first, second = map(_centred_ranks, (model.values, model.values - model.residuals))
    return first @ second / max(np.sqrt((first @ first) * (second @ second)), 1)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    first, last = (np.sort(values).searchsorted(values, side) for side in ("left", "right"))
    return (first + last - len(values)) / 2
