"""The size of a surrogate's iterations, and when it gives way to SMRAS.

A fit costs the cube of its rows, so M grows to make a fixed number of them last.
"""

import math
from typing import NamedTuple

import numpy as np

from smras_jax.solvers.surrogate import noise, twins
from smras_jax.solvers.surrogate.rows import Rows
from smras_jax.solvers.surrogate.solver import Surrogate

MOST_ROWS, LARGEST_SIZE = 256, 64
# N is this many roots of the rows, so both it and the number of iterations grow with the budget.
SIZE_PER_ROOT = 0.4
# The first sample is wide, and decides which basin is searched. It takes this share of the budget,
# up to the ten points a coordinate of Loeppky, Sacks and Welch (2009).
FIRST_SHARE, MOST_FIRST_EACH = 1 / 10, 10
# It has at least two points a coordinate and two more, but at most this share of the rows.
MOST_FIRST_SHARE = 1 / 4
# Points that share their noise show a slope once they are one more than the coordinates. A further
# one shows a bend, and the rest would learn little but the same noise.
BEYOND_A_SLOPE = 2
# Among rare losses that a sample shares, N is halved, down to this. Without that the answers are as
# good, but a third fewer have met the loss often enough to be ok.
LEAST_SIZE = 3
# The least M for a function of means. With fewer, its bias is more than the race can correct.
LEAST_IF_BIASED = 4
# While no noise has shown, M is one for so many iterations in a row. Some shows only now and then.
EXACT_SKIPS = 2
# The surrogate is judged once it has so many rows, and so many more for each coordinate. Loud noise
# does not count against it, since ranks do no better there.
JUDGED_ROWS, JUDGED_ROWS_EACH = 24, 4
# Where close points share their noise, SMRAS does better unless the model is all but exact. Its
# skill must then stay at this for so many iterations, by when its rows have begun to gather.
EXACT_SKILL, TRIAL_ITERATIONS = 0.99, 8
# It is poor if this share of its rows are penalties, or too steep for it to tell from them.
MOST_PENALTIES = 0.15
# In first spreads. The surrogate's priors hold at that scale, and with far longer steps it stalls.
LARGEST_RADIUS = 1000
# SMRAS needs this share of the budget to do better than a poor surrogate. It needs these many
# observations to refine a good one's answer, and to weigh chance failures.
LEAST_SHARE_LEFT, LEAST_TO_REFINE, LEAST_FOR_CARE = 1 / 3, 128, 500
# SMRAS takes over if this share of the observations failed by chance.
FLAKY_SHARE = 0.1
# Of the budget. A surrogate has weighed all its points already, and its answer need only be told
# from a start that is plainly better.
START_SHARE = 1 / 200
# Under this budget for each worker, a round for the answer's race with the start is too dear.
# It is then skipped if this share of all rows did better than the start.
SMALL_BUDGET, BETTER_SHARE = 100, 1 / 4
# Rows are few until each term of a quadratic has so many.
ROWS_FOR_A_TERM = 5


class Pending(NamedTuple):
    """Points that are being observed."""

    points: np.ndarray
    observations: int

    @property
    def size(self) -> int:
        return len(self.points)


