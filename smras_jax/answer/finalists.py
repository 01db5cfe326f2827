"""The points that might be the answer."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer import additive_model, local_model, pooling
from smras_jax.answer.contest import ENTRANTS, WIDE_MARGIN
from smras_jax.answer.evidence import ELITE, EXPLORES, MODELLED, Evidence
from smras_jax.pytrees import Array
from smras_jax.spaces import Space
from smras_jax.spaces.arithmetic import matmul

# An optimum on a constraint puts the average just outside it, and the elite are all inside. These
# are the shares of the way from the one to the other that are tried.
INWARDS = np.linspace(0, 1, 65) ** 2
# The settings of the discrete variables whose best reals enter the race.
MOST_SETTINGS = 7
# A coordinate that sits on its bound this often is held there; this often, it is not even fitted.
HELD_SHARE, IGNORED_SHARE = 0.3, 0.85


class Entries(NamedTuple):
    points: Array
    is_listed: Array  # false for padding, and for points that the constraints forbid


class Shortlist(NamedTuple):
    favourites: Entries  # the first one listed is the one to beat; the last one was observed
    rivals: Entries  # the likeliest first
    peak: Entries  # at most one point: a model's correction of the favourite
    uphill: Entries  # under constraints: steps from the favourite up that model's slope
    start: Entries  # at most one point, which is the answer if no other is allowed


def certain(points: jax.Array) -> Entries:
    return Entries(points, jnp.ones(len(points), bool))


def joined(*parts: Entries) -> Entries:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


def as_in_the_paper(mode: jax.Array, best: Entries | None, prefers_best: bool) -> Shortlist:
    """The mode of a distribution, and the `best` sampled point if any were kept."""
    favourites, none = certain(mode[None]), certain(mode[None][:0])
    if best is not None:
        favourites = joined(*[best] * prefers_best, favourites, best)
    return Shortlist(favourites, none, none, none, none)


def among_discrete(
    space: Space, mode: jax.Array, earlier: Entries, seen: Evidence, common: bool
) -> Shortlist:
    """The best points by their pooled means, against the modes and a model's improvement."""
    pool = Entries(*pooling.most_promising(seen, common, ENTRANTS - 1))
    best, modes = jax.tree.map(lambda part: part[:1], pool), certain(mode[None])
    start = jnp.where(best.is_listed[0], best.points[0], mode)
    improved = Entries(*(part[None] for part in additive_model.improved(space, start, seen)))
    none = certain(mode[None][:0])
    rivals = joined(improved, modes, earlier, pool)
    return Shortlist(joined(best, modes, best), rivals, improved, none, none)


def about_average(
    space: Space,
    average: jax.Array,
    earlier: Entries,
    seen: Evidence,
    late: Evidence,
    has_failed: jax.Array,
    is_constrained: bool,
) -> Shortlist:
    """The average of the settled means, against the `late` evidence and the `earlier` ends."""
    last = seen.last_sample()
    fallback = Entries(last.points[:, jnp.argmax(last.scores[0])], last.is_usable.any(axis=1))
    centres, favourites = _centres_of_each_setting(space, late), [certain(average[None])]
    if is_constrained:
        centre, shares = centres.points[:1], jnp.asarray(INWARDS, float)[:, None]
        between = average[None] + shares * (centre - average[None])
        inwards = jnp.where(space._averaged[None], between, centre)
        favourites.append(Entries(inwards, jnp.repeat(centres.is_listed[:1], len(INWARDS))))
    if space._averaged.all():
        centres = centres._replace(is_listed=centres.is_listed & has_failed)
    rivals, none = joined(earlier, centres, fallback), certain(average[None][:0])
    return Shortlist(joined(*favourites, fallback), rivals, none, none, none)


def with_model(
    listed: Shortlist, space: Space, late: Evidence, common: bool, is_constrained: bool
) -> Shortlist:
    """Add a polynomial's corrections of the favourite."""
    if space.dimension > MODELLED:
        return listed
    peak, uphill = _modelled(space, listed.favourites.points[0], late, common, is_constrained)
    return listed._replace(peak=peak, uphill=uphill)


def with_nearby_end(listed: Shortlist, space: Space, ends: Entries, reach: jax.Array) -> Shortlist:
    """If the last search is only closing in on one of the earlier `ends`, that takes its place.

    It had longer to settle, and a race could not tell the two apart.
    """
    favourites = listed.favourites
    gaps = ends.points - favourites.points[:1]
    steps = jnp.where(gaps == 0, 0, gaps / jnp.where(space._averaged, reach, 0)[None])
    is_near = ends.is_listed & (jnp.sum(steps**2, axis=1) < space._averaged.sum())
    is_taken = is_near.any()
    first = jnp.where(is_taken, ends.points[jnp.argmax(is_near)], favourites.points[0])
    favourites = favourites._replace(points=favourites.points.at[0].set(first))
    return without_model(listed._replace(favourites=favourites), is_taken)


def without_model(listed: Shortlist, is_dropped: jax.Array) -> Shortlist:
    peak, uphill = (
        part._replace(is_listed=part.is_listed & ~is_dropped)
        for part in (listed.peak, listed.uphill)
    )
    return listed._replace(peak=peak, uphill=uphill)


