"""The winner of the finals meets the user's start, which takes its place if it proves better."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer import contest
from smras_jax.answer.contest import ENTRANTS, Contest
from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.randomness.streams import Purpose
from smras_jax.spaces import Space


class Start(NamedTuple):
    point: Array
    is_given: Array
    allowance: Array  # observations for the duel, until it begins
    gain: Array  # of the answer's score over the start's, and its standard error; NaN if unknown


def init(space: Space) -> Start:
    point = space.snap(jnp.asarray(space.mode(space.initial()), float))
    unknown = jnp.full(2, np.nan, float)
    return Start(point, jnp.array(space._has_start), jnp.zeros((), np.int32), unknown)


def entered(start: Start, allowance: jax.Array) -> Start:
    return start._replace(allowance=allowance, gain=jnp.full_like(start.gain, np.nan))


def after_contest(start: Start, ended: Contest, unseen: jax.Array) -> tuple[Start, Contest]:
    """After the finals, the duel with their winner. After the duel, the gain is noted."""
    winner, zero = ended.points[0], jnp.zeros((), np.int32)
    points, everyone = jnp.broadcast_to(start.point, ended.points.shape), jnp.ones(ENTRANTS, bool)
    test = contest.WIDE_MARGIN, unseen, Purpose.START
    duel = contest.begin(points, zero, zero, everyone, winner, start.allowance, *test)

    gain = jnp.where(ended.duel_purpose == Purpose.START.value, ended.lead, jnp.nan)
    gain = jnp.where(jnp.all(winner == start.point), 0, gain.at[0].multiply(-1))
    return start._replace(allowance=zero, gain=gain), select(contest.is_over(duel), ended, duel)
