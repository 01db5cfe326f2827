"""Look along a coordinate that has not narrowed with the others.

On a plateau such a coordinate drifts away from the edge, since most of what lies beyond the edge
is worse. The little that is better is found by a race along all the range that it has visited.
"""

from collections.abc import Generator

import jax
import numpy as np

from smras_jax import compiling
from smras_jax.driver import budget, measuring, selection
from smras_jax.driver.pacing import Plan
from smras_jax.driver.progress import Progress, Setup
from smras_jax.search import State
from smras_jax.simulation.request import Reply, Request
from smras_jax.spaces import Space

MOST_POINTS = 64


def scan_if_due(
    setup: Setup, progress: Progress, plan: Plan
) -> Generator[Request, Reply, Progress]:
    """Once a quarter of the budget is spent, and again at a half."""
    space, last, gauges = setup.space, progress.last, progress.gauges
    is_due = (gauges.scans < 2) & (4 * progress.spent >= (gauges.scans + 1) * setup.config.budget)
    is_due &= (plan.replications > 0) & ~plan.restart
    is_real = space.continuous & (setup.origin[1] > 0)
    if not (setup.config.refine and is_due.any() and is_real.sum() > 1):
        return progress
    widths = last["spread"][:, is_real] / setup.origin[1][is_real]
    loosest = np.flatnonzero(is_real)[widths.argmax(axis=1)]
    is_loose = widths.max(axis=1) > np.maximum(3 * widths.min(axis=1), 0.1)
    spare = budget.left_for_search(setup, progress) - (plan.size + 1.0) * plan.replications
    allowance = np.minimum(spare, setup.config.budget // 25).astype(np.int64)
    for_check, allowance = allowance // 3, allowance - allowance // 3
    counts = np.minimum(allowance // selection.LEAST_EACH, MOST_POINTS)
    is_scanned = is_due & is_loose & (counts >= 16)
    progress = progress._replace(gauges=gauges._replace(scans=gauges.scans + is_due))
    if not is_scanned.any():
        return progress

    centres, widths = space.snap(last["mean"]), last["spread"].copy()
    fields = list(centres[:, None])
    for seed in np.flatnonzero(is_scanned):
        index = loosest[seed]
        values = _visited(progress, int(seed), index, counts[seed] - 1)
        step = np.median(np.diff(values))
        fields[seed] = np.tile(centres[seed], (counts[seed], 1))
        fields[seed][1:, index] = values
        fields[seed], widths[seed, index] = (
            space.snap(fields[seed]),
            np.clip(step, widths[seed, index] / 100, widths[seed, index]),
        )
    passes = yield from measuring.which_allowed(setup, fields)
    fields = [
        own[passed] if passed.any() else own[:1] for own, passed in zip(fields, passes, strict=True)
    ]
    done = last["iteration"]
    winners, race = yield from selection.race(setup, done, fields, allowance * is_scanned)
    # A needless jump is costly, so the winner must prove itself beyond doubt.
    winners = np.where(is_scanned[:, None], winners, centres)
    winners, check = yield from selection.check(setup, done, winners, centres, for_check, 2.5)
    spent, failed = race + check

    state, has_moved = progress.state, winners != centres
    if has_moved.any():
        shrink = np.divide(widths, last["spread"], np.ones_like(widths), where=has_moved)
        state = _moved(state, space, np.where(has_moved, winners - last["mean"], 0), shrink)
    gauges = progress.gauges._replace(sunk=gauges.sunk + spent)
    last = last | {"failures": last["failures"] + failed}
    return progress._replace(state=state, gauges=gauges, last=last)


def _visited(progress: Progress, seed: int, index: int, count: int) -> np.ndarray:
    """Quantiles of where a coordinate was sampled, weighing most the time before it drifted."""
    rows = [row for row in progress.rows if row["iteration"][seed]]
    means, spreads = (np.array([row[n][seed, index] for row in rows]) for n in ("mean", "spread"))
    values = means[:, None] + spreads[:, None] * np.linspace(-2.5, 2.5, 41)
    weights = np.broadcast_to(1 / np.arange(1, len(rows) + 1)[:, None], values.shape)
    shares = (np.arange(count) + 0.5) / count
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


@compiling.hasty_jit
def _moved(state: State, space: Space, shift: jax.Array, shrink: jax.Array) -> State:
    return state._replace(smoothed=jax.vmap(space._moved)(state.smoothed, shift, shrink))
