"""When a seed has converged, and when it is lost."""

import numpy as np

from smras_jax.driver.progress import Gauges, Progress, Setup
from smras_jax.results.history import Row
from smras_jax.results.status import Status

MOST_RESTARTS = 24
# After this many blind iterations the scale has been tried e^10 times wider and narrower.
MOST_BLIND = 40
# In first standard deviations.
FARTHEST = 1e12


def judge(setup: Setup, progress: Progress, gauges: Gauges, row: Row, fields: Row) -> Gauges:
    """Decide, after an iteration, which seeds start again and which stop for good."""
    config, space, last = setup.config, setup.space, progress.last
    finfo = np.finfo(fields["spread"].dtype)
    origin, first_spread = setup.origin
    spread, is_blind = row["spread"], fields["blind"] > 0

    saw_order = (gauges.saw_order & ~gauges.restart) | (~is_blind & np.isfinite(row["best"]))
    is_unmoved = np.all(space.snap(row["mean"]) == space.snap(last["mean"]), axis=1)
    unchanged = np.where(is_unmoved & ~gauges.restart, gauges.unchanged + 1, 0)
    resolution = 8 * finfo.eps * np.abs(row["mean"]) + finfo.eps**1.5 * first_spread
    real = space.continuous if space.continuous.any() else np.ones(space.dimension, bool)
    has_collapsed = np.all((spread <= resolution)[:, real], axis=1)
    # With no noise to blame, ties and a mode that stays put mean that there is no more to learn.
    is_narrow = np.all((spread <= first_spread / 2)[:, real], axis=1)
    is_stuck = (is_blind & is_narrow) | (unchanged > 20 + 2 * space.dimension)
    is_exact = np.isfinite(row["best"]) & (row["reliability"] > 0.99)
    has_converged = saw_order & (has_collapsed | (is_exact & is_stuck))
    if config.tolerance is not None:
        has_converged |= np.all(spread <= config.tolerance * first_spread, axis=1)
    may_restart = config.refine and config.tolerance is None
    restart = has_converged & may_restart & (row["restarts"] < MOST_RESTARTS)

    reach = np.maximum(np.abs(row["mean"] - origin), spread)
    has_fled = np.any(~(reach <= FARTHEST * first_spread) & (first_spread > 0), axis=1)
    largest = np.finfo(np.float64).max if setup.on_host else finfo.max
    overflows = (row["best"] > largest / 16) & (row["failures"] > last["failures"])
    # Points that break the constraints are free, so the budget alone would never end such a run.
    unpaid = np.where(fields["charged"] == 0, gauges.unpaid + 1, 0)
    is_lost = (fields["blind"] >= MOST_BLIND) | (unpaid >= 200 + 20 * space.dimension)
    verdict = np.zeros_like(gauges.verdict)
    verdict[is_lost] = Status.FLAT
    verdict[(has_converged & ~restart) | (is_lost & saw_order)] = Status.CONVERGED
    verdict[has_fled | overflows] = Status.DIVERGED
    return gauges._replace(
        saw_order=saw_order, unchanged=unchanged, unpaid=unpaid, restart=restart, verdict=verdict
    )
