"""Which candidates to simulate: those that best tell whether any other beats the leader.

A candidate's expected improvement grows with the variance of its lead. An observation is worth the
variance that it takes from all the leads, each weighed by that growth. It is a smooth relative of
the knowledge gradient (Frazier, Powell and Dayanik, 2009), and under noise it observes where a
slope shows, and not merely where the output is best.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from smras_jax.solvers.surrogate import kernel
from smras_jax.solvers.surrogate.outlook import Outlook
from smras_jax.solvers.surrogate.process import LEAST_VARIANCE

# An observation is valued as if the model erred by this share of its height above the leader.
DISTRUST = 0.25
# A variance keeps at least this share through one pick, whatever the rounding.
LEAST_KEPT = 0.01


class Stakes(NamedTuple):
    """Of each output and candidate. The loss is measured from the leader's."""

    means: np.ndarray
    variances: np.ndarray
    links: np.ndarray  # the covariances of those with new observations
    observed: np.ndarray  # and of the observations with each other
    chances: np.ndarray  # these three as in an `Outlook`
    promise: np.ndarray
    is_feasible: bool

    @classmethod
    def of(cls, foreseen: Outlook) -> Self:
        forecast, (lead, lead_variance) = foreseen.forecast, foreseen.leads
        means = np.vstack([-lead, forecast.mean[1:]])
        variances = np.vstack([lead_variance, foreseen.variances[1:].clip(lead_variance.min())])
        links, observed = forecast.covariance.copy(), forecast.observed.copy()
        links[0] -= forecast.covariance[0, foreseen.leader]
        observed[0] += np.diag((DISTRUST * lead.clip(max=0)) ** 2)
        weights = foreseen.chances, foreseen.promise, foreseen.is_feasible
        return cls(means, variances, links, observed, *weights)

    @classmethod
    def before_any_row(cls, features: np.ndarray) -> Self:
        """By the prior, in which the centre leads, and the level is known to a unit."""
        own = kernel.Parameters.of(kernel.priors(features.shape[1])[0])
        links = kernel.Signal(own, features, features, kernel.curves(features, features)).covariance
        observed, ones = links + 1 + np.exp(own.white) * np.eye(len(links)), np.ones(len(links))
        variances = np.diagonal(links).clip(LEAST_VARIANCE)[None]
        return cls(0 * variances, variances, links[None], observed[None], ones, ones, True)


def picks(stakes: Stakes, count: int, given: list[int]) -> list[int]:
    """So many places among the candidates, the `given` ones first. Each allows for those before."""
    means, variances, links, observed, chances, promise, is_feasible = stakes
    places, taken = list(given), np.where(chances > 0, 0, np.inf)
    for turn in range(count):
        own = np.diagonal(observed, 0, 1, 2).clip(LEAST_VARIANCE)
        if turn >= len(given):
            weights = _weights(means, variances, is_feasible) * promise
            worth = np.sum((weights[:, None] @ links**2)[:, 0] / own, axis=0) * chances
            worth = np.where(taken == taken.min(), np.nan_to_num(worth, posinf=0), -1)
            # Where nothing is worth anything, as on a plateau, the wide draws at the end win.
            places.append(len(worth) - 1 - int(np.argmax(worth[::-1])))
        place = places[turn]
        link, gain = links[:, :, place], observed[:, place] / own[:, place, None]
        variances = np.maximum(variances - link**2 / own[:, place, None], LEAST_KEPT * variances)
        links = links - link[:, :, None] * gain[:, None]
        observed = observed - observed[:, place, :, None] * gain[:, None]
        taken[place] += 1
    return places


def _weights(means: np.ndarray, variances: np.ndarray, is_feasible: bool) -> np.ndarray:
    """For each output and candidate: what a unit of variance adds to the expected improvement.

    Until the leader `is_feasible`, only the limits count.
    """
    errors = np.sqrt(variances)
    below = -means / errors
    density = np.exp(-(np.vstack([below[0].clip(max=0), below[1:]]) ** 2) / 2) / np.sqrt(2 * np.pi)
    if len(means) == 1:
        return density / errors
    improvement = (errors[0] * (below[0] * scipy.special.ndtr(below[0]) + density[0])).clip(0)
    holds = scipy.special.ndtr(below[1:])
    all_hold = holds.prod(axis=0)
    # A margin matters where it is in doubt, the others hold, and the loss may be lower.
    of_margins = all_hold / holds.clip(np.finfo(float).eps) * density[1:] / variances[1:]
    if not is_feasible:
        return np.vstack([0 * all_hold, of_margins])
    return np.vstack([density[0] / errors[0] * all_hold, improvement * of_margins])
