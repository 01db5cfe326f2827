"""N and M for the next iteration: the user's, or those that the measured noise asks for.

Each iteration gets an equal share of the budget. Within it, M is steered so that two halves of the
replications agree moderately on the sample's order, and N takes the rest.
"""

from typing import NamedTuple

import numpy as np

from smras_jax import limits
from smras_jax.config import Config, scheduled
from smras_jax.driver import budget
from smras_jax.driver.progress import Progress, Setup
from smras_jax.search.settings import Settings, least_sample_size, schedules_at

LARGEST_TUNED_SIZE = 512
# Under common random numbers, further points only repeat the same luck.
LARGEST_COMMON_SIZE = 128


class Plan(NamedTuple):
    """For each seed. One that has stopped has no replications."""

    size: np.ndarray
    replications: np.ndarray
    restart: np.ndarray
    mixing: np.ndarray
    smoothing: np.ndarray


def plan_iteration(setup: Setup, settings: Settings, progress: Progress) -> Plan:
    config, gauges, done = setup.config, progress.gauges, progress.last["iteration"]
    left = np.maximum(budget.left_for_search(setup, progress), 0)
    is_live = (gauges.verdict == "") & (done < (config.max_iterations or limits.ITERATIONS))
    replications, mixing, smoothing = _schedules(config, done, is_live)

    effort = config.budget / budget.planned_iterations(setup)
    least = least_sample_size(config, setup.space)
    is_size_set = config.sample_size is not None or settings.threshold_rises
    size = np.where(gauges.restart, int(settings.sample_size), gauges.next_size)
    if config.replications is None:
        fewest = size if is_size_set else np.full_like(size, least)
        replications = _replications(setup, progress, effort, fewest, is_size_set)
    if not is_size_set:
        most = max(
            LARGEST_COMMON_SIZE if config.common_random_numbers else LARGEST_TUNED_SIZE, least
        )
        size = np.clip(np.minimum(effort, left) / replications, least, most).astype(int) // 2 * 2

    # The last iteration takes what is left, unless that is too little to compare with the others.
    affordable = left // (size + settings.threshold_rises)
    is_live &= 4 * affordable >= replications
    if config.replications is None:
        is_live |= (done == 0) & (affordable > 0)
    replications = np.where(is_live, np.minimum(replications, affordable), 0)
    return Plan(
        size.astype(np.int32), replications.astype(np.int32), gauges.restart, mixing, smoothing
    )


def _schedules(config: Config, done: np.ndarray, is_live: np.ndarray) -> tuple:
    values = np.ones((3, len(done)))
    for iteration in set(done[is_live].tolist()):
        mixing, smoothing = schedules_at(config, iteration)
        replications = scheduled(config, "replications", iteration)
        values[:, done == iteration] = [[replications or 1], [mixing], [smoothing or 1]]
    return values[0].astype(np.int64), values[1], values[2]


def _most_replications(setup: Setup, effort: float, fewest: np.ndarray) -> np.ndarray:
    if setup.config.common_random_numbers:
        # Shared noise does not average out over the sample: only replications reduce it.
        return np.clip(3 * effort / fewest, 2, limits.REPLICATIONS)
    # Independent noise averages out over points too, and more points see more of the space.
    most = effort / np.clip(4 * np.sqrt(effort), fewest, np.maximum(LARGEST_TUNED_SIZE, fewest))
    return np.clip(most, 2, limits.REPLICATIONS)


def _replications(
    setup: Setup, progress: Progress, effort: float, fewest: np.ndarray, is_size_set: bool
) -> np.ndarray:
    gauges, done = progress.gauges, progress.last["iteration"]
    most = (
        np.maximum(effort / fewest, 2) if is_size_set else _most_replications(setup, effort, fewest)
    )
    wanted = np.minimum(np.exp(np.nan_to_num(gauges.log_replications)), most)
    wanted = np.maximum(2 * np.round(wanted / 2), 2)

    # A second observation only measures the noise. It is skipped, ever longer, where there is
    # none, and mostly skipped where it is small and the budget tight.
    since = done - gauges.last_repeat
    is_clear = (progress.last["reliability"] > 0.7) & (wanted == 2) & (effort < 2 * fewest)
    skips = np.where(gauges.is_noiseless, since < 3 * gauges.last_repeat, is_clear & (since < 2))
    # Whatever the noise, a run that has far outlasted its plan spends at the planned rate.
    overdue = done > 20 * budget.planned_iterations(setup)
    floor = np.where(overdue, effort // np.where(is_size_set, fewest, LARGEST_TUNED_SIZE), 0)
    skips = np.where(done < 2, effort < fewest, skips)
    # With fewer, a point whose bad replications fail would too often show only its good ones.
    floor = np.maximum(floor, gauges.is_flaky * np.minimum(8, effort // fewest))
    wanted = np.maximum(np.where(skips, 1, wanted), floor)
    return np.minimum(wanted, limits.REPLICATIONS).astype(np.int64)


def steer(
    setup: Setup, plan: Plan, log_replications: np.ndarray, agreement: np.ndarray
) -> np.ndarray:
    """The log of the M wanted next, given how well this iteration's halves agreed."""
    target = 0.65 if setup.config.common_random_numbers else 0.5
    used = np.log(np.maximum(plan.replications, 2))
    # It may not run far ahead of the M that was affordable, or it could not come back in time.
    current = np.minimum(np.nan_to_num(log_replications), used + 0.5)
    steered = current + (target - agreement) * 2 * plan.size / (plan.size + 20)
    return np.where(np.isnan(agreement), log_replications, np.maximum(steered, np.log(2)))
