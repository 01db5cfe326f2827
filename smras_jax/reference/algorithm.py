"""Figure 1 of the paper, step by step. It maximises, so a minimum is sought through -H."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smras_jax.reference.families import best_of

# Observations in one call of the simulator: few enough that its arrays stay in the cache.
CHUNK = 8192
# Turns of fitting the points' means and the samples' luck, each given the other.
BACKFITS = 30
ANSWERS = ("smoothed", "last_fit", "last_sample", "all_samples")


@dataclass(frozen=True)
class Problem:
    """`simulate(rng, points, shape)` returns observations of shape (points, replications).

    Its random numbers have `shape`, which is (1, replications) if they are common.
    """

    simulate: Callable[[np.random.Generator, np.ndarray, tuple[int, int]], np.ndarray]
    first: Any  # f(., theta_0): a `Normal` or an `Allocation`
    maximize: bool = False


@dataclass(frozen=True)
class Parameters:
    """The fields of `Config` with the same names. Here nothing tunes itself."""

    budget: int
    sample_size: int  # N_0
    sample_growth: float  # alpha
    elite_fraction: float  # rho_0
    min_improvement: float  # epsilon
    base: float  # beta
    replications: Callable[[int], float]  # M_k
    mixing: Callable[[int], float]  # lambda_k
    smoothing: float  # nu
    covariance: str = "previous_mean"
    common_random_numbers: bool = False
    answer: str | None = None

    def __post_init__(self) -> None:
        if self.answer not in (None, *ANSWERS):
            raise ValueError(f"answer is {self.answer!r}. Pass one of {ANSWERS}.")
        if self.covariance not in ("previous_mean", "new_mean"):
            raise ValueError(
                f"covariance is {self.covariance!r}. Pass 'previous_mean' or 'new_mean'."
            )


class State(NamedTuple):
    theta: Any
    smoothed: Any  # theta-hat
    threshold: float  # gamma-bar
    elite_fraction: float  # rho
    sample_size: int  # N
    anchor: np.ndarray | None  # X-dagger
    iteration: int  # k


class Sample(NamedTuple):
    points: np.ndarray
    scores: np.ndarray
    replications: int


class Answer(NamedTuple):
    x: np.ndarray
    observations: int
    state: State


def begin(first: Any, parameters: Parameters) -> State:
    return State(first, first, -np.inf, parameters.elite_fraction, parameters.sample_size, None, 0)


def run(seed: Any, problem: Problem, parameters: Parameters) -> Answer:
    """Search until the budget is spent."""
    rng, state, spent = np.random.default_rng(seed), begin(problem.first, parameters), 0
    samples: list[Sample] = []
    while True:
        # The last iteration takes what is left, with room for X-dagger, unless that is too little.
        wanted = math.ceil(parameters.replications(state.iteration))
        count = min(wanted, (parameters.budget - spent) // (state.sample_size + 1))
        if 4 * count < wanted:
            if not samples:
                raise ValueError(
                    f"budget is {parameters.budget}, too small for one iteration. Raise it."
                )
            return Answer(_answer(parameters, state, samples), spent, state)

        # Step 1.
        explorers = rng.binomial(state.sample_size, parameters.mixing(state.iteration))
        points = np.vstack(
            [
                problem.first.sample(rng, explorers),
                state.smoothed.sample(rng, state.sample_size - explorers),
            ]
        )
        noise = int(rng.integers(2**63)) if parameters.common_random_numbers else rng

        def observe(points: np.ndarray, count: int = count, noise: Any = noise) -> np.ndarray:
            nonlocal spent
            spent += len(points) * count
            return _mean_scores(problem, noise, points, count)

        scores = observe(points)
        state = step(state, problem.first, parameters, points, scores, observe)
        samples.append(Sample(points, scores, count))


def _answer(parameters: Parameters, state: State, samples: list[Sample]) -> np.ndarray:
    kind, last = parameters.answer, samples[-1]
    if kind is None:  # the family chooses
        return state.smoothed.answer(last.points, last.scores)
    if kind == "last_sample":
        return best_of(last.points, last.scores)
    if kind == "all_samples":
        return _pooled_best(samples, parameters.common_random_numbers)
    return {"smoothed": state.smoothed, "last_fit": state.theta}[kind].mode()


def _pooled_best(samples: list[Sample], common: bool) -> np.ndarray:
    """With `common` random numbers, repeated points show each sample's luck, which is taken out."""
    sample = np.repeat(np.arange(len(samples)), [len(own.scores) for own in samples])
    scores = np.concatenate([own.scores for own in samples])
    weights = np.array([own.replications for own in samples])[sample]
    points = np.vstack([own.points for own in samples])
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    luck, has_repeats = np.zeros(len(samples)), len(distinct) < len(points)
    for _ in range(BACKFITS if common and has_repeats else 1):
        means = np.bincount(which, weights * (scores - luck[sample])) / np.bincount(which, weights)
        luck = np.bincount(sample, scores - means[which]) / np.bincount(sample)
    return distinct[means.argmax()]


