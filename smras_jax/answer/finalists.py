"""The points that might be the answer."""

from typing import NamedTuple

import numpy as np

from smras_jax.answer import additive_model, averaging, local_model, pooling
from smras_jax.answer.evidence import MODELLED, Evidence
from smras_jax.spaces import Space

MOST_RIVALS = 31


class Shortlist(NamedTuple):
    favourites: np.ndarray  # the first one that the constraints allow is the one to beat
    rivals: np.ndarray  # the likeliest first
    modelled: np.ndarray  # at most one point: a local model's correction of the favourite
    uphill: np.ndarray  # steps from the favourite up that model's slope


def as_in_the_paper(mode: np.ndarray, seen: Evidence, prefers_sample: bool) -> Shortlist:
    """The mode of the last distribution, and the best point of the last sample."""
    last = seen.where(seen.iteration == seen.iteration.max(initial=0))
    best = last.points
    if len(best):
        points, effects, _ = pooling.pooled(last, common=False)
        best = points[[effects.argmax()]]
    favourites = np.vstack([best, mode] if prefers_sample else [mode, best])
    return Shortlist(favourites, *[seen.points[:0]] * 3)


def shortlist(
    space: Space, path: dict[str, np.ndarray], seen: Evidence, common: bool, is_constrained: bool
) -> Shortlist:
    """From one seed's columns of history, and its evidence."""
    seen = seen._replace(points=space.snap(seen.points))
    ends = np.flatnonzero(np.diff(path["restarts"]))
    earlier = path["mean"][ends[np.argsort(-path["best"][ends], kind="stable")]]
    begin = ends[-1] + 1 if len(ends) else 0
    if not space.continuous.any():
        best = pooling.most_promising(seen, common, MOST_RIVALS)
        modes = path["mean"][-1:]
        favourites = np.vstack([best[:1], modes])
        improved = additive_model.improved(space, favourites[0], seen)
        rivals = np.vstack([improved, modes, earlier, best[1:]])
        return Shortlist(favourites, rivals, modes[:0], modes[:0])

    efforts = (path["sample_size"] * path["replications"]).astype(float)
    tail = path["mean"], path["spread"], efforts
    first = begin + averaging.settled_from(*(part[begin:] for part in tail))
    average = averaging.average(*(part[first:] for part in tail))
    average = space.snap(np.where(space.continuous, average, path["mean"][-1]))
    first = min(first, begin + int(0.7 * (len(efforts) - begin)))
    late = seen.where(seen.iteration > first)

    fallbacks, centres = _best_of_last(seen), seen.points[:0]
    has_rivals = path["failures"][-1] or not space.continuous.all()
    if has_rivals or is_constrained:
        centres = _centres_of_each_setting(space, late.where(_is_elite(late)))
    # An optimum on a constraint puts the average just outside it; the elite are all inside.
    shares = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1])[:, None]
    inwards = [
        np.where(space.continuous, average + shares * (centre - average), centre)
        for centre in centres[:1]
    ]
    rivals = centres if has_rivals else centres[:0]
    return Shortlist(
        np.vstack([average, *inwards, fallbacks]),
        np.vstack([earlier, rivals, fallbacks]),
        *_modelled(space, average, late, common),
    )


def _modelled(
    space: Space, average: np.ndarray, late: Evidence, common: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of a `Shortlist`."""
    late = late.where(np.all(late.points[:, ~space.continuous] == average[~space.continuous], 1))
    # A coordinate that mostly sits on its bound has its answer already.
    on_bound = np.ones(space.dimension)
    if len(late.scores):
        on_bound = np.array(
            [np.mean(own == at) for own, at in zip(late.points.T, average, strict=True)]
        )
    varies = space.continuous & (on_bound < 0.85)
    is_free, late = (
        (varies & (on_bound < 0.3))[varies],
        late._replace(points=late.points[:, varies]),
    )
    fit = None
    if space.dimension <= MODELLED and is_free.any():
        fit = local_model.regress(average[varies], is_free, late, common)
    if fit is None:
        return average[None][:0], average[None][:0]
    moves = np.vstack([local_model.correction(fit), local_model.uphill(fit)])
    points = np.tile(average, (len(moves), 1))
    points[:, varies] += moves * is_free
    return points[: int(moves[0].any())], points[1:]


def _best_of_last(seen: Evidence) -> np.ndarray:
    last = seen.where(seen.iteration == seen.iteration.max(initial=0))
    return last.points[np.argsort(-last.scores, kind="stable")[:1]]


def _is_elite(seen: Evidence) -> np.ndarray:
    """Whether each point is in the best quarter of those kept from its iteration."""
    order = np.lexsort((-seen.scores, seen.iteration))
    begin, end = (
        np.searchsorted(seen.iteration, seen.iteration, side) for side in ("left", "right")
    )
    is_elite = np.empty(len(order), bool)
    is_elite[order] = 4 * (np.arange(len(order)) - begin) < end - begin
    return is_elite


def _centres_of_each_setting(space: Space, elite: Evidence) -> np.ndarray:
    """The mean of the elite for each of their commonest settings of the discrete variables."""
    if space.continuous.all():
        return elite.points.mean(axis=0, keepdims=True) if len(elite.points) else elite.points
    settings = np.where(space.continuous, 0, elite.points)
    _, which, counts = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:7]
    groups = [elite.points[which == setting] for setting in commonest]
    centres = [group[0] + np.mean(group - group[0], axis=0) for group in groups]
    return np.reshape(centres, (-1, space.dimension))
