"""What is foreseen for each of some candidates, and which one leads."""

import functools
import itertools

import numpy as np
import scipy

from smras_jax.solvers.surrogate import kernel, tails
from smras_jax.solvers.surrogate.coordinates import Coordinates
from smras_jax.solvers.surrogate.kernel import Parameters
from smras_jax.solvers.surrogate.process import LEAST_VARIANCE, Design, Forecast, Memory, Process
from smras_jax.solvers.surrogate.rows import Rows

# A candidate is judged at this many standard errors above its mean, so that no guess leads.
CAUTION = 1.0
# The leader has at most this share more failures about it than the safest candidate.
TOLERATED_RISK = 0.1
# A loss of so many units, of which the model explains less than this share, is a penalty, or a rise
# too steep to follow. It counts as a failure.
PENALTY, FOLLOWED_SHARE = 20, 0.1
# A point's standing is the mean rank of the rows near it, from 0 for the best to 1. A new leader's
# may be worse than the last one's by at most this setback.
MOST_SETBACK = 0.25
# Rows count by this power of their nearness to a point, softened over this many radii.
NEARNESS, SOFTENING = 6, 0.05
# Noise that an iteration's rows share is taken out of those ranks, up to so many of its deviations.
MOST_LUCK = 3
# A candidate's chance of beating the leader falls with this power of the setback of its rows. The
# model discounts high rows, so alone it would send the search back to them again and again.
SETBACK_POWER = 3
# A centre that breaks a limit moves only to mend this share of that, or it would roam a plateau.
LEAST_REPAIR = 0.02


class Fit:
    """A process for each output, about a centre. Some of the `rows` are read."""

    def __init__(
        self,
        axes: Coordinates,
        centre: np.ndarray,
        rows: Rows,
        common: bool,
        memories: list[Memory],
    ) -> None:
        self.axes, self.centre, self.rows = axes, centre, rows
        self.valued = valued = rows.where(rows.is_read)
        features = self.features(valued.points)
        is_shared = np.equal.outer(valued.streams, valued.streams) if common else None
        curves = kernel.curves(features, features)
        self.design = Design(features, curves, valued.replications, is_shared)
        pairs = itertools.zip_longest(range(valued.values.shape[1]), memories)
        found = [tails.fit(self.design, valued, output, memory) for output, memory in pairs]
        self.models, self.tails = [own[0] for own in found], [own[1] for own in found]
        self.units = np.array([model.unit for model in self.models])
        self.fitted = np.array([model.fitted for model in self.models])
        # What makes each model's values into margins. The loss needs none.
        self.offsets = np.array([0, *(model.origin / model.unit for model in self.models[1:])])

    def features(self, points: np.ndarray) -> np.ndarray:
        return self.axes.features(points, self.centre)

    def means_and_slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a leading axis of outputs. The slopes are in the ordered features."""
        found = [model.mean_and_slopes(self.features(points)) for model in self.models]
        means, slopes = map(np.array, zip(*found, strict=True))
        return means, slopes[..., : len(self.axes.ordered)]

    @property
    def is_penalty(self) -> np.ndarray:
        values = self.models[0].values
        return (values > PENALTY) & (self.fitted[0] < FOLLOWED_SHARE * values)


class Outlook:
    """In the models' units, with a leading axis of outputs. The first candidate is the centre.

    Attributes:
        forecast: for means of so many `replications`. Its margins are from the `inset` within their
            limits, which is in deviations of one observation.
        margins: from the limits themselves.
        noise: the variance of one observation.
        is_feasible: whether the leader seems so.
        chances: a weight for each candidate, which falls with the failures near it.
        promise: that weight, lowered again by the setback of its standing from the leader's.
    """

    def __init__(
        self,
        fit: Fit,
        points: np.ndarray,
        is_allowed: np.ndarray,
        replications: int,
        inset: float,
        radius: float,
    ) -> None:
        self.points, self.features = points, fit.features(points)
        curves = kernel.curves(self.features, np.vstack([fit.design.features, self.features]))
        each = (model.forecast(self.features, curves, replications) for model in fit.models)
        found = Forecast(*map(np.array, zip(*each, strict=True)))
        self.margins = found.mean + fit.offsets[:, None]
        self.variances = np.diagonal(found.covariance, 0, 1, 2).clip(0)
        self.noise = replications * (np.diagonal(found.observed, 0, 1, 2) - self.variances).clip(0)
        means = np.vstack([self.margins[:1], self.margins[1:] + inset * np.sqrt(self.noise[1:])])
        self.forecast = found._replace(mean=means)

        table = np.ones((1 + len(fit.models), fit.rows.size))
        has_failed = fit.is_penalty | ~fit.valued.has_value
        table[:, fit.rows.is_read] = [has_failed, *map(_standings, fit.models)]
        nearby = table @ _nearness(fit.features(fit.rows.points), self.features, radius)
        risks, standings = nearby[0], nearby[1:]
        cautious = means + CAUTION * np.sqrt(self.variances)
        self.leader, self.is_feasible = _leader(cautious, is_allowed, risks, standings)

        # A candidate is passed over if it is likelier to fail than not, unless all are.
        chances = is_allowed * np.maximum(1 - 2 * risks, 0) ** 2
        self.chances = chances if chances.any() else is_allowed.astype(float)
        setbacks = self.is_feasible * (standings[0] - standings[0, self.leader]).clip(0)
        self.promise = self.chances * (1 - setbacks) ** SETBACK_POWER

    @functools.cached_property
    def leads(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each candidate's loss is below the leader's, and the variance of that."""
        mean, covariance, leader = self.forecast.mean[0], self.forecast.covariance[0], self.leader
        variance = np.diag(covariance) - 2 * covariance[leader] + covariance[leader, leader]
        return mean[leader] - mean, variance.clip(LEAST_VARIANCE)

    @functools.cached_property
    def hopes(self) -> np.ndarray:
        """Roughly the log of each one's chance of being feasible, and better than the leader."""
        lead, variance = self.leads
        broken = self.forecast.mean[1:].clip(0) ** 2 / self.variances[1:].clip(variance.min())
        return np.log(self.chances) - (lead.clip(max=0) ** 2 / variance + broken.sum(axis=0)) / 2

    @property
    def gaps(self) -> np.ndarray:
        return self.features - self.features[self.leader]


