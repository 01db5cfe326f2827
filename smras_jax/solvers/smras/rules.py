"""What a `Config` and a space fix for a whole run."""

import copy
from typing import Self

import numpy as np

from smras_jax.definition.config import Config
from smras_jax.definition.goal import Terms
from smras_jax.definition.statistics import Mean
from smras_jax.search import Settings
from smras_jax.search.sampling import most_draws
from smras_jax.search.settings import least_sample_size
from smras_jax.selection.shares import RACE_SHARE, Criteria
from smras_jax.simulation.request import Load
from smras_jax.solvers.evidence import samples
from smras_jax.spaces import Space
from smras_jax.support import checks, counts, limits
from smras_jax.support.pytrees import Array, Pytree

# The planned iterations, as (base, for each dimension): enough to travel, to learn a covariance and
# then to average. Discrete families do only the first.
AVERAGED_ITERATIONS, DISCRETE_ITERATIONS = (100, 15), (20, 10)
# Of the budget. Among reals the average is the answer, unless a few observations show it wrong.
CHECK_SHARE = 1 / 40
# Ranking compares all pairs of a sample, so beyond this N the effort goes into M.
LARGEST_TUNED_SIZE = 512
# With common random numbers, a larger N does not reduce the noise.
LARGEST_COMMON_SIZE = 128
# A growing M leaves few iterations, so none may rest on a pair or two of points.
LEAST_GRADUAL_SIZE = 8
# Up to this many seeds, padding costs less than compiling again for another budget.
FEW_SEEDS = 4
# The padded sizes of a sample: for more seeds; and else the first, and how each later one grows.
TIGHT_SIZES = (32, 48, 64, 96, 128, 192, 256, 384, 512)
FIRST_LOOSE_SIZE, SIZE_GROWTH = 128, 4
# A growing M spends most of the budget in this many last iterations.
COSTLY_ITERATIONS = 8
# Workers wait for the slowest call of a round, so each gets up to this many calls in one, provided
# that the budget still pays for this many rounds.
MOST_WAVES, FEWEST_ROUNDS = 6, 12


