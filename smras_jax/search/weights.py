"""Step 4: the weights of equation (2), in log space."""

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from smras_jax.search.ranking import Ranks
from smras_jax.search.settings import Settings
from smras_jax.search.state import State


def log_performance_weights(state: State, settings: Settings, scores: jax.Array) -> jax.Array:
    """The log of S(score)^k times the soft indicator, for the threshold after step 3."""
    shortfall = (state.threshold - scores) / settings.min_improvement
    indicator = jnp.where(scores >= state.threshold, 1, jnp.clip(1 - shortfall, 0, 1))
    qualifies = jnp.isfinite(scores) & (indicator > 0)
    scores = jnp.where(qualifies, scores, scores.max())
    if settings.performance is None:
        log_ratio = settings.log_base * 2 * (scores / 2 - scores.max() / 2)
    else:
        # An S that overflows or underflows has merely tied its points.
        finfo = jnp.finfo(scores.dtype)
        log_s = jnp.log(jnp.clip(jax.vmap(settings.performance)(scores), finfo.tiny, finfo.max))
        log_ratio = log_s - log_s.max()
    power = jnp.where(state.iteration > 0, state.iteration.astype(float) * log_ratio, 0)
    return jnp.where(qualifies, power + jnp.log(indicator), -jnp.inf)


def rank_weights(ranks: Ranks, counted: jax.Array, elite: jax.Array) -> jax.Array:
    """In place of S^k: weights that fall as log(elite / rank) and sum to one. Ties share.

    Ranks do not depend on the objective's scale or offset, and no outlier can take all the weight.
    """

    def up_to(position: jax.Array) -> jax.Array:
        share = jnp.minimum(position.astype(float) / jnp.maximum(elite, 1).astype(float), 1)
        return share - xlogy(share, share)

    tied = jnp.maximum(ranks.not_worse - ranks.better, 1).astype(float)
    weights = (up_to(ranks.not_worse) - up_to(ranks.better)) / tied
    return jnp.where(counted & (elite > 0), jnp.maximum(weights, 0), 0)


def normalise(log_weights: jax.Array) -> jax.Array:
    """Weights that sum to one, or all zero if no point qualifies."""
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
    weights = jnp.exp(log_weights - jnp.nan_to_num(log_weights.max()))
    return weights / jnp.maximum(weights.sum(), 1)
