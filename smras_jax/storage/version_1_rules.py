"""The rules that a file of format version 1 leaves to its reader: N and M, and whether it scanned.

They are part of that format, numbers and all, so nothing here may follow a change to today's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from smras_jax.definition.config import Config, scheduled
from smras_jax.spaces import Space
from smras_jax.storage.archive import Arrays, ungroup


class Run(NamedTuple):
    """What the reader is given."""

    config: Config
    space: Space
    first_state: Arrays  # of one seed
    first_mode: np.ndarray
    first_spread: np.ndarray


class Plan(NamedTuple):
    """The next iteration of each seed. One that has stopped has no replications."""

    size: np.ndarray
    replications: np.ndarray
    mixing: np.ndarray
    smoothing: np.ndarray


def plan(arrays: Arrays, run: Run) -> Plan:
    config = run.config
    gauges, done = ungroup("gauges", arrays), arrays["last/iteration"]
    dimension, continuous = run.space.dimension, run.space.continuous
    left = np.maximum(_left_for_search(arrays, run), 0)
    is_live = (gauges["verdict"] == "") & (done < (config.max_iterations or 2**26 - 1))
    replications, mixing, smoothing = np.ones(len(done), int), 0.1 / (done + 1), np.ones(len(done))
    for name, values in (
        ("replications", replications),
        ("mixing", mixing),
        ("smoothing", smoothing),
    ):
        for iteration in set(done[is_live].tolist()) if getattr(config, name) is not None else ():
            values[done == iteration] = scheduled(config, name, iteration)

    planned = 100 + 15 * dimension if continuous.any() else 20 + 10 * dimension
    wanted = (4 + 3 * math.log(dimension)) * (1 if continuous.all() else 2)
    if config.smoothing is not None:
        wanted = 2 * (dimension + 2) / (config.elite_fraction or 0.5)
    least = 2 * max(min(math.ceil(wanted / 2), config.budget // 10), 1)
    rises = config.sample_growth is not None or bool(config.min_improvement)
    is_size_set = config.sample_size is not None or rises
    size = np.where(gauges["restart"], config.sample_size or least, gauges["next_size"])
    if config.replications is None:
        fewest = size if is_size_set else np.full_like(size, least)
        replications = _replications(arrays, config, planned, fewest, is_size_set)
    if not is_size_set:
        most = max(128 if config.common_random_numbers else 512, least)
        points = np.minimum(config.budget / planned, left) / replications
        size = np.clip(points, least, most).astype(int) // 2 * 2

    affordable = left // (size + rises)
    is_live &= 4 * affordable >= replications
    if config.replications is None:
        is_live |= (done == 0) & (affordable > 0)
    replications = np.where(is_live, np.minimum(replications, affordable), 0)
    return Plan(size.astype(np.int32), replications.astype(np.int32), mixing, smoothing)


def scans(arrays: Arrays, run: Run, plan: Plan) -> bool:
    """Whether some seed scanned a plateau before the iteration of `plan`."""
    config, first_spread = run.config, run.first_spread[None]
    count, spent = arrays["gauges/scans"], arrays["last/observations"] + arrays["gauges/sunk"]
    is_due = (count < 2) & (4 * spent >= (count + 1) * config.budget)
    is_due &= (plan.replications > 0) & ~arrays["gauges/restart"]
    is_real = run.space.continuous & (first_spread[0] > 0)
    if not config.refine or is_real.sum() < 2:
        return False
    widths = arrays["last/spread"][:, is_real] / first_spread[:, is_real]
    is_loose = widths.max(axis=1) > np.maximum(3 * widths.min(axis=1), 0.1)
    spare = _left_for_search(arrays, run) - (plan.size + 1.0) * plan.replications
    allowance = np.minimum(spare, config.budget // 25).astype(np.int64)
    return bool(np.any(is_due & is_loose & ((allowance - allowance // 3) // 6 >= 16)))


def _left_for_search(arrays: Arrays, run: Run) -> np.ndarray:
    config = run.config
    total, continuous = config.budget, run.space.continuous
    is_noiseless = arrays["gauges/is_noiseless"] & ~np.isnan(arrays["gauges/log_replications"])
    wanted = np.maximum(2 * math.sqrt(total), np.where(is_noiseless, 0, total / 50))
    for_estimate = np.clip(np.minimum(total / 10, wanted), 1, 2**30).astype(int)
    kept = config.final_observations or for_estimate
    if config.refine:
        has_rivals = (arrays["last/restarts"] > 0) | arrays["gauges/restart"] | is_noiseless
        share: Any = 0.05 * (has_rivals | (arrays["last/failures"] > 0))
        if not continuous.all():
            share = 0.1 if continuous.any() else max(2 / (2 + max(len(continuous), 2)), 0.1)
        kept += np.minimum(share * total, np.where(is_noiseless, 64, 2**30)).astype(int)
        if continuous.any() and len(continuous) <= 16:
            kept += np.where(is_noiseless, 2, total // 50)
    return total - arrays["last/observations"] - arrays["gauges/sunk"] - kept


def _replications(
    arrays: Arrays, config: Config, planned: int, fewest: np.ndarray, is_size_set: bool
) -> np.ndarray:
    gauges, done = ungroup("gauges", arrays), arrays["last/iteration"]
    effort = config.budget / planned
    if is_size_set:
        most = effort / fewest
    elif config.common_random_numbers:
        most = 3 * effort / fewest
    else:
        most = effort / np.clip(4 * math.sqrt(effort), fewest, np.maximum(512, fewest))
    wanted = np.minimum(np.exp(np.nan_to_num(gauges["log_replications"])), most)
    wanted = np.maximum(2 * np.round(wanted / 2), 2)
    since = done - gauges["last_repeat"]
    is_clear = (arrays["last/reliability"] > 0.7) & (wanted == 2) & (effort < 2 * fewest)
    skips = np.where(
        gauges["is_noiseless"], since < 3 * gauges["last_repeat"], is_clear & (since < 2)
    )
    skips = np.where(done < 2, effort < fewest, skips)
    floor = np.where(done > 20 * planned, effort // np.where(is_size_set, fewest, 512), 0)
    floor = np.maximum(floor, gauges["is_flaky"] * np.minimum(8, effort // fewest))
    return np.minimum(np.maximum(np.where(skips, 1, wanted), floor), 2**30).astype(np.int64)
