"""Step 1: sample from the mixture of theta-hat and theta_0."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness import fast_keys, streams
from smras_jax.search.settings import Settings
from smras_jax.search.state import Proposal, State
from smras_jax.spaces import Space

# Where repeats are free, a sample may take this many draws for each distinct point. Finding the
# repeats compares all pairs, so spare draws are made only while they are cheap.
DRAWS_A_POINT, CHEAP_DRAWS = 4, 128
# Points whose repeats are looked for at once, which bounds the memory.
COMPARED_AT_ONCE = 512


@functools.partial(jax.jit, static_argnames="size")
def propose(state: State, space: Space, settings: Settings, size: int) -> Proposal:
    """Draw `state.sample_size` points, padded to `size`. If `size` is less, that is the sample.

    With tuned smoothing each odd point mirrors the one before, which cancels the curvature from
    the step of the mean. In a discrete space with `refine`, repeats need no observation and do not
    count towards the size: only `proposal.wanted` must be scored.
    """
    index = jnp.arange(size, dtype=np.int32)
    keys, coins = streams.sampling_draws(state.seed, state.iteration, size)
    sample = jax.vmap(functools.partial(fast_keys.call, space.sample), (None, 0))
    is_mirrored = settings.smoothing is None
    explores = (_in_pairs(coins[::2], coins[::2], size) if is_mirrored else coins) < settings.mixing

    def draw(theta: Any) -> jax.Array:
        if not is_mirrored:
            return sample(theta, keys)
        if space._has_twins:
            partners = own = sample(theta, keys[::2])
        else:
            points = sample(theta, keys)
            partners, own = points[::2], jnp.roll(points, -1, axis=0)[::2]
        if (disorder := settings.remedies.disorder) is not None:
            turned = space._orthogonal(theta, partners)
            partners = jnp.where(disorder > 0, turned, partners)
        return _in_pairs(partners, jax.vmap(space.mirror, (None, 0, 0))(theta, partners, own), size)

    # Mapped over the two sources, the sampler is compiled, and its random numbers drawn, once.
    sources = jax.tree.map(lambda *both: jnp.stack(both), space.initial(), state.smoothed)
    first, current = jax.vmap(draw)(sources)
    points = jnp.where(explores[:, None], first, current)
    proposal = Proposal(points, index < state.sample_size, explores, index)
    return (
        _with_free_repeats(proposal, space, state.sample_size)
        if settings.skips_repeats
        else proposal
    )


def _in_pairs(first: jax.Array, second: jax.Array, size: int) -> jax.Array:
    return jnp.stack([first, second], axis=1).reshape(-1, *first.shape[1:])[:size]


def most_draws(sample_size: Any) -> Any:
    """Where repeats are free, how many draws may be made to find `sample_size` distinct points."""
    return (DRAWS_A_POINT * sample_size).clip(max=sample_size.clip(min=CHEAP_DRAWS))


def _with_free_repeats(proposal: Proposal, space: Space, sample_size: jax.Array) -> Proposal:
    """Go on drawing until `sample_size` points differ, and put those first."""
    index, original = proposal.original, _first_equal(space.snap(proposal.points))
    is_new = original == index
    found = jnp.cumsum(is_new, dtype=np.int32)
    counted = (found - is_new.astype(np.int32) < sample_size) & (index < most_draws(sample_size))
    is_wanted = is_new & counted
    place = jnp.where(
        is_wanted,
        found - 1,
        index + jnp.sum(is_wanted, dtype=np.int32) - jnp.cumsum(is_wanted, dtype=np.int32),
    )
    unordered = proposal._replace(counted=counted, original=place[original])
    return jax.tree.map(lambda part: jnp.zeros_like(part).at[place].set(part), unordered)


def log_mixture_density(
    state: State, space: Space, settings: Settings, points: jax.Array
) -> jax.Array:
    """The log of f-tilde, the density that the points really came from."""
    first, current = (
        jax.vmap(space.log_density, (None, 0))(theta, points)
        for theta in (space.initial(), state.smoothed)
    )
    return jnp.logaddexp(jnp.log(settings.mixing) + first, jnp.log1p(-settings.mixing) + current)


def _first_equal(points: jax.Array) -> jax.Array:
    def find(point: jax.Array) -> jax.Array:
        return jnp.argmax(jnp.all(points == point[None], axis=1)).astype(np.int32)

    return jax.lax.map(find, points, batch_size=min(len(points), COMPARED_AT_ONCE))
