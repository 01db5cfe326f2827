"""The record of outcomes that are rare and large, which ranks of few observations cannot weigh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.selection.intervals import Event
from smras_jax.selection.losses import FAR, Losses
from smras_jax.support.pytrees import Array

# The usual width rests on so many of the latest, and as many before those are remembered.
WIDTHS = 7
# Events in both directions leave the ranks right. They lean one way if their net number is this
# many standard errors, and this share of them all.
LEAN_ERRORS, LEAN_SHARE = 3, 0.5


class Events(NamedTuple):
    widths: Array  # of the bulk of the latest samples; infinite until measured
    gains: Array  # how many events raised a score
    losses: Array
    size: Array  # of the latest, as a score of one observation; before one, the most it could be
    step: Array  # the least by which the halves of a point have lately differed, in total
    largest: Array  # of all the events
    levels: Array  # the lows of the last two samples, and the best of the last if its M was one
    finest: Array  # the least width but zero that any bulk has had, in total
    doubtful: Array  # the largest that was seen before the usual width was known
    widest: Array  # of any calmer half
    calm: Array  # the usual width of single observations, before any careful search
    tally: Losses

    @property
    def seen(self) -> Array:
        return self.gains + self.losses


def init(rows: int) -> Events:
    zeros, unknown = jnp.zeros(rows), jnp.full((rows, 2 * WIDTHS), np.inf, float)
    none = dict.fromkeys(
        ("gains", "losses", "size", "step", "largest", "doubtful", "widest", "calm"), zeros
    )
    return Events(
        unknown, **none, levels=unknown[:, :3], finest=unknown[:, 0], tally=Losses(*[zeros] * 4)
    )


def restarted(events: Events) -> Events:
    """The next samples will be wide again."""
    return events._replace(widths=jnp.maximum(events.widths, events.widest[:, None]))


def largest(events: Events) -> Event:
    """Where no event is rare, observations that all agree have missed a step of the noise.

    The score's is taken at its largest, which only widens an interval. That of a margin would push
    the answer away from its limit, so it is taken at its least.
    """
    xp, is_rare = events.size.__array_namespace__(), events.seen > 0
    is_score = np.arange(is_rare.shape[-1]).reshape(*[1] * (is_rare.ndim - 1), -1) == 0
    return Event(xp.where(is_rare | is_score, events.size, events.step), is_rare)


def of_the_score(events: Events, common: bool) -> Losses:
    """Its tally, with no excess if its events go both ways, since ranks are then right."""
    leans = common | (jnp.abs(events.gains - events.losses) > LEAN_SHARE * events.seen)
    found = events.tally._replace(excess=jnp.where(leans, events.tally.excess, 0))
    return jax.tree.map(lambda rows: rows[0], found)


def are_counts(events: Events) -> jax.Array:
    """Whether the scores differ by nothing but events, as those of a yes or a no do. Ranks then
    follow the mean. Where the events are so rare that no bulk has held one, that does not help.
    """
    finest, largest = events.finest[0], events.largest[0]
    # A bulk's width cannot show that alone, since it is large in any search that stays wide.
    step = jnp.minimum(finest, jnp.where(events.step[0] > 0, events.step[0], np.inf))
    return (finest <= largest) & (largest <= FAR * step)


def rate_to_meet(events: Events, common: bool) -> jax.Array:
    """Of the score's events, if an iteration that meets none would be led astray. One whose points
    then all tie only stands still.
    """
    has_order = FAR * events.finest[0] < events.largest[0]
    return jnp.where(has_order, of_the_score(events, common).unweighed_rate, 0)


def mislead_ranks(events: Events, common: bool) -> jax.Array:
    """Whether the score's events call for a careful search."""
    return (of_the_score(events, common).unweighed_rate > 0) & (common | _lean_plainly(events))


def go_both_ways(events: Events, common: bool) -> jax.Array:
    """If the score's events do, ranks are right, and least squares would follow a few outliers."""
    return (events.seen[0] > LEAN_ERRORS**2) & ~(common | _lean_plainly(events))


def _lean_plainly(events: Events) -> jax.Array:
    net, seen = jnp.abs(events.gains - events.losses)[0], events.seen[0]
    return net > jnp.maximum(LEAN_ERRORS * jnp.sqrt(seen), LEAN_SHARE * seen)
