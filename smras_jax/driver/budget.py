"""How the budget is shared among the search, the race and the final estimate."""

import numpy as np

from smras_jax import limits
from smras_jax.answer.evidence import MODELLED
from smras_jax.config import Config
from smras_jax.driver.progress import Progress, Setup


def estimate_share(config: Config, total: np.ndarray, is_noiseless: np.ndarray) -> np.ndarray:
    """Observations for `value` and `interval`, in a run of `total`.

    A tenth of a small budget and a fiftieth of a large one: enough for an interval, and few enough
    to leave the answer all but unharmed.
    """
    if config.final_observations is not None:
        return np.full(len(total), config.final_observations)
    wanted = np.maximum(2 * np.sqrt(total), np.where(is_noiseless, 0, total / 50))
    return np.clip(np.minimum(total / 10, wanted), 1, limits.REPLICATIONS).astype(np.int64)


def race_share(setup: Setup, progress: Progress, total: np.ndarray) -> np.ndarray:
    """Observations for choosing among finalists, where averaging cannot make the choice."""
    continuous, last = setup.space.continuous, progress.last
    if not setup.config.refine:
        return np.zeros_like(total)
    has_rivals = (last["restarts"] > 0) | progress.gauges.restart | (last["failures"] > 0)
    has_rivals |= is_surely_noiseless(progress)
    if continuous.all():
        share = 0.05 * has_rivals
    else:
        # The fewer the dimensions, the sooner a discrete search has seen all that matters.
        share = 0.1 if continuous.any() else max(2 / (2 + max(len(continuous), 2)), 0.1)
    most = np.where(is_surely_noiseless(progress), 64, limits.REPLICATIONS)
    return np.minimum(share * total, most).astype(np.int64)


def check_share(setup: Setup, progress: Progress, total: np.ndarray) -> np.ndarray:
    """Observations for checking a local model's answer."""
    space = setup.space
    if not (setup.config.refine and space.continuous.any() and space.dimension <= MODELLED):
        return np.zeros_like(total)
    return np.where(is_surely_noiseless(progress), 2, total // 50)


def is_surely_noiseless(progress: Progress) -> np.ndarray:
    return progress.gauges.is_noiseless & ~np.isnan(progress.gauges.log_replications)


def left_for_search(setup: Setup, progress: Progress) -> np.ndarray:
    total = np.full(len(setup.seeds), setup.config.budget)
    estimate = estimate_share(setup.config, total, is_surely_noiseless(progress))
    choosing = race_share(setup, progress, total) + check_share(setup, progress, total)
    return total - progress.spent - estimate - choosing


def planned_iterations(setup: Setup) -> int:
    """Enough to travel, to learn a covariance and then to average, all of which grow with d."""
    dimension = setup.space.dimension
    return 100 + 15 * dimension if setup.space.continuous.any() else 20 + 10 * dimension
