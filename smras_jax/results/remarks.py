"""What the history says of an answer: whether its search had finished, and what decided it."""

import collections
from typing import Any, NamedTuple

import numpy as np
import scipy

from smras_jax.results import display, tables
from smras_jax.results.display import Table
from smras_jax.results.status import Status
from smras_jax.selection.intervals import USUAL_CRITICAL_VALUE
from smras_jax.spaces import Space

# A search was still gaining if, from its second quarter to its last, the centre moved by so many
# first spreads, or by so many of its own, in the root mean square.
FIRST_SPREADS, OWN_SPREADS = 0.2, 2.5
# A variable made no difference if it kept this share of its first spread while another narrowed so
# many times more. Without noise all narrow together, so there it takes the last ratio.
WIDE_SHARE, NOISY_RATIO, EXACT_RATIO = 1 / 2, 5, 100
# Draws of a whole number with this spread mostly round to one value, so a smaller one says no more.
# To make no difference it must keep twice that.
FINEST_WHOLE = 1 / 2
# Seeds agree on x within this share of its first spread, and on the value unless noise would spread
# it so far only this seldom.
AGREED_SHARE, AGREED_CHANCE = 0.1, 0.01


class Remarks(NamedTuple):
    """Of one seed."""

    is_gaining: bool
    on_bounds: list[str]
    idle: list[str]  # the variables that made no difference


def of(result: Any) -> list[Remarks]:
    space, outcome = result._space, result._outcome
    first, sides = space._first_mode_and_spread()[1], space._on_bounds(outcome.points)
    labels, found = np.array(list(map(tables.name_of, space.labels))), []
    for seed, iterations in enumerate(outcome.iterations):
        bound = {tables.name_of(label): own[seed] for label, own in sides.items() if own[seed]}
        own = {name: part[seed, :iterations] for name, part in result._columns.items()}
        if not iterations:
            found.append(Remarks(True, _with_sides(bound), []))
            continue
        effort = np.diff(own["observations"], prepend=0).clip(1)
        is_longest = own["restarts"] == np.bincount(own["restarts"], effort).argmax()
        own = {name: part[is_longest] for name, part in (own | {"effort": effort}).items()}
        is_idle = _is_idle(space, own["spread"][-1], first, np.isin(labels, list(bound)))
        has_ended = not is_longest[-1] or outcome.status[seed] in (Status.CONVERGED, Status.FLAT)
        is_gaining = not has_ended and _is_gaining(space, own, first, ~is_idle & (first > 0))
        idle = labels[is_idle].tolist()
        pressing = {name: side for name, side in bound.items() if name not in idle}
        found.append(Remarks(is_gaining, _with_sides(pressing), idle))
    return found


def _with_sides(bound: dict[str, int]) -> list[str]:
    return [f"{name} ({'upper' if side > 0 else 'lower'})" for name, side in bound.items()]


def _is_idle(
    space: Space, spread: np.ndarray, first: np.ndarray, is_bound: np.ndarray
) -> np.ndarray:
    """A variable that presses on a bound narrows without end, and is no yardstick. One that lies
    there and is still wide has only drifted to it.
    """
    is_judged, finest = space._sloped & (first > 0), FINEST_WHOLE * ~space.continuous
    shares = np.maximum(spread, finest) / np.where(is_judged, first, 1)
    least = shares.min(initial=np.inf, where=is_judged & ~is_bound & (shares > 0))
    is_wide = (shares >= WIDE_SHARE) & (shares >= NOISY_RATIO * least)
    is_wide |= ~is_bound & (shares >= EXACT_RATIO * least)
    return is_judged & is_wide & (spread > 2 * finest)


def _is_gaining(space: Space, own: dict[str, np.ndarray], first: np.ndarray, matters: Any) -> bool:
    spent = np.append(0, own["effort"].cumsum()) / own["effort"].sum()

    def during(begin: float, end: float, values: np.ndarray) -> np.ndarray:
        weights = np.diff(spent.clip(begin, end))
        return np.average(values[weights > 0], axis=0, weights=weights[weights > 0])

    with np.errstate(all="ignore"):
        points = np.asarray(space.snap(own["mean"]))
        gaps = np.where(space._sloped, points - points[-1], points != points[-1])
        moved = during(3 / 4, 1, gaps) - during(1 / 4, 1 / 2, gaps)
        units = FIRST_SPREADS * first, OWN_SPREADS * during(1 / 4, 1, own["spread"])
        return any(
            np.sum(np.nan_to_num(moved / unit)[matters] ** 2) > matters.sum() for unit in units
        )


def of_seed(result: Any) -> Table:
    (own,) = of(result)
    progress = "had settled when it stopped"
    if own.is_gaining:
        progress = "was still gaining when it stopped, so a larger budget should do better"
    named = {"on a bound": own.on_bounds, "no difference": own.idle}
    return [*((name, _listed(each)) for name, each in named.items() if each), ("search", progress)]


def of_rows(result: Any, row: str) -> Table:
    """Of a batch."""
    gaining, bound, idle = zip(*of(result), strict=True)
    lines = []
    for name, each in {"on a bound": bound, "no difference": idle}.items():
        counts = collections.Counter(own for names in each for own in names).most_common()
        lines += [(name, _listed([f"{own} in {count}" for own, count in counts]))] * bool(counts)
    progress = f"was still gaining in {sum(gaining)} of {len(gaining)} {row}s"
    return [*lines, ("search", progress if any(gaining) else f"had settled in every {row}")]


def of_agreement(result: Any) -> Table:
    space, outcome = result._space, result._outcome
    if (is_ok := result.ok).sum() < 2:
        return []
    points, values = outcome.points[is_ok].astype(float), outcome.value[is_ok]
    near = AGREED_SHARE * space._first_mode_and_spread()[1] * space._sloped
    is_apart = points.std(axis=0) > np.where(space._averaged, near, 0)
    apart = _listed([tables.name_of(space.labels[own]) for own in np.flatnonzero(is_apart)])
    noise = np.mean((np.diff(outcome.interval[is_ok]) / (2 * USUAL_CRITICAL_VALUE)) ** 2)
    most = noise * scipy.special.chdtri(len(values) - 1, AGREED_CHANCE) / (len(values) - 1)
    if not apart:
        return [("seeds", "agree")]
    if values.var(ddof=1) > most:
        return [("seeds", f"disagree on the value, by more than its noise, and on {apart}")]
    return [("seeds", f"agree on the value, within its noise, but differ in {apart}")]


def _listed(names: list[str]) -> str:
    more = len(names) - display.MOST_SHOWN
    return ", ".join(names[: display.MOST_SHOWN]) + f" and {more} more" * (more > 0)
