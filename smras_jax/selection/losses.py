"""Rare, large losses: whether those that a run has seen matter, and whether its answer weighs them.

Either solver keeps this record, and the closing adds what it sees itself.
"""

from typing import Any, NamedTuple

import numpy as np

from smras_jax.selection.intervals import EVENT_SHARE, LEAST_FOR_INTERVAL, Event
from smras_jax.support.pytrees import Array

# An event lies this many usual widths away. Normal noise never gets there, and exponential noise
# next to never.
FAR = 8
# Events matter if what lies beyond that adds this share of a width to the mean, and is more than
# ordinary noise could reach once by chance.
MATERIAL = 0.01
# Those that a solver took for ordinary noise must add a whole width, which mere skew seldom does.
PLAIN = 1
# Where most observations of a point tie, its width is this share of a whole sample's.
FINEST_SHARE = 1 / 4
# Means rank points as their expectations do, roughly, once each holds so many events.
ENOUGH_IN_A_MEAN = 2
# In widths. Without ordinary noise, any event is simply far.
FARTHEST = 1e9
# A batch shows a new event if it is off by so many times the largest that the solver knew.
NEW_RATIO = 3
# A budget settles the matter if it meets the loss so many times, and is so many times the last.
MEETINGS, LEAST_GROWTH = 300, 3


class Losses(NamedTuple):
    looks: Array  # observations with random numbers of their own, in which an event could show
    rate: Array  # of the events in those
    excess: Array  # of them all beyond `FAR`, in widths
    weighed: Array  # from one on, the answer rests on enough of them

    @property
    def matter(self) -> Array:
        return self.excess > MATERIAL * self.looks + FAR

    @property
    def unweighed_rate(self) -> Array:
        """Zero if the answer can be trusted."""
        return self.rate * (self.matter & (self.weighed < 1))


def beyond(distances: Any, width: Any) -> Any:
    """The `excess` of events at these distances."""
    xp = distances.__array_namespace__()
    return xp.where(distances > FAR * width, xp.minimum(distances / width - FAR, FARTHEST), 0)


def from_the_middle(means: Array, sizes: Array, if_tied: Any = 0) -> tuple[Array, Array]:
    """How far the total of each batch of one point lies from the usual, and the usual width."""
    xp, is_used = means.__array_namespace__(), sizes > 0
    middle = _median(means, is_used)
    totals = xp.where(is_used, xp.abs(means - middle) * sizes, 0)
    rounding = xp.finfo(means.dtype).eps * xp.abs(middle) * sizes.sum(axis=-1, keepdims=True)
    width = 2 * _median(totals, is_used)
    return totals, xp.where(width > rounding, width, if_tied) + rounding


def with_batches(
    losses: Losses, events: Event, averaged: Array, finest: Array, rows: Array, sizes: Array
) -> tuple[Losses, Event]:
    """After one point was observed. `rows` has the means of its batches of these `sizes`, for the
    score and for each margin.

    Events that the solver took for ordinary noise count too, if it `averaged` too few observations.
    Where there is no other noise, they must be large beside the `finest` differences that it saw.
    """
    xp, sizes = rows.__array_namespace__(), sizes[..., None, :]
    is_used, count = (sizes > 0) & xp.isfinite(rows), sizes.sum(axis=(-2, -1))
    if_tied = FINEST_SHARE * finest[..., None, None] * (np.arange(rows.shape[-2]) == 0)[:, None]
    totals, widths = from_the_middle(rows, sizes * is_used, if_tied)
    excesses = beyond(totals, widths) * xp.sqrt(sizes)
    excesses *= is_used.sum(axis=-1, keepdims=True) >= LEAST_FOR_INTERVAL
    largest = totals.max(axis=-1)
    is_new = excesses.any(axis=-1) & (largest > NEW_RATIO * events.size)

    excess, is_event = excesses[..., 0, :].sum(axis=-1), excesses[..., 0, :] > 0
    rate = is_event.sum(axis=-1) / count.clip(1)
    added = excess + FAR * xp.sum(is_event * xp.sqrt(sizes[..., 0, :]), axis=-1)
    was_ignored = (averaged * rate < ENOUGH_IN_A_MEAN) & (added > PLAIN * count + FAR)
    # The closing's looks would only dilute the losses that the search met elsewhere.
    looks = losses.looks + count * is_new[..., 0]
    rate = xp.maximum(losses.rate, xp.where(was_ignored, rate, is_new[..., 0] / looks.clip(1)))
    excess = xp.where(
        was_ignored, added * looks.clip(count) / count.clip(1), excess * is_new[..., 0]
    )
    found = Losses(looks, rate, losses.excess + excess, losses.weighed)
    # The solver may have met the loss where it is larger. Several here show its size here.
    is_like = (excesses > 0) & (totals >= EVENT_SHARE * events.size[..., None])
    is_sized = is_new | (events.is_rare & (is_like.sum(axis=-1) >= LEAST_FOR_INTERVAL))
    return found, Event(xp.where(is_sized, largest, events.size), events.is_rare | is_new)


def needed_budget(rate: np.ndarray, budget: int, dimension: int) -> np.ndarray:
    """Roughly, to weigh losses of this rate. Zero where there are none."""
    with np.errstate(divide="ignore"):
        needed = np.maximum(MEETINGS * np.sqrt(dimension) / rate, LEAST_GROWTH * float(budget))
    return np.where(rate > 0, needed, 0)


def _median(values: Array, is_used: Array) -> Array:
    xp = values.__array_namespace__()
    middle = is_used.sum(axis=-1, keepdims=True) >> 1
    return xp.take_along_axis(xp.sort(xp.where(is_used, values, np.inf), axis=-1), middle, axis=-1)
