"""Move entrants along the slopes, to where they have a given chance of passing a test."""

import numpy as np

from smras_jax.selection import beliefs
from smras_jax.selection.beliefs import FACTOR_ERROR, Belief, Test
from smras_jax.selection.race import Entrant
from smras_jax.selection.shortlist import Ground
from smras_jax.spaces import Space
from smras_jax.support.arrays import either, repeat_while
from smras_jax.support.counts import ROUNDING
from smras_jax.support.pytrees import Array

# As shares of a change that only the slopes foresee: the standard error of one in a margin, beside
# that of its factor; and of a gain in score.
SLOPE_ERROR, GAIN_ERROR = 0.1, 0.5
# The longest move, in first spreads or in last ones.
FARTHEST = 3
# A move that no heat will try is cut to this. Slopes cannot foresee what a longer one costs.
UNTRIED = 1 / 2
# A limit that binds may be approached by a move of so many times the length that it needs alone.
PUSH = 3
# A projection ends once no limit changes it by the second share of its length.
MOST_TURNS, SETTLED = 300, 1e-4
# Rounding, and a bound on a coordinate, take some of a move away. These multiples of what is then
# missing are tried, until a margin is at most this many standard errors above its aim.
EXTRAS, TOLERANCE = np.append(0, 2.0 ** (np.arange(21) / 2)), 0.3
MOST_REPAIRS = 16
# How far a move leans inside the deterministic constraints, as they refuse one after another.
LEANS = np.array([np.nan, 0.03, 0.1, 0.3, 1])


def aimed(
    own: Entrant, space: Space, ground: Ground, test: Test, chance: Array, is_final: Array
) -> Entrant:
    """Each stays where it is unless the slopes lead there within reach.

    One whole step outwards can do far more than a slope foresees. So among whole numbers a move
    that `is_final`, with no heat left to try it, uses up no room.
    """
    if not space._sloped.any():
        return own
    xp, unit = own.point.__array_namespace__(), ground.unit[..., None, :]
    binds = ground.binds[..., None, :]
    each = chance[..., None, None] ** (1 / binds.sum(axis=-1, keepdims=True).clip(1))
    errors = beliefs.special(each).ndtri(each)
    lean = xp.asarray(LEANS)[len(LEANS) - own.belief.moves_left.clip(1)]
    resolution = ROUNDING * xp.finfo(own.point.dtype).eps / np.finfo(np.float32).eps
    rounding = _along(xp.abs(ground.gradients), resolution * xp.abs(own.point) / unit)[..., 1:-1]

    def after(step: Array) -> Entrant:
        point = space.snap(own.point + step * unit).astype(own.point.dtype)
        return _changed(own, point, _along(ground.gradients, (point - own.point) / unit))

    def room_of(moved: Entrant) -> tuple[Array, Array]:
        room, error = beliefs.room(moved.belief, test)
        room = room - errors * error
        room = room / _factors(own.belief, room) - rounding
        return room, room + TOLERANCE * error / own.belief.factors + rounding / 2 < 0

    def repair(carry: tuple) -> tuple:
        turn, step, is_open = carry
        room, is_short = room_of(after(step))
        extra = projected(ground, xp.where(is_short, room, room.clip(0)), binds & False, lean)
        multiples = EXTRAS.reshape(-1, *[1] * step.ndim)
        short = room_of(after(step + multiples * extra))[1].sum(axis=-1)
        first = xp.argmax(short < short[0], axis=0)
        step = step + xp.where(is_open, xp.asarray(EXTRAS)[first], 0)[..., None] * extra
        return turn + 1, step, is_open & (first > 0) & room_of(after(step))[1].any(axis=-1)

    may_move = own.is_listed & xp.all((own.belief.count > 0) & (own.belief.moves_left > 0), axis=-1)
    pushed = binds & (~is_final | space._averaged.any())[..., None, None]
    step = projected(ground, room_of(own)[0] * may_move[..., None], pushed, lean)
    first = np.int32(0), step, may_move & room_of(after(step))[1].any(axis=-1)
    step = repeat_while(lambda carry: carry[2].any() & (carry[0] < MOST_REPAIRS), repair, first)[1]
    spread = ground.spread.clip(1)[..., None, :]
    is_near = xp.abs(step) <= FARTHEST * spread
    reach = xp.maximum(UNTRIED * spread, ~space.continuous / unit)
    length = xp.max(xp.abs(step) / reach, axis=-1, keepdims=True)
    step = xp.where(is_final[..., None, None], step / length.clip(1), step)
    return either(may_move & is_near.all(axis=-1), after(step), own)