class Pacing(NamedTuple):
    budget: int
    share: int  # of those observations, the surrogate's; the rest are for SMRAS
    workers: int  # each has a call in every iteration
    least_size: int  # of an iteration of SMRAS
    is_biased: bool  # whether a statistic is a function of means
    common: bool
    probes: bool  # whether the first iteration is one of `twins`

    def pace(self, surrogate: Surrogate, pending: Pending, left: int) -> tuple[int, int]:
        """N and M, for `left` observations. They may be more than those can pay for."""
        rows, has_losses = surrogate.rows, bool(surrogate.findings.rare.any())
        (made, spent), planned = _committed(rows, pending), min(self.budget, MOST_ROWS)
        if left - (allowed := self.share - spent) >= LEAST_TO_REFINE:
            left = max(allowed, 1)
        fewest = max(math.ceil(self.workers / LARGEST_SIZE), LEAST_IF_BIASED * self.is_biased)
        dimension, size = rows.points.shape[1], math.ceil(SIZE_PER_ROOT * math.sqrt(planned))
        if self.common:  # only another iteration brings fresh random numbers
            size = max(math.ceil(size / 2), LEAST_SIZE) if has_losses else size
            size = min(size, dimension + BEYOND_A_SLOPE)
        first = _first_size(dimension, self.budget / fewest, planned)
        size = max(size, first - rows.size - pending.size)
        if self.probes and not rows.size + pending.size:
            size, fewest = 2 * twins.PAIRS, max(fewest, 2)

        room = MOST_ROWS - made if made < MOST_ROWS else size
        replications = self._replications(left, room, size)
        if noise.is_exact(rows, self.common) and not has_losses:
            replications = min(replications, 1 + (noise.since_repeat(rows) >= EXACT_SKIPS))
        replications = max(int(replications), fewest, 1)
        size = max(size, math.ceil(self.workers / replications))
        return min(size, room, LARGEST_SIZE), replications

    def _replications(self, left: int, room: int, size: int) -> int:
        """M for so many points. At an even M, the `room` for rows and what is `left` end together.

        It rises about linearly from one, since early points are far apart and need less precision.
        But where workers would be idle, it starts at its full value.
        """
        even, filled = left / room, 1 - room / MOST_ROWS
        if room <= size:
            return math.floor(even)
        if self.workers > size:
            return math.ceil(even)
        return round(1 + (even - 1) * 2 * filled / (1 + filled))

    def affordable(self, surrogate: Surrogate, pending: Pending, left: int) -> tuple[int, int]:
        """N and M of the next iteration. M is zero if what is `left` cannot pay for one."""
        size, replications = self.pace(surrogate, pending, left)
        if left < (size if _committed(surrogate.rows, pending)[0] >= MOST_ROWS else 1):
            return size, 0
        replications = min(replications, left)
        # The queue may be a file's, whose journal holds calls that were made for all of it.
        return min(len(surrogate.queue), left // replications), replications

    def is_finished(self, rows: Rows, pending: Pending, left: int) -> bool:
        """Whether it has had its share, and enough is `left` for SMRAS to refine the answer."""
        made, spent = _committed(rows, pending)
        return (made >= MOST_ROWS or spent >= self.share) and left >= LEAST_TO_REFINE

    def has_failed(self, surrogate: Surrogate, left: int) -> bool:
        """Whether SMRAS would do better."""
        rows, found = surrogate.rows, surrogate.findings
        valued, dimension = rows.is_read.sum(), rows.points.shape[1]
        judged_at = min(JUDGED_ROWS + JUDGED_ROWS_EACH * dimension, self.budget / 2)
        only_fails = not valued and rows.size >= judged_at / 2 and left >= 2 * self.least_size
        if only_fails or surrogate.radius > LARGEST_RADIUS:
            return True
        if self.probes and _noise_is_shared(surrogate):
            return True
        is_poor = rows.size >= judged_at and (found.penalties > MOST_PENALTIES or rows.all_tie)
        is_poor &= surrogate.has_fit or not valued
        is_poor |= noise.chance_failures(rows) > FLAKY_SHARE and left >= LEAST_FOR_CARE
        return bool(is_poor and left >= LEAST_SHARE_LEFT * self.budget)

    def rules_out(self, rows: Rows, start: np.ndarray) -> bool:
        """Whether the `start` was observed, and did too badly to be worth a race."""
        is_dear = self.budget < SMALL_BUDGET * self.workers
        return is_dear and _share_better(rows, start) >= BETTER_SHARE


def _noise_is_shared(surrogate: Surrogate) -> bool:
    """Among close points; and it is neither slight nor a rare loss, which a model weighs better."""
    rows, found, has_fit = surrogate.rows, surrogate.findings, surrogate.has_fit
    first, done = rows.where(rows.streams == 1), rows.streams.max(initial=0)
    if done > TRIAL_ITERATIONS or not twins.share_their_noise(first):
        return False
    if twins.may_show_a_loss(first) and (found.rare.any() or done < TRIAL_ITERATIONS):
        return False
    return (found.skill if has_fit else twins.best_skill(first)) < EXACT_SKILL


def holds_its_own(rows: Rows, start: np.ndarray) -> bool:
    """Whether few rows have beaten the `start`, though they gather where the model looks best.

    With few rows for its coordinates, a model may then have smoothed a good start away. With many,
    it is likelier that the start was lucky.
    """
    terms = math.comb(len(start) + 2, 2)
    return rows.size < ROWS_FOR_A_TERM * terms and _share_better(rows, start) < BETTER_SHARE


def _share_better(rows: Rows, start: np.ndarray) -> float:
    """NaN if it was not observed."""
    valued = rows.where(rows.has_value)
    losses, is_start = valued.values[:, 0], np.all(valued.points == start, axis=1)
    return float(np.mean(losses < losses[is_start].min())) if is_start.any() else math.nan


def _committed(rows: Rows, pending: Pending) -> tuple[int, int]:
    """The rows that the run has asked for, and their observations."""
    own = rows.own
    return own.size + pending.size, int(own.replications.sum()) + pending.observations


def _first_size(dimension: int, paid_for: float, rows: int) -> int:
    """The first N, if the whole budget has `paid_for` so many points."""
    size = min(max(round(FIRST_SHARE * paid_for), 2 * dimension + 2), MOST_FIRST_EACH * dimension)
    return min(size, math.ceil(MOST_FIRST_SHARE * rows))
