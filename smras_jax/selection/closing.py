"""From a solver's finalists to the answer: the heats of a race, and then a test of its winner.

The test values the answer on observations that did not choose it. Under limits it is also their
verdict, and an answer that fails it gives way to a safer one, once.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np

from smras_jax.randomness.streams import Purpose, label
from smras_jax.selection import answers, beliefs, feasibility, losses, moves, race, shares
from smras_jax.selection.answers import Answer
from smras_jax.selection.intervals import LEAST_FOR_INTERVAL, Event
from smras_jax.selection.race import Entrant, Race
from smras_jax.selection.shares import Criteria, Need
from smras_jax.selection.shortlist import Entries, Findings, Ground, entries
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import MOST_BATCHES, Request, Summary, batch_sizes
from smras_jax.support import limits
from smras_jax.support.arrays import broadcasting, either
from smras_jax.support.counts import whole
from smras_jax.support.pytrees import Array

# A search that ended early closes as if its budget were twice what it spent, and at least this.
LEAST_BUDGET = 100
# Under limits, each heat corrects the moves of the last. In each an entrant gets this many.
LIMITED_HEATS, LEAST_EACH = 5, 4
# Where all coordinates can move, the other entrants are mere fallbacks.
FEW_ENTRANTS = 8


class Stage(enum.IntEnum):
    """Files hold these numbers, so they stay."""

    WAITING = 0
    RUNNING = 1
    DONE = 2


class Closing(NamedTuple):
    stage: Array
    points: Array  # of the next round; in the end, the first is the answer
    size: Array  # how many of them a heat observes
    spent: Array
    failed: Array
    left: Array
    tests: Array  # the observations that each of the two may have
    attempts: Array  # tests that are done
    race: Race
    proposed: Entrant | None  # under limits: its entrants, as they would be at those points
    findings: Findings
    answer: Answer


def most_finalists(criteria: Criteria) -> int:
    are_few = criteria.limits and criteria.space._averaged.all()
    return FEW_ENTRANTS if are_few else race.MOST_ENTRANTS


def waiting(criteria: Criteria, seeds: int, dtype: np.dtype) -> Closing:
    """Of so many seeds whose searches have not stopped, in NumPy. Points have this `dtype`."""
    count, dimension = criteria.limits, criteria.space.dimension
    no, zeros, none = np.zeros(seeds, bool), np.zeros(seeds), np.zeros(seeds, np.int32)
    each, rows = np.zeros((seeds, count)), np.zeros((seeds, count + 1))
    lengths, slopes = np.ones((seeds, dimension)), np.zeros((seeds, count + 2, dimension))
    ground = Ground(lengths, lengths, slopes, slopes, each > 0, each, each, each) if count else None
    noise = Event(rows, rows > 0), losses.Losses(*[zeros] * 4), zeros, zeros, zeros
    found = Findings(none, Need(zeros, no, no), *noise, zeros, ground)
    field = entries(np.zeros((seeds, most_finalists(criteria), dimension), dtype), False)
    blank = begin(criteria, field, field.is_listed, found, zeros, none)
    return blank._replace(stage=none + np.int32(Stage.WAITING), size=none)


@broadcasting
def worth(criteria: Criteria, stop: Array, budget: Array, spent: Array) -> Array:
    """The budget by which the closing is sized. After an early stop it is twice what was spent.

    But under limits, a search that has converged leaves the whole budget to the closing.
    """
    xp, has_ended = stop.__array_namespace__(), (stop == Stop.CONVERGED) | (stop == Stop.FLAT)
    is_early = (stop != Stop.BUDGET) & ~(has_ended & bool(criteria.limits))
    return xp.where(is_early, xp.minimum((2 * spent).clip(LEAST_BUDGET), budget), budget)


@broadcasting
def begin(
    criteria: Criteria,
    field: Entries,
    is_start: Array,
    found: Findings,
    total: Array,
    left: Array,
    spent: Array = 0,
) -> Closing:
    """With so many observations `left` of a `total`: see `worth`. Some may be `spent` already."""
    xp, wanted = left.__array_namespace__(), shares.share_out(criteria, total, found.need)
    wanted = wanted._replace(heats=(wanted.heats - spent).clip(0))
    is_allowed, is_full = field.is_listed[..., 0], found.stop == Stop.BUDGET
    left = left * is_allowed
    if criteria.limits and criteria.final_observations is None:
        # A search that fell into doubt at its very end has kept back too little for all of that.
        part = xp.minimum(left / sum(own * 1.0 for own in wanted), 1)
        floors = (own.clip(1, LEAST_FOR_INTERVAL) for own in wanted)  # or a test could not pass
        wanted = shares.Shares(*map(xp.maximum, (whole(part * own) for own in wanted), floors))
    first = xp.minimum(wanted.first_test, left)
    second = xp.minimum(wanted.second_test, left - first)
    allowance = xp.where(is_full & bool(criteria.limits), left, wanted.heats)
    allowance = xp.minimum(allowance, left - first - second)
    if criteria.final_observations is None and not criteria.limits:
        first = xp.where(is_full, limits.REPLICATIONS, first)  # all that the heats leave

    own = race.unobserved(field.points, field.is_listed, field.is_trusted, is_start)
    least = 0, criteria.least_each, 1
    if found.ground is not None:
        own = own._replace(belief=_first_beliefs(field, found.ground))
        least = LIMITED_HEATS, LEAST_EACH, shares.FEWEST_LIMITED
    begun, zero = race.begin(own, allowance, found.unseen, *least), 0 * left
    proposed = None if found.ground is None else begun.entrants
    accounts = zero + spent, zero, left, xp.stack([first, second], axis=-1), zero
    parts = begun, proposed, found, answers.none(criteria, found, is_allowed)
    return Closing(zero + np.int32(Stage.RUNNING), field.points, begun.size, *accounts, *parts)


def at_test(closing: Closing, is_second: Array) -> Closing:
    """With its race over, however many heats it had planned."""
    over = closing.race._replace(heats=0 * closing.race.heats)
    return closing._replace(race=over, attempts=closing.attempts.clip(is_second))


def _first_beliefs(field: Entries, ground: Ground) -> beliefs.Belief:
    xp = field.points.__array_namespace__()
    is_favourite = xp.all(field.points == field.points[..., :1, :], axis=-1, keepdims=True)
    margins, variances, noise = (
        own[..., None, :] for own in (ground.margins, ground.variances, ground.noise)
    )
    moves_left = field.may_move[..., None] * np.int32(len(moves.LEANS))
    return beliefs.first(moves_left, margins, xp.where(is_favourite, variances, np.inf), noise)


@broadcasting
def ask(closing: Closing, seed: Array, iteration: Array, capacity: int) -> Request:
    """The next heat or test. A seed that is not running asks nothing."""
    xp, is_test = closing.left.__array_namespace__(), closing.race.is_over
    is_first, index = closing.attempts == 0, np.arange(capacity)
    for_test = xp.where(is_first, closing.tests[..., 0], closing.tests[..., 1])
    replications = xp.where(is_test, xp.minimum(for_test, closing.left), closing.race.replications)
    replications = replications * (closing.stage == Stage.RUNNING)
    size = xp.where(is_test, 1, closing.size)
    purpose = xp.where(is_first, Purpose.ESTIMATE.value, Purpose.RETEST.value)
    stream = label(xp.where(is_test, purpose, closing.race.purpose), iteration)
    points = closing.points[..., index.clip(max=closing.points.shape[-2] - 1), :]
    wanted = (index < size[..., None]) & (replications[..., None] > 0)
    numbers = size, replications, xp.where(is_test, MOST_BATCHES, race.BATCHES)
    return Request(seed, stream, points, wanted, *(own.astype(np.int32) for own in numbers))


@broadcasting
def tell(before: Closing, criteria: Criteria, request: Request, summary: Summary) -> Closing:
    """Seeds that are not running stay as they are."""
    xp, is_test = before.left.__array_namespace__(), request.batches == MOST_BATCHES
    wanted = request.wanted[..., : race.MOST_ENTRANTS]
    is_paid = wanted
    if summary.violations is not None:
        is_paid = wanted & (summary.violations[..., : race.MOST_ENTRANTS] <= 0)
    cost = is_paid.sum(axis=-1, dtype=np.int32) * request.replications
    count = before.points.shape[-2]
    is_observed, is_refused = is_paid[..., :count], (wanted & ~is_paid)[..., :count]
    batches = _as_a_heat(request, summary, count)
    finite = race.finite_counts(is_observed, request.replications, *batches)
    entrants, tries_again = _observed(before, request, batches[0], finite, is_observed, is_refused)
    found = _with_losses(before.findings, criteria, request, summary, is_paid[..., 0])

    # A move that the constraints refused has cost nothing, and is made again, further inside them.
    is_free = tries_again & (cost == 0)
    same = before.race._replace(entrants=entrants)
    after = before._replace(
        spent=before.spent + cost,
        failed=before.failed + summary.failures.sum(axis=-1) * (cost > 0),
        left=before.left - cost,
        findings=found,
        attempts=before.attempts + (is_test & ~is_free),
        race=either(is_test | is_free, same, race.after_heat(before.race, entrants, cost)),
    )
    tested = request.replications * is_paid[..., 0], summary, found, before.race.entrants
    answer = answers.of(before.answer, criteria, *tested)  # were the round a test
    answer = answer._replace(is_allowed=answer.is_allowed & ~is_refused[..., 0])
    is_last = (after.attempts > 1) | (xp.minimum(after.tests[..., 1], after.left) <= 0)
    is_done = is_test & ~is_free & (is_last | xp.all(answer.verdict[..., 2] <= 0, axis=-1))
    done = after._replace(stage=0 * after.stage + Stage.DONE.value, answer=answer)
    return either(
        before.stage == Stage.RUNNING, either(is_done, done, _ranked(after, criteria)), before
    )


def _with_losses(
    found: Findings, criteria: Criteria, request: Request, summary: Summary, is_observed: Array
) -> Findings:
    """By the leader's batches in a round. A tail is made of rare events, and allows for them."""
    if criteria.tail < 1:
        return found
    place, batches = np.arange(MOST_BATCHES), request.batches[..., None]
    sizes = (request.replications[..., None] + batches - 1 - place) // batches
    is_leaders = is_observed[..., None] & (place < batches)
    finite = ((sizes - summary.failures[..., :MOST_BATCHES]) * is_leaders).astype(float)
    known = found.losses, found.events, found.averaged, found.finest
    seen, events = losses.with_batches(*known, _rows(summary), finite)
    return found._replace(losses=seen, events=events)


