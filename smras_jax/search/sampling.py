"""Step 1: sample from the mixture of theta-hat and theta_0."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness import fast_keys, streams
from smras_jax.search.settings import Settings
from smras_jax.search.state import Proposal, State
from smras_jax.spaces import Space


@functools.partial(jax.jit, static_argnames="size")
def propose(state: State, space: Space, settings: Settings, size: int) -> Proposal:
    """Draw `state.sample_size` points, padded to `size`. If `size` is less, that is the sample.

    With tuned smoothing each odd point mirrors the one before, which cancels the curvature from
    the step of the mean.
    """
    index = jnp.arange(size, dtype=np.int32)
    is_twin = (index % 2 == 1) & (settings.smoothing is None)
    partner = jnp.where(is_twin, index - 1, index)
    sources = (space.initial(), state.smoothed)

    def draw(seed: jax.Array, name: jax.Array) -> tuple:
        key = streams.stream(seed, name)

        def one(number: jax.Array) -> tuple:
            point_key, coin_key = jax.random.split(jax.random.fold_in(key, number))
            return jax.random.uniform(coin_key), *(space.sample(t, point_key) for t in sources)

        return jax.vmap(one)(index)

    name = streams.label(streams.Purpose.SAMPLE, state.iteration)
    coins, *draws = fast_keys.call(draw, state.seed, name)
    explores = coins[partner] < settings.mixing
    first, current = (
        jnp.where(is_twin[:, None], jax.vmap(space.mirror, (None, 0, 0))(t, own[partner], own), own)
        for t, own in zip(sources, draws, strict=True)
    )
    points = jnp.where(explores[:, None], first, current)
    original = _first_equal(space.snap(points)) if settings.skips_repeats else index
    return Proposal(points, index < state.sample_size, explores, original)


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

    return jax.lax.map(find, points, batch_size=min(len(points), 512))
