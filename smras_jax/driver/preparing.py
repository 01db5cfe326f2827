"""Check the inputs of a run against each other, before anything is allocated or simulated."""

from typing import Any

import jax
import numpy as np

from smras_jax import checks, limits
from smras_jax.config import Config, scheduled
from smras_jax.driver import budget, pacing
from smras_jax.driver.batch import bucket_for
from smras_jax.driver.progress import Progress, Setup, begin, origin_of
from smras_jax.problem import Problem
from smras_jax.randomness.streams import seed_words
from smras_jax.results.result import Result
from smras_jax.search import Settings
from smras_jax.simulation.request import capacity_for
from smras_jax.spaces import Space


def host_seeds(key: Any) -> tuple[np.ndarray, bool]:
    """Two words for each seed, and whether `key` is a batch."""
    words = seed_words(key)
    if isinstance(words, jax.core.Tracer):
        raise TypeError(
            "key is traced, but this function loops on the host and cannot be jitted or vmapped. "
            "Pass a batch of keys instead, or use the pure steps in smras_jax.search."
        )
    return np.atleast_2d(np.asarray(words)), words.ndim == 2


def prepare(
    key: Any, space: Space, config: Config, maximize: bool, is_constrained: bool, on_host: bool
) -> Setup:
    checks.instance("config", config, Config, "Config(budget=10_000)")
    seeds, is_batch = host_seeds(key)
    _check_memory(space, config, len(seeds))
    if config.performance is not None:
        _check_performance(config.performance)
    with np.errstate(over="ignore"):
        mode, spread = (np.asarray(part, np.float64) for part in origin_of(space))
    if not (np.isfinite(mode).all() and np.isfinite(spread).all()):
        raise ValueError(
            "space has a start or scale beyond the range of float32. Use larger units, or turn on "
            "jax_enable_x64."
        )
    return Setup(space, config, maximize, seeds, is_batch, is_constrained, on_host, (mode, spread))


def prepare_problem(key: Any, problem: Problem, config: Config) -> Setup:
    flags = problem.maximize, problem.constraints is not None, problem._backend != "jax"
    return prepare(key, problem.space, config, *flags)


def first_progress(setup: Setup, start: Result | None = None) -> Progress:
    progress = begin(setup, None if start is None else _earlier_theta(setup, start))
    config, settings = setup.config, Settings(setup.config, setup.space)
    plan = pacing.plan_iteration(setup, settings, progress)
    replications = scheduled(config, "replications", 0) or 1
    if plan.replications[0] < replications:
        kept = config.budget - int(budget.left_for_search(setup, progress)[0])
        needed = (int(plan.size[0]) + settings.threshold_rises) * replications
        raise ValueError(
            f"budget is {config.budget:,}, too small for one iteration: that takes {needed:,} "
            f"observations, and {kept:,} are kept back for the answer. Raise budget, or lower "
            "sample_size, replications or final_observations."
        )
    return progress


def _check_memory(space: Space, config: Config, seeds: int) -> None:
    size = config.sample_size or pacing.LARGEST_TUNED_SIZE
    theta = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(space.initial)))
    each = capacity_for(bucket_for(size, seeds)) * (space.dimension + 6) + 8 * theta
    if seeds * each > limits.SEARCH_NUMBERS:
        raise ValueError(
            f"key holds {seeds:,} seeds, and each needs {each:,} numbers for this space and "
            f"sample_size; the limit is {limits.SEARCH_NUMBERS:,} in all. Run at most "
            f"{limits.SEARCH_NUMBERS // each:,} seeds at a time, or lower sample_size."
        )


def _check_performance(performance: Any) -> None:
    values = np.array([performance(jax.numpy.array(y)) for y in (-1.0, 0.0, 1.0)])
    if values.shape != (3,) or np.any(values < 0) or np.any(np.diff(values) < 0):
        raise ValueError(
            f"performance gives {values.tolist()} at -1, 0 and 1. Pass a positive, increasing "
            "function from one score to one number; a score is minus the objective when minimising."
        )


def _earlier_theta(setup: Setup, start: Result) -> Any:
    checks.instance("start", start, Result, "the result of an earlier run")
    theta, count = start._state.smoothed, len(setup.seeds)
    shapes = jax.tree.map(lambda leaf: leaf.shape[1:], theta)
    expected = jax.tree.map(lambda leaf: leaf.shape, jax.eval_shape(setup.space.initial))
    if shapes != expected or start._space.labels != setup.space.labels:
        raise ValueError("start comes from a different space. Use one with the same variables.")
    earlier = len(start._outcome.points)
    if earlier not in (1, count):
        raise ValueError(
            f"start holds {earlier} seeds but key holds {count}. Match them, or pass start[0]."
        )
    return jax.tree.map(
        lambda leaf: jax.numpy.asarray(np.broadcast_to(leaf, (count, *leaf.shape[1:])), float),
        theta,
    )
