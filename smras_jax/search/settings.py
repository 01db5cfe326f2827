"""A `Config` as the pure functions see it."""

import math
from typing import Any, NamedTuple

import numpy as np

from smras_jax.definition.config import Config, scheduled
from smras_jax.spaces import Space
from smras_jax.support.pytrees import Pytree

# For unset fields. A tenth of the first sample explores, N grows as in the paper's inventory, and
# the elite is the better half, as in CMA-ES.
FIRST_MIXING, SAMPLE_GROWTH, ELITE_FRACTION = 0.1, 1.05, 0.5
# The least N is CMA-ES's: a base, and so many for each unit of the log of the dimension.
BASE_SIZE, SIZE_PER_LOG = 4, 3
# But a tiny budget must pay for so many iterations.
FEWEST_ITERATIONS = 5


class Remedies(NamedTuple):
    """How one iteration allows for the noise, if its smoothing tunes itself."""

    restraint: Any = 1.0  # from 0 to 1: how far a low reliability holds back the narrowing
    # These are for shared noise. While they are None, they cost nothing to compile.
    cooling: Any = None  # see `Feedback`
    pull: Any = None
    usual_slope: Any = None  # the difference of mirrored scores that the noise alone makes
    disorder: Any = None  # from 0 to 1: how much that noise matters to the order of a sample


class Settings(Pytree):
    """The parameters of `config` at one iteration, with the unset ones filled in.

    Numbers are traced, so new values compile nothing. Which rules are plugged in is static.
    """

    def __init__(self, config: Config, space: Space, iteration: int = 0) -> None:
        self.threshold_rises = config.sample_growth is not None or bool(config.min_improvement)
        self.weighs_by_rank = config.base is None and config.performance is None
        self.about_previous_mean = config.covariance == "previous_mean"
        self.skips_repeats = config.refine and not (space.continuous.any() or self.threshold_rises)
        self.performance = config.performance
        self.is_tuned = config.replications is None and config.smoothing is None
        self.is_tuned &= self.weighs_by_rank and not self.threshold_rises
        self.follows_noise = self.is_tuned and not config.common_random_numbers
        # The loop sets these two at each iteration.
        self.halves_vote: Any = np.array(False)  # each ranks the sample, in place of their mean
        self.remedies = Remedies()

        self.sample_size = float(config.sample_size or least_sample_size(config, space))
        self.sample_growth = config.sample_growth or SAMPLE_GROWTH
        self.elite_fraction = config.elite_fraction or ELITE_FRACTION
        self.min_improvement = config.min_improvement or 0.0
        self.log_base = math.log(config.base or 1.0)
        power = 1.0 - self.weighs_by_rank if config.density_power is None else config.density_power
        self.density_power = power or None
        mixing = scheduled(config, "mixing", iteration)
        self.mixing = default_mixing(iteration) if mixing is None else mixing
        self.smoothing = scheduled(config, "smoothing", iteration)


def default_mixing(iteration: Any) -> Any:
    """lambda_k decays, but so slowly that its sum has no end."""
    return FIRST_MIXING / (iteration + 1)


def usual_sample_size(dimension: int) -> float:
    return BASE_SIZE + SIZE_PER_LOG * math.log(dimension)


def least_sample_size(config: Config, space: Space) -> int:
    """The smallest N that the update learns from, or what a tiny budget allows. It is even."""
    size = usual_sample_size(space.dimension)
    if not space.continuous.all():
        size *= 2  # no mirrored pairs, and repeats
    if config.smoothing is not None:
        # A fit at a fixed rate needs an elite that spans the space.
        size = 2 * (space.dimension + 2) / (config.elite_fraction or ELITE_FRACTION)
    pairs = min(math.ceil(size / 2), config.budget // (2 * FEWEST_ITERATIONS))
    return 2 * max(pairs, 1)
