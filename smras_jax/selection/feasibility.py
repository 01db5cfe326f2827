"""A race under limits: its heats go to the entrants whose chance of passing is worth their gain.

The first test is of a bold point, near the limits. If that fails, the second is of a safe one.
"""

import numpy as np

from smras_jax.selection import beliefs, moves, race
from smras_jax.selection.beliefs import Test
from smras_jax.selection.race import Entrant, Race
from smras_jax.selection.shares import Criteria
from smras_jax.selection.shortlist import Ground
from smras_jax.support.arrays import either, in_order
from smras_jax.support.pytrees import Array

# The chances at which the two tests aim. The first costs little if it fails, and the second all.
BOLD_AIM, SAFE_AIM = 0.8, 0.99
# A heat has nothing to pass, so among whole numbers it may try the next cheaper one.
TRIAL_AIM = 0.05
# The least chances of an entrant that is worth a heat, the first test, and being the fallback.
HOPEFUL, BOLD, SAFE = 0.01, 0.1, 0.95
# An entrant is observed only if its expected gain is at least this share of the best one's.
WORTHWHILE = 0.1


def ranked(
    before: Race, criteria: Criteria, ground: Ground, tests: Array, is_second: Array
) -> tuple[Race, Entrant]:
    """The race with those of its next round first; and its entrants where that observes them."""
    assert criteria.terms is not None
    xp, known, is_test = tests.__array_namespace__(), before.entrants, before.is_over

    def foreseen(observations: Array, aim: Array, is_final: Array) -> tuple[Entrant, Array]:
        assert criteria.terms is not None
        test = Test(observations, criteria.terms.critical_value)
        moved = moves.aimed(known, criteria.space, ground, test, aim, is_final)
        before, after = (beliefs.chance(own.belief, test) for own in (known, moved))
        # A move shares the risk equally among the limits, though some may need none of it.
        is_needless = (before >= aim[..., None]) & (moved.score < known.score)
        moved, chance = either(is_needless, (known, before), (moved, after))
        return moved, xp.where(known.is_listed, chance, 0)

    def merits(moved: Entrant) -> Array:
        """A rival need not also outweigh the doubt that an untried move casts on the trusted."""
        error = xp.where(known.is_trusted, known.error, moved.error)
        return race.merits(moved._replace(error=error), before.unseen)

    aim = xp.where(is_test | criteria.space._averaged.any(), BOLD_AIM, TRIAL_AIM)
    bold, bold_chance = foreseen(tests[..., 0], aim, is_test)
    safe, safe_chance = foreseen(tests[..., 1], 0 * aim + SAFE_AIM, is_test | True)
    is_test, is_second = is_test[..., None], is_second[..., None]

    assured = xp.where(safe_chance >= SAFE, merits(safe), -np.inf)
    floor = assured.max(axis=-1, keepdims=True)
    has_fallback = xp.isfinite(floor)
    is_fallback = has_fallback & (
        np.arange(assured.shape[-1]) == assured.argmax(axis=-1)[..., None]
    )
    hopes = bold.score + race.MARGIN * bold.error
    gains = xp.where(is_test, merits(bold), hopes) - floor
    is_hopeful = (bold_chance >= xp.where(is_test, BOLD, HOPEFUL)) & (gains > 0) & ~is_second

    # With no fallback, passing is all that counts. With no hope, the nearest point is returned.
    moved, chance = either(is_second, (safe, safe_chance), (bold, bold_chance))
    worth = xp.where(has_fallback, xp.where(is_hopeful, bold_chance * gains, 0), chance)
    is_wanted = xp.where(has_fallback, is_hopeful | is_fallback, chance >= HOPEFUL)
    most = worth.max(axis=-1, keepdims=True)
    worth = xp.where(known.is_trusted & is_wanted & ~is_test, 2 * most, worth)
    is_wanted &= ~_is_repeat(moved.point, xp.where(is_wanted, worth, -np.inf))
    key = xp.where(known.is_listed, xp.where(is_wanted, worth, -1 - _shortfall(known)), -np.inf)
    order = xp.argsort(-key, axis=-1, stable=True)
    wanted = xp.sum(is_wanted & (worth >= WORTHWHILE * most), axis=-1, dtype=np.int32)
    size = xp.where(wanted > 0, xp.minimum(before.size, wanted), before.size)
    heats = xp.where(before.is_over, 0, before.heats)
    known, moved = in_order((known, either(is_wanted, moved, known)), order)
    return _with_a_control(before._replace(entrants=known, size=size, heats=heats), moved)


def _with_a_control(heat: Race, moved: Entrant) -> tuple[Race, Entrant]:
    """Only a point that stays put can show that the slopes foresaw a gain that is not there.

    So if a heat has such a gain and no such point, the best of the other entrants joins it.
    """
    xp, known, size = heat.size.__array_namespace__(), heat.entrants, heat.size[..., None]
    places = np.arange(known.score.shape[-1])
    is_in, stays = places < size, xp.all(moved.point == known.point, axis=-1)
    is_spare = known.is_listed & ~is_in
    joins = xp.any(is_in & (moved.score > known.score), axis=-1) & ~xp.any(is_in & stays, axis=-1)
    joins &= is_spare.any(axis=-1) & (heat.allowance > heat.size) & ~heat.is_over
    best = xp.where(is_spare, known.score, -np.inf).argmax(axis=-1)
    is_control = joins[..., None] & (places == best[..., None])
    order = xp.argsort(~(is_in | is_control), axis=-1, stable=True)
    known, moved = in_order((known, either(is_control, known, moved)), order)
    return heat._replace(entrants=known, size=heat.size + joins), moved


def _is_repeat(points: Array, worth: Array) -> Array:
    """Among whole numbers, several entrants often move to one point. The worthiest observes it."""
    xp, index = points.__array_namespace__(), np.arange(worth.shape[-1])
    own, other = worth[..., None], worth[..., None, :]
    is_ahead = (other > own) | ((other == own) & (index < index[:, None]))
    return xp.any(is_ahead & xp.all(points[..., None, :] == points[..., None, :, :], -1), axis=-1)


def _shortfall(known: Entrant) -> Array:
    """The sum of the margins that may be broken, each as a share of the largest of its limit."""
    xp, own = known.point.__array_namespace__(), known.belief
    excess = xp.where(known.is_listed[..., None], own.margins + xp.sqrt(own.variances), 0)
    largest = xp.abs(excess).max(axis=-2, keepdims=True)
    return xp.sum(excess.clip(0) / xp.where(largest > 0, largest, 1), axis=-1)