def _observed(
    before: Closing,
    request: Request,
    rows: Array,
    finite: Array,
    is_observed: Array,
    is_refused: Array,
) -> tuple[Entrant, Array]:
    """The entrants after a round, and whether the constraints refused the leader's move."""
    xp, known = before.left.__array_namespace__(), before.race.entrants
    is_infinite = xp.any(rows[..., 1:, :] == np.inf, axis=(-2, -1))
    has_moved = xp.any(before.points != known.point, axis=-1)
    is_out = (is_refused & ~has_moved) | (is_observed & is_infinite)
    own = known._replace(is_listed=known.is_listed & ~is_out)
    if before.proposed is not None and before.findings.ground is not None:
        # Among many, one will look safe by luck. The square of that luck grows as their logarithm.
        luck = xp.where(known.is_trusted, 1, 1 + xp.log(request.size[..., None]))[..., None]
        usual = before.findings.ground.noise[..., None, :]
        event = jax.tree.map(lambda part: part[..., None, 1:], before.findings.events)
        batches = rows[..., 1:, :], finite[..., None, :]
        belief = beliefs.observed(before.proposed.belief, *batches, usual, event, luck)
        own = own._replace(
            belief=own.belief._replace(moves_left=own.belief.moves_left - is_refused[..., None])
        )
        own = either(finite.any(axis=-1), before.proposed._replace(belief=belief), own)
    noise = before.findings.events.size[..., 0]
    own = race.observed(own, is_observed, request.replications, rows[..., 0, :], finite, noise)
    return own, (is_refused & has_moved)[..., 0]


