"""How much of the budget is kept back from the search: for the heats, and for the tests."""

from typing import NamedTuple

from smras_jax.definition.config import Config
from smras_jax.definition.goal import LEAST_IN_TAIL, Terms
from smras_jax.selection.intervals import LEAST_FOR_INTERVAL
from smras_jax.spaces import Space
from smras_jax.support import limits
from smras_jax.support.arrays import broadcasting
from smras_jax.support.counts import whole
from smras_jax.support.pytrees import Array

# The estimate gets a tenth of a small budget and a fiftieth of a large one, with twice the root
# between them: enough for an interval, and few enough to leave the answer all but unharmed.
MOST_ESTIMATE_SHARE, LEAST_ESTIMATE_SHARE = 1 / 10, 1 / 50
# The heats get this share if there is a real choice to make.
RACE_SHARE = 1 / 10
# Two observations of each of two points are the least that can show an error. Without noise, each
# finalist need be seen only once in a heat.
LEAST_FOR_HEATS, MOST_IF_EXACT = 4, 64
# The interval of a quantile or a CVaR wants so many observations in the tail, for up to this share.
GOOD_TAIL, MOST_TAIL_SHARE = 100, 1 / 5
# Under limits: the heats and the two tests. An answer lies some standard errors of these inside a
# limit that binds, and loses in proportion, while an error along the limit costs only its square.
DOUBTFUL_SHARES, CLEAR_SHARES = (0.15, 0.25, 0.1), (0.05, 0.05, 0.03)
# However small the budget, so many enter the heats: the favourite, the start, and the best point
# that was seen to meet the limits.
FEWEST_LIMITED = 3
# A test that is too short for an interval cannot pass, so it may take up to this share.
LEAST_TEST_SHARE = 1 / 4
# A margin leaves no doubt if it is this many standard errors of the smallest test below zero.
CLEAR_ERRORS = 6


class Criteria(NamedTuple):
    """What the user asks of the answer."""

    space: Space
    terms: Terms | None
    final_observations: Array | None

    @property
    def limits(self) -> int:
        """Their elements."""
        return 0 if self.terms is None else len(self.terms.bounds)

    @property
    def tail(self) -> float:
        return 1.0 if self.terms is None else self.terms.tail

    @property
    def tails(self) -> list[float]:
        """That of the score, and of each margin."""
        if self.terms is None:
            return [1.0]
        terms = self.terms.objective, *self.terms.limits
        return [term.statistic.tail for term in terms for _ in range(term.size)]

    @property
    def least_each(self) -> float:
        """The observations of a point from which its statistics can be compared with another's."""
        return LEAST_IN_TAIL / self.tail if self.tail < 1 else 0


class Need(NamedTuple):
    """What a solver's finalists will need."""

    share: Array  # of the budget, for heats with no limits
    in_doubt: Array  # whether it has rivals, or limits that may not hold
    is_exact: Array  # whether it has looked for noise and found none


class Shares(NamedTuple):
    heats: Array
    first_test: Array  # with no limits, this is the estimate
    second_test: Array


@broadcasting
def share_out(criteria: Criteria, total: Array, need: Need) -> Shares:
    """For a run of `total` observations, which is a float."""
    xp, final = total.__array_namespace__(), criteria.final_observations
    if criteria.limits:
        parts = zip(DOUBTFUL_SHARES, CLEAR_SHARES, strict=True)
        heats, first, second = (whole(xp.where(need.in_doubt, *own) * total) for own in parts)
        least = whole((LEAST_TEST_SHARE * total).clip(max=LEAST_FOR_INTERVAL))
        heats = xp.maximum(heats, xp.where(least == LEAST_FOR_INTERVAL, FEWEST_LIMITED, 0))
        first, second = xp.maximum(first, least), xp.maximum(second, least)
        first = xp.maximum(first, _for_the_tail(criteria, total))
    else:
        share = xp.maximum(need.share, RACE_SHARE * (need.in_doubt | need.is_exact))
        heats = xp.maximum(whole(share * total), LEAST_FOR_HEATS)
        heats = xp.where(need.is_exact, xp.minimum(heats, MOST_IF_EXACT), heats)
        heats = xp.where((need.share > 0) & (RACE_SHARE * total >= LEAST_FOR_HEATS), heats, 0)
        wanted = xp.maximum(2 * xp.sqrt(total), LEAST_ESTIMATE_SHARE * total * ~need.is_exact)
        first = whole(xp.minimum(wanted, MOST_ESTIMATE_SHARE * total), limits.REPLICATIONS)
        first, second = xp.maximum(first, _for_the_tail(criteria, total)), 0 * first
    if final is not None:
        first, second = 0 * first + final, xp.minimum(second, final)
    return Shares(heats, xp.maximum(first, 1), second)


@broadcasting
def limits_are_in_doubt(criteria: Criteria, total: Array, margins: Array, noise: Array) -> Array:
    """Of a search with these `margins`, and this variance of one observation of each."""
    xp, smallest = margins.__array_namespace__(), CLEAR_SHARES[2] * total
    errors = xp.sqrt(noise / smallest[..., None])
    is_clear = xp.all(margins + CLEAR_ERRORS * errors <= 0, axis=-1)
    is_clear &= (smallest >= GOOD_TAIL / criteria.tail) & criteria.space._averaged.all()
    return ~is_clear & noise.any(axis=-1)


def require_enough(config: Config, terms: Terms | None) -> None:
    """Refuse a level whose tail the final observations would hardly reach."""
    if terms is not None and config.final_observations is not None:
        terms.require_enough(config.final_observations, "final_observations is")
    elif terms is not None:
        source = f"a budget of {config.budget:,} keeps back"
        terms.require_enough(int(MOST_TAIL_SHARE * config.budget), source)


def _for_the_tail(criteria: Criteria, total: Array) -> Array:
    wanted = GOOD_TAIL / criteria.tail if criteria.tail < 1 else 0
    return whole((MOST_TAIL_SHARE * total).clip(max=wanted), limits.REPLICATIONS)
