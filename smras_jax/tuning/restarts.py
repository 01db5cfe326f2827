"""A search that converges with budget left starts again from theta_0, and remembers its end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer.finalists import Entries
from smras_jax.pytrees import Array
from smras_jax.tuning.rules import Rules

# Every end has a place in the final race, beside the last search's own finalists.
MOST_RESTARTS = 24


class Restarts(NamedTuple):
    is_due: Array  # whether the next iteration starts again
    done: Array  # how many there have been
    ends: Array  # (MOST_RESTARTS, dimension): the modes at which the searches converged
    scores: Array  # the best of each one's last sample


def init(dimension: int) -> Restarts:
    ends, scores = jnp.zeros((MOST_RESTARTS, dimension)), jnp.zeros(MOST_RESTARTS)
    return Restarts(jnp.zeros((), bool), jnp.zeros((), np.int32), ends, scores)


def update(restarts: Restarts, rules: Rules, has_converged: jax.Array) -> Restarts:
    """A user who set a `tolerance` wants the run to end there."""
    if not rules.refine or rules.tolerance is not None:
        return restarts
    return restarts._replace(is_due=has_converged & (restarts.done < MOST_RESTARTS))


def take(restarts: Restarts, mode: jax.Array, score: jax.Array) -> Restarts:
    is_next = np.arange(MOST_RESTARTS, dtype=np.int32) == restarts.done
    return Restarts(
        jnp.zeros((), bool),
        restarts.done + 1,
        jnp.where(is_next[:, None], mode[None], restarts.ends),
        jnp.where(is_next, score, restarts.scores),
    )


def best_first(restarts: Restarts) -> Entries:
    is_used = np.arange(MOST_RESTARTS, dtype=np.int32) < restarts.done
    order = jax.lax.top_k(jnp.where(is_used, restarts.scores, -jnp.inf), MOST_RESTARTS)[1]
    return Entries(restarts.ends[order], is_used)