def projected(ground: Ground, room: Array, binds: Array, lean: Array) -> Array:
    """The shortest move that raises no margin by more than its `room`, and uses up the room of
    those that bind. If `lean` is not NaN, it also leads inside the deterministic constraints, by
    that share of its length.

    Each limit takes back what it must, by accelerated projected gradients on the dual (Beck and
    Teboulle, 2009).
    """
    xp = room.__array_namespace__()
    gradients, directions = ground.gradients[..., 1:, :], ground.directions[..., 1:, :]
    lengths = xp.sqrt(xp.sum(gradients * directions, axis=-1, keepdims=True).clip(0))
    units = xp.where(lengths > 0, 1 / lengths, 0)
    directions = directions * units
    cosines = _along(gradients * units, directions)
    rates = 1 / xp.abs(cosines).sum(axis=-1)[..., None, :].clip(1)
    room = room * units[..., None, :-1, 0]
    needed = xp.where(binds, xp.abs(room), -room).max(axis=-1, keepdims=True).clip(0)
    leans = xp.isfinite(lean) & (units[..., None, -1, :] > 0)  # with no slope it would never settle
    room = xp.concatenate([room, xp.where(leans, -lean * needed, np.inf)], axis=-1)
    most = xp.concatenate([binds * PUSH * needed, 0 * needed], axis=-1)

    def take_back(carry: tuple) -> tuple:
        turn, amounts, ahead, is_open = carry
        new = xp.minimum(ahead + rates * (room - _along(cosines, ahead)), most)
        new, is_moving = xp.where(is_open, new, amounts), xp.abs(new - ahead) > SETTLED * needed
        is_open = is_open & is_moving.any(axis=-1, keepdims=True)
        return turn + 1, new, new + turn / (turn + 3) * (new - amounts), is_open

    first = np.int32(0), 0 * most, 0 * most, needed > 0
    last = repeat_while(lambda carry: carry[3].any() & (carry[0] < MOST_TURNS), take_back, first)
    return _along(directions.swapaxes(-1, -2), last[1])


def _along(gradients: Array, steps: Array) -> Array:
    """How each row changes with each step."""
    if isinstance(steps, np.ndarray):
        return steps @ gradients.swapaxes(-1, -2)
    return steps.__array_namespace__().matmul(
        steps, gradients.swapaxes(-1, -2), precision="highest"
    )


def _changed(own: Entrant, point: Array, change: Array) -> Entrant:
    xp, before = point.__array_namespace__(), own.belief
    gain, rise = change[..., 0], change[..., 1:-1]
    factors = _factors(before, rise)
    is_own = factors == before.factors
    covariances = xp.where(is_own, before.covariances, 0)
    factor_variances = xp.where(is_own, before.factor_variances, FACTOR_ERROR**2)
    added = 2 * rise * covariances + rise**2 * (factor_variances + (SLOPE_ERROR * factors) ** 2)
    belief = before._replace(
        margins=before.margins + factors * rise,
        variances=(before.variances + added).clip(0),
        covariances=xp.where(is_own, covariances + rise * factor_variances, 0),
    )
    # After a long move, what was seen before counts for less.
    error = xp.hypot(own.error, GAIN_ERROR * gain.clip(0))
    compared = own.compared * xp.where(error > 0, own.error / error, 1) ** 2
    return own._replace(
        point=point, score=own.score + gain, error=error, compared=compared, belief=belief
    )


def _factors(own: Belief, rise: Array) -> Array:
    """A margin often flattens far inside its limit, which says nothing of the way back out."""
    xp = rise.__array_namespace__()
    return xp.where(rise > 0, xp.maximum(own.factors, 1), own.factors)
