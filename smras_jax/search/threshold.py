"""Steps 2 and 3: the sample quantile, and the next threshold, rho, N and X-dagger."""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search.ranking import Ranks, usable_scores
from smras_jax.search.settings import Settings
from smras_jax.search.state import STEPS, Observed, Proposal, State
from smras_jax.support import limits
from smras_jax.support.counts import ROUNDING

STEP_3A, STEP_3B, STEP_3C, NO_STEP = range(len(STEPS))


def round_up(value: jax.Array) -> jax.Array:
    """A ceiling that forgives rounding, so that 1.05 * 100 is 105."""
    return jnp.ceil(value * (1 - ROUNDING)).astype(np.int32)


@jax.jit
def needs_recheck(
    state: State, settings: Settings, proposal: Proposal, observed: Observed
) -> jax.Array:
    """Whether `update` will take step 3c, and so wants a new score of `state.anchor`."""
    best = usable_scores(proposal, observed).max()
    return jnp.isfinite(best) & (best < _bar(state, settings))


def _bar(state: State, settings: Settings) -> jax.Array:
    if not settings.threshold_rises:
        return jnp.array(-np.inf, float)
    return state.threshold + settings.min_improvement


def advance_threshold(
    state: State, settings: Settings, proposal: Proposal, observed: Observed, ranks: Ranks
) -> tuple[State, jax.Array]:
    """The state after step 3, and which of `STEPS` was taken."""
    scores = usable_scores(proposal, observed)
    count, usable = proposal.counted.sum().astype(float), jnp.isfinite(scores)
    # Step 2: the sample quantile is the score of the last of the elite.
    elite = jnp.minimum(round_up(state.elite_fraction * count), usable.sum(dtype=np.int32))
    above_bar = jnp.sum(usable & (scores >= _bar(state, settings)), dtype=np.int32)
    # Step 3a: the quantile clears the bar. 3b: only a smaller elite does. 3c: no point does.
    step = jnp.where(above_bar >= elite, STEP_3A, jnp.where(above_bar > 0, STEP_3B, STEP_3C))
    step = jnp.where(elite > 0, step, NO_STEP)
    has_risen, is_3b, is_3c = step <= STEP_3B, step == STEP_3B, step == STEP_3C

    # In 3b the largest rho-bar keeps exactly the points above the bar.
    quantile = jnp.min(jnp.where(ranks.better < jnp.minimum(elite, above_bar), scores, jnp.inf))
    recheck = state.threshold if observed.recheck is None else observed.recheck
    recheck = jnp.where(is_3c & jnp.isfinite(recheck), recheck, state.threshold)
    grown = round_up(jnp.minimum(settings.sample_growth * count, limits.SAMPLE_SIZE))
    state = state._replace(
        threshold=jnp.where(has_risen, quantile, recheck),
        elite_fraction=jnp.where(is_3b, above_bar.astype(float) / count, state.elite_fraction),
        sample_size=jnp.where(is_3c, grown, state.sample_size),
        anchor=jnp.where(has_risen, proposal.points[jnp.argmax(scores == quantile)], state.anchor),
    )
    return state, step
