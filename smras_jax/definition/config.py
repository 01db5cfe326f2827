"""How to search."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, Self

from smras_jax.definition.goal import CONFIDENCE
from smras_jax.support import checks, limits

Schedule = Callable[[Any], Any]

RANGES: dict[str, dict[str, float]] = {
    "sample_growth": {"at_least": 1},
    "elite_fraction": {"above": 0, "at_most": 1},
    "min_improvement": {"at_least": 0},
    "base": {"at_least": 1},
    "mixing": {"at_least": 0, "at_most": 1},
    "smoothing": {"above": 0, "at_most": 1},
    "density_power": {"at_least": 0, "at_most": 1},
    "max_seconds": {"above": 0},
    "tolerance": {"above": 0},
    "confidence": {"at_least": 0.5, "below": 1},
}
WHOLE_RANGES = {
    "budget": (1, limits.BUDGET),
    "sample_size": (2, limits.SAMPLE_SIZE),
    "replications": (1, limits.REPLICATIONS),
    "final_observations": (1, limits.REPLICATIONS),
    "max_iterations": (1, limits.ITERATIONS),
    "concurrency": (1, limits.SAMPLE_SIZE),
}
# Above what rounding adds to a schedule's values, while they are below some thousands.
FLOAT32_NOISE, FLOAT64_NOISE = 1e-3, 1e-9
SCHEDULES = ("replications", "mixing", "smoothing")
ANSWERS = ("smoothed", "last_fit", "last_sample", "all_samples")


@dataclasses.dataclass(frozen=True)
class Config:
    """The budget, and any of the paper's parameters. A field left unset tunes itself.

    A schedule is a function of the iteration k, which counts from 0: any optax schedule will do.

    Args:
        budget: the most calls of `simulate` for one seed, everything included.
        common_random_numbers: whether the candidates of an iteration share their random numbers.
        sample_size: N_0, the number of candidates in the first iteration.
        sample_growth: alpha, by which N grows in step 3c.
        elite_fraction: rho_0, the share of the first sample that is elite.
        min_improvement: epsilon, by which the threshold must rise, in the objective's units.
            Steps 3b and 3c act if this is positive or `sample_growth` is set; otherwise the
            threshold is simply each sample's quantile.
        base: beta, in S(y) = beta^y.
        performance: S itself, in place of `base`: a positive, increasing JAX function of the
            objective, or of its negative when minimising.
        replications: M_k, observations of each candidate. A number or a schedule (rounded up).
        mixing: lambda_k, the share drawn from the first distribution. A number or a schedule.
        smoothing: nu, the weight of each new fit. A number or a schedule.
        covariance: with a set `smoothing`, the point about which a normal's covariance is fitted.
            "new_mean" is equation (2) as printed, which tends to collapse early.
        density_power: the power of the sampling density by which weights are divided. Unset, it
            is the paper's 1 if `base` or `performance` is set, and otherwise 0.
        refine: whether to restart on convergence and to choose the answer from all the evidence.
        answer: without `refine`, the mode of theta-hat ("smoothed"), that of theta ("last_fit"),
            or the best point of the "last_sample" or of "all_samples". Unset, it is the first; or
            the third, for the paper's weights in a discrete space.
        final_observations: how many observations to keep back for `value` and `interval`.
        max_iterations: stop the search after this many iterations.
        max_seconds: stop the search after the iteration that passes this time.
        tolerance: stop once every coordinate's spread is below this share of its first spread.
        confidence: with which an `ok` answer meets the problem's `subject_to`.
        concurrency: how many observations can run at once. Each iteration makes at least so many,
            and a surrogate plans ahead while they run.
        surrogate: whether a Gaussian process of all the observations searches, in place of SMRAS.
            Unset, it begins a run on a budget under 5,000 (10,000 with a `Choice`), where it can
            and is likely to do better. It costs up to some seconds for each seed.

    >>> Config(budget=1e4, smoothing=0.5).budget
    10000
    """

    budget: int
    _: dataclasses.KW_ONLY
    common_random_numbers: bool = True
    sample_size: int | None = None
    sample_growth: float | None = None
    elite_fraction: float | None = None
    min_improvement: float | None = None
    base: float | None = None
    performance: Callable[[Any], Any] | None = None
    replications: int | Schedule | None = None
    mixing: float | Schedule | None = None
    smoothing: float | Schedule | None = None
    covariance: Literal["previous_mean", "new_mean"] = "previous_mean"
    density_power: float | None = None
    refine: bool = True
    final_observations: int | None = None
    max_iterations: int | None = None
    max_seconds: float | None = None
    tolerance: float | None = None
    confidence: float = CONFIDENCE
    concurrency: int | None = None
    surrogate: bool | None = None
    answer: Literal["smoothed", "last_fit", "last_sample", "all_samples"] | None = None

    def __post_init__(self) -> None:
        for name in (*WHOLE_RANGES, *RANGES):
            value = getattr(self, name)
            if name in SCHEDULES and callable(value):
                scheduled(self, name, 0)
            elif value is not None or name in ("budget", "confidence"):
                object.__setattr__(self, name, _checked(name, name, value))
        for name in ("common_random_numbers", "refine"):
            object.__setattr__(self, name, checks.flag(name, getattr(self, name)))
        if self.surrogate is not None:
            object.__setattr__(self, "surrogate", checks.flag("surrogate", self.surrogate))
        if self.covariance not in ("previous_mean", "new_mean"):
            raise ValueError(
                f"covariance is {self.covariance!r}. Pass 'previous_mean' or 'new_mean'."
            )
        if self.covariance == "new_mean" and self.smoothing is None:
            raise ValueError("covariance='new_mean' acts only with a set smoothing. Set that too.")
        if self.answer not in (None, *ANSWERS):
            raise ValueError(f"answer is {self.answer!r}. Pass one of {ANSWERS}.")
        if self.answer is not None and self.refine:
            raise ValueError("answer acts only with refine=False. Set that too, or unset answer.")
        if self.performance is not None:
            checks.function("performance", self.performance, "y -> S(y) > 0")
            if self.base is not None:
                raise ValueError("base and performance both define S. Set only one of them.")

    @classmethod
    def cross_entropy(cls, budget: int, **fields: Any) -> Self:
        """The cross-entropy method: the best tenth, weighted equally, with no mixing.

        `fields` override any of that. N and M tune themselves unless given.
        """
        method: dict[str, Any] = {
            "elite_fraction": 0.1,
            "base": 1.0,
            "density_power": 0.0,
            "mixing": 0.0,
            "smoothing": 0.7,
            "covariance": "new_mean",
            "refine": False,
        }
        return cls(budget, **(method | fields))


def scheduled(config: Config, name: str, iteration: int) -> Any:
    """The checked value of the field `name` at `iteration`, or None if it is unset."""
    schedule = getattr(config, name)
    if not callable(schedule):
        return schedule
    try:
        value = schedule(iteration)
    except OverflowError:
        value = math.inf
    label = f"{name}({iteration})"
    if name == "replications":
        # A schedule may grow without end; the budget stops it long before this cap does.
        value = limits.REPLICATIONS if value > limits.REPLICATIONS else value
        value = _rounded_up(checks.number(label, value, above=0), value)
    elif name == "smoothing":  # a schedule may decay to zero, and then the distribution stays
        return max(checks.number(label, value, at_least=-FLOAT32_NOISE, at_most=1), 0.0)
    return _checked(name, label, value)


def _rounded_up(value: float, given: Any) -> int:
    """But not for the mere noise of a schedule that computes in float32, as optax does."""
    noise = FLOAT32_NOISE if getattr(given, "dtype", None) == "float32" else FLOAT64_NOISE
    return max(math.ceil(value - noise), 1)


def _checked(name: str, label: str, value: Any) -> float:
    if name in WHOLE_RANGES:
        least, most = WHOLE_RANGES[name]
        return checks.whole_number(label, value, at_least=least, at_most=most)
    return checks.number(label, value, **RANGES[name])