def field(shortlist: Shortlist) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The distinct finalists, the favourite first; how many they are; and the modelled point.

    If nothing is listed, there are none, and the first point is the first of the favourites.
    """
    favourites, rivals, peak, uphill, start = shortlist
    is_alone = ~(favourites.is_listed.any() | rivals.is_listed.any())
    favourites = joined(favourites, start._replace(is_listed=start.is_listed & is_alone))
    first = jnp.argmax(favourites.is_listed)
    points, is_listed = joined(jax.tree.map(lambda part: part[first][None], favourites), rivals)
    index = jnp.arange(len(points), dtype=np.int32)
    repeats = jnp.all(points[None] == points[:, None], axis=2) & (index[None] < index[:, None])
    is_kept = is_listed & ~jnp.any(repeats & is_listed[None], axis=1)
    kept_so_far = jnp.cumsum(is_kept, dtype=np.int32)
    places = jnp.argmax(kept_so_far[None] > jnp.arange(ENTRANTS, dtype=np.int32)[:, None], axis=1)
    points = points[places]

    modelled = points[0]
    if len(peak.points):
        modelled = jnp.where(peak.is_listed[0], peak.points[0], modelled)
    if len(uphill.points):
        # If a constraint cuts the way uphill, the optimum is on it, and the average short of it.
        # A peak is then a wiggle of the polynomial.
        first_forbidden = jnp.argmin(uphill.is_listed)
        modelled = jnp.where(first_forbidden > 0, uphill.points[first_forbidden - 1], modelled)
    return points, jnp.minimum(kept_so_far[-1], ENTRANTS), modelled


def _modelled(
    space: Space, average: jax.Array, late: Evidence, common: bool, is_constrained: bool
) -> tuple[Entries, Entries]:
    """The `peak` and `uphill` of a `Shortlist`."""
    real, is_same = np.flatnonzero(space._averaged), late.points == average[None, None]
    # Draws from theta_0 are too far away to say anything of the peak, and would swamp the rest.
    late = late.where(~late.has(EXPLORES))
    if not space._averaged.all():
        late = late.where(is_same[..., ~space._averaged].all(axis=2))
    on_bound = jnp.sum(is_same & late.is_usable[..., None], axis=(0, 1)).astype(float)[real]
    count = late.is_usable.sum().astype(float)
    varies, is_free = on_bound < IGNORED_SHARE * count, on_bound < HELD_SHARE * count
    # What an unfitted coordinate adds to a score would pass for noise.
    late = late.where((is_same[..., real] | varies[None, None]).all(axis=2))
    if not space._averaged.all():
        late = late._replace(points=late.points[..., real])
    fit, is_free = _fitted(average[real], varies, is_free, space.continuous[real], late, common)
    moves = local_model.correction(fit, len(late.scores), common)[None]
    if is_constrained:
        moves = jnp.vstack([moves, local_model.uphill(fit)])
    moves = jnp.where(is_free[None], moves, 0)
    moves = jnp.zeros((len(moves), space.dimension)).at[:, real].set(moves)
    moves = space._kept_on_faces(average, moves)
    points, has_moved = average[None] + moves, jnp.any(moves != 0, axis=1)
    uphill = Entries(points[1:], jnp.repeat(has_moved[-1], len(moves) - 1))
    return Entries(points[:1], has_moved[:1]), uphill


def _fitted(
    centre: jax.Array,
    varies: jax.Array,
    is_free: jax.Array,
    is_real: np.ndarray,
    late: Evidence,
    common: bool,
) -> tuple[local_model.Fit, jax.Array]:
    """Also the coordinates that are free, which include any that the slope leads off its bound.

    Draws past a bound cost no more than those on it, so a wide search drifts there.
    """
    gaps = jnp.where(late.is_usable[..., None], late.points - centre[None, None], 0)
    inwards = jnp.sign(gaps.sum(axis=(0, 1)))

    regress = jax.jit(functools.partial(local_model.regress, common=common))  # traced only once

    def refit(carry: tuple) -> tuple:
        turn, _, _, is_free = carry
        fit = regress(centre, varies, is_free, late)
        leaves = inwards * local_model.slopes_in_errors(fit) > WIDE_MARGIN
        return turn + 1, fit, is_free, is_free | (leaves & varies & is_real)

    def goes_on(carry: tuple) -> jax.Array:
        turn, _, before, after = carry
        return (turn == 0) | ((turn == 1) & jnp.any(before != after))

    shapes = jax.eval_shape(regress, centre, varies, is_free, late)
    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
    return jax.lax.while_loop(goes_on, refit, (np.int32(0), blank, is_free, is_free))[1:3]


def _centres_of_each_setting(space: Space, late: Evidence) -> Entries:
    """The mean of the elite for each of their commonest settings of the discrete variables."""
    points, is_elite = late.points.reshape(-1, space.dimension), late.has(ELITE).ravel()
    members = is_elite[None]
    if not space._averaged.all():
        groups = pooling.group(points[:, ~space._averaged], is_elite)
        sizes = jnp.where(groups.is_first, groups.following.astype(np.float32), -1)
        commonest = jax.lax.top_k(sizes, MOST_SETTINGS)[1]
        members &= groups.home[None] == commonest[:, None]

    def centre(is_member: jax.Array) -> jax.Array:
        origin = points[jnp.argmax(is_member)]  # so that a value they share stays exact
        gaps = jnp.where(is_member[:, None], points - origin[None], 0)
        return origin + matmul(is_member.astype(float) / is_member.sum().astype(float), gaps)

    return Entries(jax.vmap(centre)(members), members.any(axis=1))
