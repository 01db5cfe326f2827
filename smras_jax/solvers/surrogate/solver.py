"""One seed's search by a surrogate: tell it rows, and consult it for the next points."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.solvers.surrogate import acquisition, candidates, descent, findings, noise, twins
from smras_jax.solvers.surrogate.acquisition import Stakes
from smras_jax.solvers.surrogate.candidates import Cloud, Known
from smras_jax.solvers.surrogate.coordinates import Coordinates
from smras_jax.solvers.surrogate.findings import LEAST_ERROR, Findings
from smras_jax.solvers.surrogate.outlook import CAUTION, Fit, Outlook
from smras_jax.solvers.surrogate.process import Memory, quantile
from smras_jax.solvers.surrogate.rows import Rows

# Points that might yet be better than the leader. Candidates are drawn about them too.
RIVALS = 8
# A rival lies at least this many radii from the leader.
RIVAL_DISTANCE = 0.3
# The radius follows this many times the distance of the picks, and changes by at most this factor.
RADIUS_AHEAD, MOST_CHANGE = 2, 2
# New rows gain if one is below all the old ones, by this share of the range of their best quarter.
LEAST_GAIN = 0.5
# An iteration of at least so many points also observes the leader, where a model that was fitted to
# far points alone could stay wrong. So does any, once some points have failed.
CHECKING_SIZE = 5
# In the descent, a unit of a broken margin costs so many of the loss.
PRICE = 5
# Each sample of candidates is drawn about the best allowed one of the last. So many after each
# iteration let the centre follow a constraint that binds.
CONSTRAINED_TURNS = 4


class Surrogate(NamedTuple):
    """The last five fields only spare the next fit a cold start."""

    rows: Rows
    centre: np.ndarray  # the best point
    radius: float  # of the local draws, in first spreads
    queue: np.ndarray  # the points to simulate next; none if it is at a loss
    allowed_for: np.ndarray  # by those: so many rows, and so many pending points
    findings: Findings
    rivals: np.ndarray
    parameters: np.ndarray  # these four as in a `Memory`, with a leading axis of outputs
    units: np.ndarray
    heights: np.ndarray
    cuts: np.ndarray

    @property
    def has_fit(self) -> bool:
        return self.findings.gradients.size > 0

    def is_current(self, pending: int) -> bool:
        return self.allowed_for.tolist() == [self.rows.size, pending]


class Question(NamedTuple):
    """What a run tells its surrogate."""

    axes: Coordinates
    common: bool
    rng: np.random.Generator
    wide: Cloud  # of the draws that explore
    size: int  # of the next iteration
    replications: int
    inset: float  # how far inside a limit to aim, in deviations of one observation
    probes: bool  # whether the first iteration is one of `twins`
    allows: Callable[[np.ndarray], np.ndarray] | None  # which points meet the constraints
    pending: np.ndarray  # the points that are being observed


def begin(start: np.ndarray, rows: Rows) -> Surrogate:
    blank = np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))
    found, never = findings.none(start), np.full(2, -1)
    return Surrogate(rows, start, 1.0, start[None][:0], never, found, start[None], *blank)


def told(surrogate: Surrogate, new: Rows) -> Surrogate:
    """Any rows will do: those of part of the queue, of an older one, or of no queue at all."""
    return surrogate._replace(rows=surrogate.rows.joined(new))


def consulted(surrogate: Surrogate, question: Question) -> Surrogate:
    """Refit, find the best point, and queue the next ones."""
    surrogate = surrogate._replace(
        allowed_for=np.array([surrogate.rows.size, len(question.pending)])
    )
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        axes, rows = question.axes, surrogate.rows
        has_probed = question.probes and set(rows.streams) == {1}
        if has_probed or not rows.is_read.any():
            return _explored(surrogate, question)
        fit = Fit(axes, surrogate.centre, rows, question.common, _memories(surrogate))
        after = surrogate
        for _ in range(CONSTRAINED_TURNS if question.allows else 1):
            points = candidates.later(
                question.rng, axes, _known(after, question, fit), question.wide
            )
            points = np.insert(points, 1, question.pending, axis=0)
            aims = question.replications, question.inset, surrogate.radius
            foreseen = Outlook(fit, points, _allowed(question, points), *aims)
            if not foreseen.chances.any():
                break
            after = _with_leader(after, fit, foreseen)
        else:
            return _queued(after, surrogate, question, fit, foreseen)
    return surrogate._replace(queue=surrogate.queue[:0])


def _allowed(question: Question, points: np.ndarray) -> np.ndarray:
    return question.allows(points) if question.allows else np.ones(len(points), bool)


def _explored(surrogate: Surrogate, question: Question) -> Surrogate:
    """Before the first fit: wide draws, after the centre if that has not been tried."""
    axes, rng, size = question.axes, question.rng, question.size
    rows, pending, points = surrogate.rows, question.pending, surrogate.queue[:0]
    is_first = not rows.size + len(pending)
    for turn in range(CONSTRAINED_TURNS):
        if len(points) < size:
            drawn = candidates.first(rng, axes, surrogate.centre, question.wide)
            is_new = (np.arange(len(drawn)) > 0) | (is_first and turn == 0)
            points = np.vstack([points, drawn[is_new & _allowed(question, drawn)]])
    if not len(points):
        return surrogate._replace(queue=points)
    has_only_failed = rows.size and not rows.is_read.any()
    centre = points[0] if is_first or has_only_failed else surrogate.centre
    if is_first and question.probes:
        points = np.resize(points, (candidates.SIZE, len(centre)))
        others = twins.of(rng, axes, points)
        pairs = np.stack([points, others], axis=1)[_allowed(question, others)]
        queue = pairs.reshape(-1, len(centre))[:size]
    else:
        points = np.vstack([pending, points])
        stakes = Stakes.before_any_row(axes.features(points, centre))
        given = [0] if is_first else list(range(len(pending)))
        queue = points[acquisition.picks(stakes, len(pending) + size, given)[len(pending) :]]
    found = surrogate.findings._replace(answer=centre)
    return surrogate._replace(centre=centre, queue=queue, findings=found)


def _memories(surrogate: Surrogate) -> list[Memory]:
    new = 0, int(surrogate.rows.is_read.sum()) - surrogate.heights.shape[1]
    heights = (np.pad(own, new, constant_values=np.nan) for own in surrogate.heights)
    cuts = surrogate.cuts if surrogate.cuts.size else 0 * surrogate.heights
    cuts = np.pad(cuts, ((0, 0), new))
    return list(map(Memory, surrogate.parameters, surrogate.units, heights, cuts))


def _known(surrogate: Surrogate, question: Question, fit: Fit) -> Known:
    """With the ends of descents on the loss, plus a smooth price on each broken margin."""
    axes, found, radius = fit.axes, surrogate.findings, surrogate.radius
    errors, deviations = np.zeros((2, len(fit.units) - 1))
    if found.margins.size:
        errors, deviations = np.sqrt([found.variances, found.noise]) / fit.units[1:]
    shifts = (fit.offsets[1:] + CAUTION * errors + question.inset * deviations)[:, None]
    widths = errors.clip(LEAST_ERROR)[:, None]

    def priced(means: np.ndarray) -> np.ndarray:
        return means[0] + PRICE * np.sum(widths * np.logaddexp(0, (means[1:] + shifts) / widths), 0)

    def loss(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, slopes = fit.means_and_slopes(points)
        prices = PRICE * scipy.special.expit((means[1:] + shifts) / widths)
        return priced(means), slopes[0] + np.sum(prices[..., None] * slopes[1:], axis=0)

    starts, count = (surrogate.centre, surrogate.rivals[0]), len(axes.ordered)
    ends = np.array([descent.descend(loss, axes, start, radius) for start in starts])
    is_curved = fit.valued.size > count
    contours = descent.contours(loss, axes, ends[0], radius) if is_curved else np.eye(count)
    observed = fit.valued.points[np.argmin(priced(fit.fitted))]
    return Known(surrogate.centre, ends, contours, surrogate.rivals, observed, radius)


def _with_leader(surrogate: Surrogate, fit: Fit, foreseen: Outlook) -> Surrogate:
    is_apart = _distances(foreseen) > RIVAL_DISTANCE * min(surrogate.radius, 1)
    rivals = np.argsort(np.where(is_apart, -foreseen.hopes, np.inf), kind="stable")[:RIVALS]
    return surrogate._replace(
        centre=foreseen.points[foreseen.leader],
        rivals=foreseen.points[rivals],
        findings=findings.of(fit, foreseen),
    )


def _queued(
    after: Surrogate, before: Surrogate, question: Question, fit: Fit, foreseen: Outlook
) -> Surrogate:
    given = [foreseen.leader] * (question.size >= CHECKING_SIZE or not fit.rows.has_value.all())
    out = len(question.pending)  # they follow the centre among the candidates
    places = acquisition.picks(
        Stakes.of(foreseen), out + question.size, [*range(1, out + 1), *given]
    )
    places, distances = places[out:], _distances(foreseen)
    forced = _forced_points(fit, foreseen, question.pending)
    radius, old_rows = before.radius, before.heights.shape[1]
    if fit.valued.size > old_rows:
        travelled = distances[0] * _has_gained(fit, old_rows)
        radius = _radius(radius, np.sqrt(np.mean(distances[places] ** 2)), travelled)
    lowest = np.append(foreseen.margins[0, foreseen.leader], fit.fitted[1:].min(axis=1))
    return after._replace(
        radius=radius,
        queue=np.vstack([forced, foreseen.points[places]])[: question.size],
        cuts=np.array([own.cuts for own in fit.tails]),
        parameters=np.array([model.parameters for model in fit.models]),
        units=fit.units,
        heights=np.maximum(fit.fitted - lowest[:, None], 0),
    )


def _forced_points(fit: Fit, foreseen: Outlook, pending: np.ndarray) -> np.ndarray:
    """Points that the model would not pick, since it cannot tell what they would show.

    A repeat tells a rare loss from a cliff, and whether the margins have any noise. A wide draw
    shows where the losses are smaller.
    """
    rows, is_due = fit.valued, np.any([own.suspects for own in fit.tails], axis=0)
    if len(fit.tails) > 1 and np.isnan(noise.of_repeats(rows)).all():
        is_due = rows.streams > 0
    is_due &= scipy.spatial.distance.cdist(rows.points, pending, "chebyshev").all(axis=1)
    has_losses = any(own.losses.matter and own.cuts.any() for own in fit.tails)
    wide = foreseen.points[-candidates.WIDE_DRAWS :][foreseen.chances[-candidates.WIDE_DRAWS :] > 0]
    return np.vstack([rows.points[is_due][:1], wide[: int(has_losses)]])


def _distances(foreseen: Outlook) -> np.ndarray:
    return np.sqrt(np.mean(foreseen.gaps**2, axis=1))


def _has_gained(fit: Fit, old_rows: int) -> bool:
    """Whether the new rows beat the old in any output. Moves along a flat valley do not."""
    return not old_rows or any(
        old.min() - own.min() > LEAST_GAIN * (quantile(old, 0.25) - old.min())
        for own, old in zip(fit.fitted, fit.fitted[:, :old_rows], strict=True)
    )


def _radius(before: float, picked: float, travelled: float) -> float:
    """The next one. It grows past a first spread only to keep ahead of a centre that travels."""
    radius = min(np.sqrt(before * RADIUS_AHEAD * picked), 1)
    radius = RADIUS_AHEAD * travelled if RADIUS_AHEAD * travelled > 1 else radius
    return np.clip(radius, before / MOST_CHANGE, before * MOST_CHANGE) if radius >= 0 else before
