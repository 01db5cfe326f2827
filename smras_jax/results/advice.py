"""What looks wrong with a result, and what to do about it."""

from typing import Any

import numpy as np

from smras_jax.results import tables
from smras_jax.results.history import Row
from smras_jax.results.status import Status
from smras_jax.selection.intervals import LEAST_FOR_INTERVAL
from smras_jax.spaces import Space

# A search still travels if its last so many means went this directly, and so many spreads far.
RECENT, DIRECTNESS, FAR_SPREADS = 8, 0.95, 4
# It has settled if it moved by less than this share of its first spread.
SETTLED = 0.25
# Rounding matters from this share of the range of the scores.
COARSE = 1e-3
CANNOT_WEIGH = "No budget weighs rare losses while refine or replications is set. Unset them."
BY_STATUS = {
    Status.INTERRUPTED: "The run is unfinished, so x has no value yet. Use evaluate, or resume.",
    Status.FAILED: "No observation at x was finite, or a Ratio's denominator was always zero. Mend "
    "the simulator, or start where it works.",
    Status.INFEASIBLE: "No allowed point was found, and x breaks the constraints. Check them, or "
    "start at an allowed point.",
    Status.DIVERGED: "The objective improves without end. Check `maximize`, or add bounds as "
    "lower= and upper=: the first two arguments of Real and Integer are start and scale.",
    Status.FLAT: "No point differed from any other. Check that simulate uses x, that `scale` is "
    "of the right size, and that float32 can resolve the objective.",
}


def findings(outcome: Any, columns: Row, space: Space) -> dict[str, np.ndarray]:
    """Each piece of advice, and the seeds that it applies to."""
    is_ok = np.array([Status(text).ok for text in outcome.status])
    failed = f"{outcome.failures.sum():,} of {outcome.observations.sum():,} observations"
    found = {text: outcome.status == status for status, text in BY_STATUS.items()}
    is_tested = (outcome.status == Status.INFEASIBLE) & (outcome.final_observations > 0)
    found[BY_STATUS[Status.INFEASIBLE]] &= ~is_tested
    is_broken = np.any(outcome.limits[..., 0] > 0, axis=1)
    has_settled = _has_settled(outcome, columns, space) & ~is_ok.any()
    needed = float(f"{outcome.needed.max():.2g}")
    is_coarse = outcome.is_rounded & _is_coarse(outcome, columns)
    seems_unreachable = is_tested & is_broken & has_settled
    fails_at_x = is_ok & (outcome.final_failures > 0)
    fails_under_limits = fails_at_x & bool(outcome.limits.size)
    has_too_few = is_ok & (outcome.final_observations < LEAST_FOR_INTERVAL)
    has_thin_tail = is_ok & ~has_too_few & np.isinf(outcome.interval).any(axis=1)
    ignores_rng = is_ok & outcome.ignores_rng
    return found | {
        "The search settled without meeting subject_to, and x is the nearest. Loosen the limit "
        "that it breaks, unless you know a point that meets it.": seems_unreachable,
        "No point was found that meets subject_to, and x is the nearest. Raise the budget, or "
        "start at a point that meets it.": is_tested & is_broken & ~has_settled,
        "x may meet subject_to, but the final observations could not show it. Raise the "
        "budget.": is_tested & ~is_broken,
        "The run met outcomes that are rare and large, but too seldom to weigh them, so x may "
        f"ignore them. That takes a budget of about {needed:,.0f}.": outcome.needed > 0,
        "The objective is so large beside its changes that 32 bits hide some of them. Turn on "
        "jax_enable_x64, or subtract its constant part.": is_coarse,
        "The limits were judged on the finite observations alone.": fails_under_limits,
        f"{failed} were NaN or infinite, and counted as worse than the finite ones. "
        "Return a penalty instead if you know a better one.": is_ok & (outcome.failures > 0),
        "Some observations at x itself failed, so value is pessimistic and interval "
        "wide.": fails_at_x,
        f"The budget left fewer than {LEAST_FOR_INTERVAL} observations for the value, too few for "
        "an interval. Use evaluate, or raise the budget.": has_too_few,
        "Too few of the observations for the value fell into its tail for an interval. Use "
        "evaluate, or raise final_observations.": has_thin_tail,
        "The search met outcomes that are rare and large, and the observations for the value met "
        "none, so the interval is widened to allow for them. Raise final_observations, or use "
        "evaluate.": is_ok & outcome.is_widened,
        "simulate never drew from rng. If it has randomness of its own, seed that from rng: a "
        "fixed seed optimises one lucky draw, and makes the interval meaningless.": ignores_rng,
        "The search was still travelling when it stopped. Raise the budget or start nearer, and "
        "check that the objective has an optimum.": is_ok & _is_travelling(outcome, columns, space),
    }


def about_precision(space: Space, points: np.ndarray) -> list[str]:
    """For a JAX simulator in float32, at these points."""
    if not (labels := space._unresolved(points)):
        return []
    return [
        f"32 bits cannot resolve {tables.name_of(labels[0])} at the size that it has. Turn on "
        "jax_enable_x64, or measure it from a nearer origin or in larger units."
    ]


def _is_coarse(outcome: Any, columns: Row) -> np.ndarray:
    """Whether an interval that rounding has set is wide beside all the scores that were seen."""
    scores = np.hstack([columns["threshold"], columns["best"]])
    is_used = np.isfinite(scores) & np.tile(columns["iteration"] > 0, 2)
    high, low = (np.max(own, axis=1, where=is_used, initial=-np.inf) for own in (scores, -scores))
    return np.diff(outcome.interval)[:, 0] > COARSE * (high + low)


def _has_settled(outcome: Any, columns: Row, space: Space) -> np.ndarray:
    """Whether the search converged, or spent its second half in one place."""
    if columns["mean"].shape[1] == 0:
        return np.zeros(len(outcome.points), bool)
    seeds, last = np.arange(len(outcome.points)), (outcome.iterations - 1).clip(0)
    half, end = (space.snap(columns["mean"][seeds, own]) for own in (last // 2, last))
    stands = np.all(np.abs(end - half) <= SETTLED * columns["spread"][:, 0], axis=1)
    return (stands & (outcome.iterations > RECENT)) | (columns["restarts"][seeds, last] > 0)


def _is_travelling(outcome: Any, columns: Row, space: Space) -> np.ndarray:
    """Whether the last steps all led one way, and further than the search could see."""
    if columns["mean"].shape[1] == 0:
        return np.zeros(len(outcome.points), bool)
    seeds = np.arange(len(outcome.points))[:, None]
    recent = np.maximum(outcome.iterations[:, None] + np.arange(-RECENT, 0), 0)
    means = space.snap(columns["mean"][seeds, recent])
    with np.errstate(invalid="ignore"):
        net = np.abs(means[:, -1] - means[:, 0])
        steps = np.abs(np.diff(means, axis=1))
        is_direct = (net > DIRECTNESS * steps.sum(axis=1)) & np.all(steps > 0, axis=1)
        spreads = columns["spread"][seeds, recent]
        is_far = net > FAR_SPREADS * np.minimum(spreads.mean(axis=1), 2 * spreads[:, 0])
    is_first_try = columns["restarts"][seeds[:, 0], recent[:, -1]] == 0
    return is_first_try & np.any(is_direct & is_far & space._sloped, axis=1)
