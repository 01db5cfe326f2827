"""The one record of the noise, from the gaps between the two halves of the replications.

Its rows are the score and each margin of a limit. Every rule that allows for noise reads it here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search import Observed, Proposal
from smras_jax.search.ranking import Ranks, rank
from smras_jax.solvers.smras import bulk, rare_events, scaling, sightings, tilt
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support.control import as_batch, each_seed
from smras_jax.support.pytrees import Array

# The weight of an iteration in the running variances.
RATE = 0.1


class Noise(NamedTuple):
    last_repeat: Array  # the last iteration that measured it, counted from 1
    is_seen: Array  # some repeated observations have differed
    is_flaky: Array  # some point has had both failed and finite replications
    variances: Array  # under limits, of one observation; the score's less what the points share
    events: rare_events.Events
    # Whether narrowing loses signal. Shared noise tells at once, and other noise only in time.
    tilt: tilt.Tilt | None
    scaling: scaling.Scaling | None

    @property
    def is_absent(self) -> jax.Array:
        return ~self.is_seen & (self.last_repeat > 0)


class Sample(NamedTuple):
    """An iteration, as far as it shows the noise."""

    iteration: Array  # counted from 1
    proposal: Proposal
    spread: Array  # of the distribution that it came from
    replications: Array
    halves: Array  # (rows, points, 2); of a point that was observed once, that observation twice
    failures: Array
    is_observed: Array
    ranked: Observed  # what the search ranks, which under limits is the merits
    ranks: Ranks
    agreement: Array  # between the ranks of its halves, and the running mean of that
    reliability: Array
    is_rescaled: Array  # whether ties have made the search try another scale
    is_careful: Array


def init(rules: Rules) -> Noise:
    no, rows = jnp.zeros((), bool), 1 + rules.criteria.limits
    shared = tilt.init() if rules.follows_tilt else None
    own = scaling.init() if rules.follows_scaling else None
    return Noise(
        jnp.zeros((), np.int32), no, no, jnp.zeros(rows), rare_events.init(rows), shared, own
    )


def update(before: Noise, rules: Rules, sample: Sample) -> Noise:
    proposal, replications, failures = sample.proposal, sample.replications, sample.failures
    is_ordinary = sample.is_observed & proposal.counted & ~proposal.explores & (failures == 0)
    gaps = sample.halves[..., 0] - sample.halves[..., 1]
    ranks = as_batch(sample.ranks)
    if rules.has_limits:
        ranks = jax.vmap(rank, (0, None))(sample.halves.mean(axis=2), is_ordinary)

    facts = replications, sample.is_rescaled, sample.is_careful
    now = sightings.Iteration(is_ordinary, *facts, not rules.tunes_replications)

    def watched(events: rare_events.Events, row: bulk.Row) -> rare_events.Events:
        return sightings.update(events, row, now, rules.common, rules.space.dimension)

    rows = bulk.Row(sample.halves, ranks, jnp.asarray(rules.criteria.tails, float))
    after = before._replace(
        last_repeat=jnp.where(jnp.isnan(sample.agreement), before.last_repeat, sample.iteration),
        is_seen=before.is_seen | jnp.any(sample.is_observed[None] & (jnp.abs(gaps) > 0)),
        is_flaky=before.is_flaky | jnp.any((failures > 0) & (failures < replications)),
        events=each_seed(watched, before.events, rows),
    )
    if before.tilt is not None:
        given = proposal, sample.ranked, replications, sample.spread, sample.reliability
        after = after._replace(tilt=tilt.update(before.tilt, *given))
    if before.scaling is not None:
        assert sample.ranked.halves is not None
        own = jnp.where(is_ordinary, jnp.abs(jnp.diff(sample.ranked.halves)[:, 0]), 0)
        spread = jnp.where(rules.space.continuous, sample.spread, 0)
        after = after._replace(scaling=scaling.update(before.scaling, spread, own, replications))
    return after


def with_variances(
    noise: Noise, halves: jax.Array, is_ordinary: jax.Array, replications: jax.Array, common: bool
) -> Noise:
    """This comes before the rest of `update`, since the penalties of the limits need it."""
    before, gaps = noise.variances, halves[..., 0] - halves[..., 1]
    is_used = is_ordinary & jnp.isfinite(gaps).all(axis=0)
    count, gaps = is_used.sum().clip(1).astype(float), jnp.where(is_used[None], gaps, 0)
    if common:  # scores are only compared, but a margin's level counts too
        gaps = gaps.at[0].add(jnp.where(is_used, -gaps[0].sum() / count, 0))
    found = jnp.sum(gaps**2, axis=1) / count * replications.astype(float) / 4
    after = before + jnp.where(before > 0, RATE, 1) * (found - before)
    is_measured = (replications > 1) & is_used.any() & jnp.isfinite(after)
    return noise._replace(variances=jnp.where(is_measured, after, before))


def rescaled(noise: Noise, factor: jax.Array, shift: jax.Array) -> Noise:
    """For scores that are `factor` times what they were, plus a `shift`."""
    largest = jnp.finfo(factor.dtype).max / 4

    def scaled(rows: jax.Array, by: jax.Array) -> jax.Array:
        own = jnp.where(jnp.isfinite(rows[0]), jnp.minimum(rows[0] * by, largest), rows[0])
        return rows.at[0].set(own)

    sizes: dict[str, Any] = {
        name: scaled(getattr(noise.events, name), factor)
        for name in ("widths", "size", "step", "largest", "finest", "doubtful", "widest", "calm")
    }
    sizes["levels"] = scaled(noise.events.levels, factor).at[0].add(shift)
    shared, own = noise.tilt, noise.scaling
    return noise._replace(
        variances=scaled(scaled(noise.variances, factor), factor),
        events=noise.events._replace(**sizes),
        tilt=shared and shared._replace(log_variance=shared.log_variance + 2 * jnp.log(factor)),
        scaling=own and own._replace(mean_noise=own.mean_noise + jnp.log(factor)),
    )
