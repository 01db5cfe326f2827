"""What is foreseen for each candidate of a pool, and which one leads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.search.ranking import rank
from smras_jax.surrogate import process, rows
from smras_jax.surrogate.coordinates import Frame
from smras_jax.surrogate.kernel import Parameters
from smras_jax.surrogate.process import LEAST_VARIANCE, Design, Forecast, Process
from smras_jax.surrogate.rows import Rows

# A candidate is judged at this many standard errors above its mean, so that no guess leads.
CAUTION = 1.0
# The leader has at most this share more failures about it than the safest candidate.
TOLERATED_RISK = 0.1
# A loss of so many units, of which the model explains less than this share, is a wall: a penalty,
# or a rise too steep to follow. It counts as a failure.
WALL, FOLLOWED_SHARE = 20, 0.1
# A point's standing is the mean rank of the rows near it, from 0 for the best to 1. A new leader's
# may be worse than the last one's by at most this setback.
MOST_SETBACK = 0.25
# Noise that an iteration's rows share is taken out of those ranks, up to so many of its deviations.
MOST_LUCK = 3
# A candidate's chance of beating the leader falls with this power of the setback of its rows. The
# model discounts high rows, so alone it would send the search back to them again and again.
SETBACK_POWER = 3
# A centre that breaks a limit moves only to mend this share of that, or it would roam a plateau.
LEAST_REPAIR = 0.02


class Outlook(NamedTuple):
    """In the models' units, with a leading axis of outputs. The first candidate is the centre."""

    features: Array
    forecast: Forecast  # its margins are from the insets within their limits
    margins: Array  # from the limits themselves
    variances: Array
    noise: Array  # the variance of one observation
    leader: Array
    is_feasible: Array  # whether the leader seems so
    chances: Array  # a weight for each candidate, which falls with the failures near it
    promise: Array  # that weight, lowered again by the setback of its standing from the leader's

    @property
    def leads(self) -> tuple[jax.Array, jax.Array]:
        """How far each candidate's loss is below the leader's, and the variance of that."""
        mean, covariance, leader = self.forecast.mean[0], self.forecast.covariance[0], self.leader
        variance = jnp.diag(covariance) - 2 * covariance[leader] + covariance[leader, leader]
        return mean[leader] - mean, variance.clip(LEAST_VARIANCE)

    @property
    def hopes(self) -> jax.Array:
        """Roughly the log of each one's chance of being feasible, and better than the leader."""
        lead, variance = self.leads
        broken = self.forecast.mean[1:].clip(0) ** 2 / self.variances[1:].clip(variance.min())
        return jnp.log(self.chances) - (lead.clip(max=0) ** 2 / variance + broken.sum(axis=0)) / 2

    @property
    def gaps(self) -> jax.Array:
        return self.features - self.features[self.leader][None]


class Fit(NamedTuple):
    """The surrogate as it stands."""

    frame: Frame
    rows: Rows
    design: Design
    models: Process  # with a leading axis of outputs

    @property
    def offsets(self) -> jax.Array:
        """What makes each model's values into margins. The loss needs none."""
        return (self.models.origin / self.models.unit).at[0].set(0)

    @property
    def is_wall(self) -> jax.Array:
        values = self.models.values[0]
        return (values > WALL) & (self.models.fitted[0] < FOLLOWED_SHARE * values)


def of(
    fit: Fit,
    points: jax.Array,
    is_allowed: jax.Array,
    replications: jax.Array,
    inset: jax.Array,
    reach: jax.Array,
) -> Outlook:
    """For means of so many `replications`. The `inset` is in deviations of one observation."""
    (frame, seen, design, models), features = fit, fit.frame.features(points)
    found = jax.lax.map(lambda own: process.forecast(own, design, features, replications), models)
    margins = found.mean + fit.offsets[:, None]
    variances = jnp.diagonal(found.covariance, axis1=1, axis2=2).clip(0)
    noise = replications * (jnp.diagonal(found.observed, axis1=1, axis2=2) - variances).clip(0)
    found = found._replace(mean=margins.at[1:].add(inset * jnp.sqrt(noise[1:])))

    is_failure = ~seen.has_value | fit.is_wall
    table = jnp.vstack([is_failure.astype(float), jax.vmap(_standings, (0, None))(models, design)])
    nearby = rows.nearby(seen, frame, features, reach, table)
    risks, standings = nearby[0], nearby[1:]
    cautious = found.mean + CAUTION * jnp.sqrt(variances)
    leader, is_feasible = _leader(cautious, is_allowed, risks, standings)
    leader = jnp.where(seen.has_value.any(), leader, jnp.argmax(is_allowed).astype(np.int32))

    # A candidate is passed over if it is likelier to fail than not, unless all are.
    chances = jnp.where(is_allowed, jnp.maximum(1 - 2 * risks, 0) ** 2, 0)
    chances = jnp.where(chances.any(), chances, is_allowed.astype(float))
    setbacks = (standings[0] - standings[0, leader]).clip(0)
    promise = chances * jnp.where(is_feasible, 1 - setbacks, 1) ** SETBACK_POWER
    return Outlook(
        features, found, margins, variances, noise, leader, is_feasible, chances, promise
    )


def _standings(model: Process, design: Design) -> jax.Array:
    """The share of the rows whose value is below each one's, less any luck that they shared."""
    values, is_used = model.values, design.replications > 0
    if design.is_shared is not None:
        is_with = design.is_shared & is_used[None]
        most = MOST_LUCK * jnp.exp(Parameters.of(model.parameters).shared / 2)
        errors = jnp.where(is_with, (values - model.fitted).clip(-most, most)[None], 0)
        values -= errors.sum(axis=1) / is_with.sum(axis=1).clip(1).astype(float)
    return rank(-values, is_used).better.astype(float) / is_used.sum().clip(1).astype(float)


def _leader(
    cautious: jax.Array, is_allowed: jax.Array, risks: jax.Array, standings: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best candidate that seems feasible, or else the nearest; and whether it seems so."""
    least_risk = jnp.where(is_allowed, risks, 1).min()
    is_open = is_allowed & (risks <= least_risk + TOLERATED_RISK)
    # The centre is left only for where the observations bear the model out.
    best = jnp.where(is_open[None], standings, 1).min(axis=1)
    is_borne_out = standings <= jnp.where(is_open[0], standings[:, 0], best)[:, None] + MOST_SETBACK
    is_borne_out = is_borne_out.at[0].set(is_borne_out[0] | jnp.any(cautious[1:, 0] > 0))
    is_open &= is_borne_out.all(axis=0) | ~jnp.any(is_open & is_borne_out.all(axis=0))
    broken = jnp.where(is_open, cautious[1:].clip(0).sum(axis=0), jnp.inf)
    broken = broken.at[0].multiply(1 - LEAST_REPAIR)
    losses = jnp.where(broken == broken.min(), cautious[0], jnp.inf)
    return jnp.argmin(losses).astype(np.int32), broken.min() == 0