def _rows(summary: Summary) -> Array:
    """The cells of the score and of each margin."""
    rows = summary.means[..., None, :MOST_BATCHES]
    if summary.readings is None:
        return rows
    margins = summary.readings.margins[..., :MOST_BATCHES]
    return rows.__array_namespace__().concatenate([rows, margins], axis=-2)


def _as_a_heat(request: Request, summary: Summary, count: int) -> tuple[Array, Array]:
    """(entrants, rows, batches), and the failures of each batch. A test's batches are merged."""
    xp, is_test = summary.means.__array_namespace__(), request.batches == MOST_BATCHES
    rows, failures = _rows(summary), summary.failures[..., :MOST_BATCHES]
    finite = batch_sizes(request.replications, MOST_BATCHES) - failures
    rows, finite, failures = (
        race.in_batches(own, race.MOST_ENTRANTS) for own in (rows, finite[..., None, :], failures)
    )
    merged = xp.sum(rows * finite / finite.sum(axis=-2, keepdims=True).clip(1), -2, keepdims=True)
    rows = either(is_test, merged, rows[..., :count, :].astype(float))
    failures = either(is_test, failures.sum(axis=-2, keepdims=True), failures[..., :count, :])
    return rows.swapaxes(-3, -2), failures


def _ranked(closing: Closing, criteria: Criteria) -> Closing:
    if (ground := closing.findings.ground) is None:
        ordered = race.ranked(closing.race)
        return closing._replace(race=ordered, points=ordered.entrants.point, size=ordered.size)
    ordered, own = feasibility.ranked(
        closing.race, criteria, ground, closing.tests, closing.attempts > 0
    )
    return closing._replace(race=ordered, proposed=own, points=own.point, size=ordered.size)