def _mean_scores(problem: Problem, noise: Any, points: np.ndarray, count: int) -> np.ndarray:
    """`noise` is a generator, or the seed of random numbers that all the points share."""
    rng, totals = np.random.default_rng(noise), np.zeros(len(points))
    rows, width = len(points) if rng is noise else 1, max(CHUNK // len(points), 1)
    for done in range(0, count, width):
        totals += problem.simulate(rng, points, (rows, min(width, count - done))).sum(axis=1)
    return (totals if problem.maximize else -totals) / count


def step(
    state: State,
    first: Any,
    parameters: Parameters,
    points: np.ndarray,
    scores: np.ndarray,
    observe: Callable[[np.ndarray], np.ndarray],
) -> State:
    """Steps 2 to 5, given the sample and its mean scores. `observe` serves step 3c."""
    size, k, epsilon = len(points), state.iteration, parameters.min_improvement
    descending = np.sort(scores)[::-1]

    # Step 2. The paper's order statistic is the ceil(rho N)-th from the top.
    quantile = descending[_ceiling(state.elite_fraction * size) - 1]

    # Step 3.
    above = np.count_nonzero(scores >= state.threshold + epsilon)
    if k == 0 or quantile >= state.threshold + epsilon:  # 3a
        state = state._replace(threshold=quantile, anchor=points[np.argmax(scores == quantile)])
    elif above:  # 3b: the largest rho-bar keeps exactly the points that clear the bar
        quantile = descending[above - 1]
        anchor = points[np.argmax(scores == quantile)]
        state = state._replace(threshold=quantile, elite_fraction=above / size, anchor=anchor)
    else:  # 3c
        assert state.anchor is not None
        grown = _ceiling(parameters.sample_growth * size)
        state = state._replace(threshold=observe(state.anchor[None])[0], sample_size=grown)

    # Step 4, with the weights of equation (2) in log space.
    leads = scores - state.threshold
    indicator = np.clip((leads + epsilon) / epsilon, 0, 1) if epsilon else 1.0 * (leads >= 0)
    theta, elite = state.theta, indicator > 0
    if elite.any():
        points, scores, mixing = points[elite], scores[elite], parameters.mixing(k)
        with np.errstate(divide="ignore"):
            log_density = np.logaddexp(
                np.log1p(-mixing) + state.smoothed.log_density(points),
                np.log(mixing) + first.log_density(points),
            )
        log_performance = k * math.log(parameters.base) * (scores - scores.max())
        log_weights = log_performance + np.log(indicator[elite]) - log_density
        weights = np.exp(log_weights - log_weights.max())
        about_previous_mean = parameters.covariance == "previous_mean"
        theta = state.smoothed.fit(points, weights / weights.sum(), about_previous_mean)

    # Section 4's smoothing, and step 5.
    nu = parameters.smoothing
    parts = (nu * new + (1 - nu) * old for new, old in zip(theta, state.smoothed, strict=True))
    return state._replace(theta=theta, smoothed=theta._make(parts), iteration=k + 1)


def _ceiling(value: float) -> int:
    """It forgives rounding, so that 1.05 * 100 is 105."""
    return math.ceil(value * (1 - 1e-12))