class Rules(Pytree):
    """A `Config` as the loop sees it. Numbers are traced, so new values compile nothing.

    Attributes:
        size: the padded size of a sample.
        planned: how many iterations share the budget.
        effort: the observations that each of them may spend.
        least_round: the observations that keep the workers busy.
        race_share: of the budget, for the heats that choose among the finalists.
    """

    def __init__(
        self,
        config: Config,
        space: Space,
        is_constrained: bool,
        seeds: int,
        terms: Terms | None = None,
    ) -> None:
        checks.instance("config", config, Config, "Config(budget=10_000)")
        self.space, self.settings = space, Settings(config, space)
        self.common, self.refine = config.common_random_numbers, config.refine
        self.is_constrained, self.terms = is_constrained, terms
        # Division by the density keeps a discrete distribution flat, so its mode says little.
        is_flat = self.settings.density_power is not None and not space.continuous.any()
        usual = "last_sample" if is_flat else "smoothed"
        self.answer = "smoothed" if config.refine else config.answer or usual
        self.tunes_size = config.sample_size is None and not self.settings.threshold_rises
        self.tunes_replications = config.replications is None

        self.budget: Array = counts.from_numpy(config.budget)
        self.planned = planned_iterations(space)
        self.least_round = float(least_round(config))
        self.effort = max(config.budget / self.planned, self.least_round)
        self.race_share = race_share(space) * config.refine
        self.max_iterations = np.array(config.max_iterations or limits.ITERATIONS, np.int32)
        self.tolerance = config.tolerance
        final = config.final_observations
        self.final_observations = None if final is None else np.array(final, np.int32)

        least = least_sample_size(config, space)
        largest = int(self.settings.sample_size)
        if self.tunes_size:
            most = min(self.effort, LARGEST_TUNED_SIZE)
            if self.common:
                # An iteration with M = 1 could afford twice the points. It makes two instead.
                most = max(self.effort / 2, min(self.effort, 2 * least))
                most = min(most, LARGEST_COMMON_SIZE)
            largest = max(int(most), least)
            if self.is_gradual:
                least = min(max(least, LEAST_GRADUAL_SIZE), largest)
        self.least_size, self.largest_size = float(least), float(largest)
        self.is_tight = seeds > FEW_SEEDS
        self.size = self.padded(largest)

        points = samples.MOST_POINTS if self.size_grows else self._bucket(largest)
        # A model is fitted only where the path has settled, which is seldom in its first half. But
        # under common random numbers a small N makes far more iterations than are planned.
        is_halved = self.follows_scaling and space._averaged.all()
        iterations = self.planned // 2 if is_halved else self.planned
        slots, self.kept = samples.shape_for(space.dimension, iterations, points, self.has_limits)
        self.slots = slots if self.refine or self.answer == "all_samples" else 1
        self.may_overflow = self.size_grows or self._bucket(largest) > self.kept

    @property
    def criteria(self) -> Criteria:
        return Criteria(self.space, self.terms, self.final_observations)

    @property
    def has_limits(self) -> bool:
        return self.terms is not None and bool(self.terms.limits)

    @property
    def is_biased(self) -> bool:
        """Whether some statistic is no mean, so that a few observations misjudge it on average."""
        terms = () if self.terms is None else (self.terms.objective, *self.terms.limits)
        return not all(isinstance(term.statistic, Mean) for term in terms)

    @property
    def is_gradual(self) -> bool:
        """Whether M must grow whatever the noise. A penalty on a noisy margin is biased too."""
        return self.has_limits or self.is_biased

    @property
    def follows_tilt(self) -> bool:
        """A tilt needs ordered coordinates. Under limits, the slopes need wide samples."""
        is_tuned = self.refine and self.settings.is_tuned and not self.has_limits
        return is_tuned and self.common and bool(self.space._sloped.any())

    @property
    def follows_scaling(self) -> bool:
        return self.refine and self.settings.follows_noise and bool(self.space.continuous.any())

    @property
    def keeps_trail(self) -> bool:
        return self.refine and bool((self.space._averaged | self.space._sloped).any())

    @property
    def size_grows(self) -> bool:
        """Whether step 3c can raise N, so that a run may need a larger `size`."""
        return self.settings.threshold_rises

    @property
    def answer_is_sampled(self) -> bool:
        return self.answer in ("last_sample", "all_samples")

    @property
    def keeps_evidence(self) -> bool:
        return self.refine or self.is_constrained or self.has_limits or self.answer_is_sampled

    def padded(self, sample_size: int) -> int:
        """Room for a sample of this size, its free repeats, and the point of step 3c."""
        if self.settings.skips_repeats:
            sample_size = int(most_draws(np.array(sample_size)))
        return self._bucket(sample_size + self.size_grows)

    def with_size(self, size: int) -> Self:
        rules = copy.copy(self)
        rules.size = size
        return rules

    def _bucket(self, needed: int) -> int:
        if self.is_tight and not self.size_grows and needed <= TIGHT_SIZES[-1]:
            return min(size for size in TIGHT_SIZES if size >= needed)
        size = TIGHT_SIZES[0] if self.is_tight else FIRST_LOOSE_SIZE
        while size < needed:
            size *= SIZE_GROWTH
        return size


def least_round(config: Config) -> int:
    if (workers := config.concurrency or 1) == 1:
        return 0
    waves = config.budget // (FEWEST_ROUNDS * workers)
    return workers * min(max(waves, 1), MOST_WAVES)


def load_of(config: Config, rules: Rules, seeds: int) -> Load:
    """What a round of so many seeds will usually ask."""
    iterations = COSTLY_ITERATIONS if callable(config.replications) else rules.planned
    points = int(rules.settings.sample_size)
    fixed = points * config.replications if isinstance(config.replications, int) else points
    usual = max(config.budget // iterations, fixed)
    return Load(seeds, usual, rules.common, points, config.budget)


def race_share(space: Space) -> float:
    """The fewer its dimensions, the sooner a discrete search has seen all that matters."""
    if space._averaged.any():
        return CHECK_SHARE if space._averaged.all() else RACE_SHARE
    return max(2 / (2 + max(space.dimension, 2)), RACE_SHARE)


def planned_iterations(space: Space) -> int:
    base, each = AVERAGED_ITERATIONS if space._averaged.any() else DISCRETE_ITERATIONS
    return base + each * space.dimension