def _nearness(rows: np.ndarray, candidates: np.ndarray, radius: float) -> np.ndarray:
    """Shepard's weights, which need no model and never leave the range of the data."""
    squared = (
        scipy.spatial.distance.cdist(rows, candidates, "sqeuclidean") / rows.shape[1]
        + (SOFTENING * radius) ** 2
    )
    weights = (squared.min(axis=0) / squared) ** (NEARNESS // 2)
    return weights / weights.sum(axis=0)


def _standings(model: Process) -> np.ndarray:
    """The share of the rows whose value is below each one's, less any luck that they shared."""
    values, is_shared = model.values, model.design.is_shared
    if is_shared is not None:
        most = MOST_LUCK * np.exp(Parameters.of(model.parameters).shared / 2)
        values = values - is_shared @ (values - model.fitted).clip(-most, most) / is_shared.sum(1)
    return np.searchsorted(np.sort(values), values) / len(values)


def _leader(
    cautious: np.ndarray, is_allowed: np.ndarray, risks: np.ndarray, standings: np.ndarray
) -> tuple[int, bool]:
    """The best candidate that seems feasible, or else the nearest; and whether it seems so."""
    is_open = is_allowed & (risks <= risks.min(initial=1, where=is_allowed) + TOLERATED_RISK)
    # The centre is left only for where the observations bear the model out.
    last = standings[:, 0] if is_open[0] else standings.min(axis=1, initial=1, where=is_open)
    is_borne_out = standings <= last[:, None] + MOST_SETBACK
    is_borne_out[0] |= np.any(cautious[1:, 0] > 0)
    if np.any(is_open & is_borne_out.all(axis=0)):
        is_open &= is_borne_out.all(axis=0)
    broken = np.where(is_open, cautious[1:].clip(0).sum(axis=0), np.inf)
    broken[0] *= 1 - LEAST_REPAIR
    losses = np.where(broken == broken.min(), cautious[0], np.inf)
    return int(np.argmin(losses)) if is_open.any() else 0, bool(broken.min() == 0)
