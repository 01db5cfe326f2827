"""Steps 2 to 5: from a scored sample to the next state."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search import ranking, weights
from smras_jax.search.sampling import log_mixture_density
from smras_jax.search.settings import Remedies, Settings
from smras_jax.search.state import Observed, Proposal, Record, State
from smras_jax.search.threshold import advance_threshold, round_up
from smras_jax.spaces import Feedback, Space
from smras_jax.support.control import select

# A sample of this many points moves the running reliability half of the way to its own agreement.
RELIABILITY_MEMORY = 30
# The floor is the standard error of a rank correlation, 1 / root(N), but no higher than this.
HIGHEST_FLOOR = 0.3
# A very large sample keeps more in hand: staying wide costs it little, and it travels faster.
LARGE_SAMPLE_SLOPE, LARGE_SAMPLE_FLOOR = 1 / 120, 0.2
# Narrowing is wholly free at this many floors above the floor, or at most this far above it.
RAMP_FLOORS, LONGEST_RAMP = 2.3, 0.35
# The log of the widening, for each unit by which the reliability is below the floor.
WIDENING = 0.2
# Under independent noise the worst points tell the slope nearly as well as the best, and both
# together follow the middle of the noise and not its upper tail. They count from a reliability of
# CLEAR down, and in full from NOISY.
MOST_REPULSION, CLEAR, NOISY = 0.5, 0.7, 0.3
# The mean takes at least this share of its step, since the remembered tilt may be far larger than
# the present one.
SHORTEST_STRIDE = 1 / 5
# Fewer allowed points may tie by chance.
LEAST_TIED = 3


@jax.jit
def update(
    state: State, space: Space, settings: Settings, proposal: Proposal, observed: Observed
) -> tuple[State, Record]:
    """Move the threshold, weigh the sample, fit and smooth."""
    return update_with_ranks(state, space, settings, proposal, observed)[:2]


def update_with_ranks(
    state: State, space: Space, settings: Settings, proposal: Proposal, observed: Observed
) -> tuple[State, Record, ranking.Ranks]:
    if np.shape(observed.scores) != proposal.counted.shape:
        raise ValueError(
            f"observed.scores has shape {np.shape(observed.scores)}, but the proposal has "
            f"{len(proposal.counted)} points. Give one score for each, padding included."
        )
    chex.assert_shape(proposal.points, (len(proposal.counted), space.dimension))
    # Steps 2 and 3: order the sample, and move the threshold.
    scores = ranking.usable_scores(proposal, observed)
    ranks = ranking.rank_sample(proposal, observed)
    state, step = advance_threshold(state, settings, proposal, observed, ranks)
    state, agreement, votes = _track_noise(state, settings, proposal, observed, ranks)
    is_tied = ~jnp.any(proposal.counted & (ranks.better > 0))
    if observed.violations is not None:
        is_tied |= _allowed_points_tie(proposal, observed, scores)
        count = proposal.counted.sum(dtype=np.int32)
        votes = select(is_tied, ranking.Ranks(0 * count, count), votes)
    state = state._replace(blind=jnp.where(is_tied, state.blind + 1, 0))

    # Step 4: fit theta to the weighted sample by equation (2), and smooth it.
    shares = _weigh(state, space, settings, proposal, scores, votes)
    qualified = shares.sum() > 0
    # Padding may hold anything, and even a weight of zero does not cancel an infinity.
    points = jnp.where(proposal.counted[:, None], proposal.points, proposal.points[:1])
    if settings.smoothing is None:
        feedback = _feedback(state, settings, proposal._replace(points=points), votes, shares)
        if settings.remedies.cooling is not None:
            feedback = feedback._replace(
                reliability=jnp.where(is_tied, 0, state.reliability),
                tilt=1 - settings.remedies.restraint,
                cooling=jnp.where(is_tied, 0, settings.remedies.cooling),
                pull=settings.remedies.pull,
                stride=_stride(proposal, scores, settings.remedies),
            )
        adapted = space.adapt(state.smoothed, feedback)
        theta = smoothed = select(qualified | is_tied, adapted, state.smoothed)
    else:
        fitted = space.fit(state.smoothed, points, shares)
        if settings.about_previous_mean:
            fitted = space.about_previous_mean(fitted, state.smoothed)
        theta = select(qualified, fitted, state.theta)
        smoothed = space.smooth(theta, state.smoothed, jnp.asarray(settings.smoothing, float))

    is_sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(smoothed)]).all()
    theta, smoothed = select(is_sound, (theta, smoothed), (state.theta, state.smoothed))
    record = Record(
        step=step,
        effective_size=jnp.where(qualified, 1 / jnp.sum(shares**2), 0),
        best=scores.max(),
        agreement=agreement,
        mode=space.mode(smoothed),
        spread=jnp.where(is_sound, space.spread(smoothed), jnp.inf),
    )
    # Step 5: k = k + 1.
    state = state._replace(theta=theta, smoothed=smoothed, iteration=state.iteration + 1)
    return state, record, ranks


def _stride(proposal: Proposal, scores: jax.Array, remedies: Remedies) -> jax.Array:
    """A slope that is gentler than the usual tilt moves the mean less, in proportion.

    Ranks show only its direction. Steps of one length would come to rest where the median slope is
    zero, and many gentle slopes would outvote the rare steep one that balances them.
    """
    first, second = jnp.where(proposal.explores, -jnp.inf, scores).reshape(-1, 2).T
    slopes = (first - second) / remedies.usual_slope
    steepness = jnp.sqrt(jnp.mean(slopes**2, where=jnp.isfinite(slopes)))
    return jnp.fmin(steepness, 1).clip(SHORTEST_STRIDE) ** remedies.disorder


def _allowed_points_tie(proposal: Proposal, observed: Observed, scores: jax.Array) -> jax.Array:
    """Then only the constraints order the sample, and would push the search away for ever."""
    assert observed.violations is not None
    is_allowed = proposal.wanted & (observed.violations <= 0)
    all_tie = jnp.all(~is_allowed | (scores == scores.max())) & jnp.isfinite(scores.max())
    return all_tie & (is_allowed.sum() >= LEAST_TIED)


def _track_noise(
    state: State, settings: Settings, proposal: Proposal, observed: Observed, ranks: ranking.Ranks
) -> tuple[State, jax.Array, ranking.Ranks]:
    """Also the rankings that vote on the weights, on a leading axis."""
    votes = jax.tree.map(lambda part: part[None], ranks)
    if observed.halves is None:
        return state, jnp.array(np.nan, float), votes
    halves = ranking.rank_halves(proposal, observed)
    agreement, count = ranking.agreement(proposal, observed, halves)
    rate = count / (count + RELIABILITY_MEMORY)
    moved = state.reliability + rate * (agreement - state.reliability)
    reliability = jnp.where(jnp.isnan(agreement), state.reliability, moved)
    if settings.follows_noise:
        votes = select(settings.halves_vote & ~jnp.isnan(agreement), halves, votes)
    return state._replace(reliability=reliability), agreement, votes


def _elite(state: State, among: jax.Array) -> jax.Array:
    return round_up(state.elite_fraction * among.sum().astype(float))


def _usable_elite(state: State, proposal: Proposal, is_usable: jax.Array) -> jax.Array:
    """Were few points usable, an elite of all would follow the constraints and not the scores."""
    return _elite(state, jnp.where(is_usable.any(), is_usable, proposal.counted))


def _weigh(
    state: State,
    space: Space,
    settings: Settings,
    proposal: Proposal,
    scores: jax.Array,
    votes: ranking.Ranks,
) -> jax.Array:
    elite, is_usable = _elite(state, proposal.counted), jnp.isfinite(scores)
    if settings.threshold_rises:
        passed = jnp.sum(is_usable & (scores >= state.threshold), dtype=np.int32)
        elite = jnp.where(is_usable.any(), jnp.minimum(elite, passed), elite)
    elif settings.smoothing is None:
        elite = _usable_elite(state, proposal, is_usable)
    stored = jax.lax.optimization_barrier
    log_weights = stored(
        jnp.log(weights.rank_weights(votes, proposal.counted[None], stored(elite)).mean(axis=0))
    )
    if not settings.weighs_by_rank:
        # With no usable point, the order of the violations can still lead to an allowed one.
        guide = jnp.where(state.blind > 0, -jnp.inf, log_weights)
        by_score = stored(weights.log_performance_weights(state, settings, stored(scores)))
        log_weights = jnp.where(is_usable.any(), by_score, guide)
    if settings.density_power is not None:
        density = stored(log_mixture_density(state, space, settings, proposal.points))
        log_weights -= settings.density_power * density
    return weights.normalise(log_weights)


def _feedback(
    state: State, settings: Settings, proposal: Proposal, votes: ranking.Ranks, shares: jax.Array
) -> Feedback:
    count = proposal.counted.sum(dtype=np.int32)
    from_worst = ranking.Ranks(count - votes.not_worse, count - votes.better)
    rejected = weights.rank_weights(
        from_worst, proposal.counted[None], _elite(state, proposal.counted)
    ).mean(axis=0)
    # A sample that told nothing was too narrow or too wide: try each in turn, ever further.
    turn = jnp.where(state.blind % 2 == 1, state.blind, -state.blind).astype(float) / 2
    is_tied = state.blind > 0
    # Below the floor, the order of a sample is mostly noise.
    root = jnp.sqrt(count.astype(float))
    in_hand = jnp.minimum(LARGE_SAMPLE_SLOPE * root, LARGE_SAMPLE_FLOOR)
    floor = jnp.maximum(jnp.minimum(1 / root, HIGHEST_FLOOR), in_hand)
    ramp = jnp.minimum(RAMP_FLOORS * floor, LONGEST_RAMP)
    shortage = 1 - jnp.clip((state.reliability - floor) / ramp, 0, 1)
    restraint = settings.remedies.restraint
    widening = restraint * WIDENING * jnp.maximum(floor - state.reliability, 0)
    noisiness = jnp.clip((CLEAR - state.reliability) / (CLEAR - NOISY), 0, 1)
    return Feedback(
        points=proposal.points,
        weights=jnp.where(is_tied, rejected, shares),
        rejected=rejected,
        sample_size=count.astype(float),
        reliability=jnp.where(is_tied, 0, 1 - restraint * (1 - state.reliability)),
        narrowing=jnp.where(is_tied, 0, 1 - restraint * shortage),
        stretch=jnp.where(is_tied, turn, widening),
        repulsion=MOST_REPULSION * noisiness if settings.follows_noise else 0.0,
    )
