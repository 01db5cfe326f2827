"""What goes into an iteration, and what comes out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness import streams
from smras_jax.search.settings import Settings
from smras_jax.spaces import Space
from smras_jax.support.pytrees import Array


class State(NamedTuple):
    theta: Any  # the last fit
    smoothed: Any  # theta-hat, which is what is sampled
    threshold: Array  # gamma-bar, as a score: higher is better
    elite_fraction: Array  # rho
    sample_size: Array  # N
    anchor: Array  # X-dagger, the point that set the threshold
    reliability: Array  # running rank correlation between two halves of the replications
    blind: Array  # iterations in a row whose points all ranked the same
    iteration: Array  # k
    seed: Array  # the two words of the key


class Proposal(NamedTuple):
    """A sample, padded to a fixed size."""

    points: Array  # (size, dimension); `space.decode` turns one into x
    counted: Array  # false for padding
    explores: Array  # drawn from theta_0
    original: Array  # the first point with the same x, which alone need be observed

    @property
    def wanted(self) -> jax.Array:
        own = jax.lax.broadcasted_iota(np.int32, self.original.shape, self.original.ndim - 1)
        return self.counted & (self.original == own)


class Observed(NamedTuple):
    """Sample means, higher being better. One that is not finite counts as a failed point."""

    scores: Array  # (size,)
    recheck: Array | None = None  # a new score of `state.anchor`, if `needs_recheck`
    halves: Array | None = None  # (size, 2): the means of two halves of the replications
    violations: Array | None = None  # (size,): above zero where constraints are broken


class Record(NamedTuple):
    step: Array  # an index into STEPS
    effective_size: Array  # of the weights; zero if no point qualified
    best: Array  # the highest score
    agreement: Array  # this iteration's rank correlation between halves; NaN if unmeasured
    mode: Array
    spread: Array


STEPS = ("3a", "3b", "3c", "none")


def init(key: Any, space: Space, settings: Settings) -> State:
    """The state before iteration 0."""
    theta = space.initial()
    return State(
        theta=theta,
        smoothed=theta,
        threshold=jnp.array(-np.inf, float),
        elite_fraction=jnp.array(settings.elite_fraction, float),
        sample_size=jnp.array(settings.sample_size, np.int32),
        anchor=jnp.zeros(space.dimension, float),
        reliability=jnp.ones((), float),
        blind=jnp.zeros((), np.int32),
        iteration=jnp.zeros((), np.int32),
        seed=jnp.asarray(streams.seed_words(key)),
    )
