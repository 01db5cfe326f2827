"""Python's float64 scores in JAX's floats, as (score - level) / unit.

They can have an offset or a scale that float32 would lose. The pure steps only compare scores, so
the host takes both out, and converts what a run remembers whenever they change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer import evidence
from smras_jax.loop import limiting
from smras_jax.loop.state import Run, Stage
from smras_jax.simulation.request import Readings, Summary
from smras_jax.storage.snapshots import Units
from smras_jax.tuning.rules import Rules


class Change(NamedTuple):
    """For each seed: a score in the new units is `factor * old + shift`."""

    factor: Any
    shift: Any


def narrowed(
    summary: Summary, units: Units, rules: Rules, runs: Run, is_iteration: np.ndarray
) -> tuple[Summary, Units, Change]:
    """A round's summary in JAX's floats, the units after it, and how they have changed."""
    cells = np.where(summary.means != 0, summary.means, np.nan)
    level = _median(cells, 0)
    with np.errstate(over="ignore"):
        gaps = np.abs(cells - level[:, None])
    gaps = np.where(gaps > 0, np.minimum(gaps, np.finfo(float).max), np.nan)
    usual = _median(gaps, np.where(level != 0, np.abs(level), units.unit))

    # The paper's weights and thresholds are in the objective's own units.
    is_free = is_iteration & rules.settings.weighs_by_rank & (not rules.settings.threshold_rises)
    is_estimate = np.asarray(runs.stage) == Stage.ESTIMATE
    if runs.limited is not None:
        is_estimate = np.asarray(runs.is_at(Stage.SCREEN) & runs.limited.screen.is_testing)
    new = Units(
        np.where(is_free, level, units.level),
        np.where(is_free, usual, units.unit),
        np.where(is_estimate, level, units.final_level),
        np.where(is_estimate, np.fmax(np.fmax.reduce(gaps, axis=1), usual), units.final_unit),
    )
    # A contest adds up its heats, so they share a unit. Its best points need the most digits.
    highest = np.nan_to_num(np.fmax.reduce(cells, axis=1))
    level = np.select([is_iteration, is_estimate], [new.level, new.final_level], highest)
    unit = np.where(is_estimate, new.final_unit, new.unit)

    violations = summary.violations
    if violations is not None:
        tiny = np.finfo(jnp.result_type(float)).tiny
        violations = narrow(np.where(violations > 0, np.maximum(violations, tiny), 0))
    with np.errstate(over="ignore"):
        means = narrow((summary.means - level[:, None]) / unit[:, None])
        worst = narrow((summary.worst - level) / unit)
        change = Change(narrow(units.unit / new.unit), narrow((units.level - new.level) / new.unit))
    readings = summary.readings
    if readings is not None:
        assert units.final_outputs is not None
        levels = readings.outputs[..., 0] * is_estimate[:, None]
        new = new._replace(
            final_outputs=np.where(is_estimate[:, None], levels, units.final_outputs)
        )
        quantiles = readings.quantiles.copy()
        quantiles[:, 0] = (quantiles[:, 0] - level[:, None, None]) / unit[:, None, None]
        readings = Readings(
            narrow(readings.margins),
            narrow(readings.outputs - levels[..., None]),
            readings.failures,
            np.where(np.isinf(quantiles), quantiles, narrow(quantiles)).astype(means.dtype),
        )
    in_units = summary._replace(means=means, worst=worst, violations=violations, readings=readings)
    return in_units, new, change


def converted(runs: Run, change: Change, rules: Rules) -> Run:
    """The scores that a batch remembers, in the new units."""
    largest = jnp.finfo(runs.restarts.scores.dtype).max / 4

    def convert(scores: Any, shift: Any) -> Any:
        each = (slice(None), *[None] * (scores.ndim - 1))
        moved = jnp.clip(scores * change.factor[each], -largest, largest) + shift[each]
        return jnp.where(jnp.isfinite(scores), moved, scores)

    no_shift = jnp.zeros_like(change.shift)
    # Under common random numbers a sample's level is luck, and would only crowd out its digits.
    # But the best of all samples is chosen across them.
    shift = no_shift if rules.common and rules.answer != "all_samples" else change.shift
    scores = convert(runs.evidence[:, :, evidence.SCORES], shift)
    if runs.limited is not None:
        runs = runs._replace(limited=jax.vmap(limiting.rescaled)(runs.limited, change.factor))
    if runs.shared is not None:
        log_variance = runs.shared.log_variance + 2 * jnp.log(change.factor)
        runs = runs._replace(shared=runs.shared._replace(log_variance=log_variance))
    return runs._replace(
        evidence=runs.evidence.at[:, :, evidence.SCORES].set(scores),
        restarts=runs.restarts._replace(scores=convert(runs.restarts.scores, change.shift)),
        scaling=runs.scaling._replace(mean_noise=runs.scaling.mean_noise + jnp.log(change.factor)),
        events=runs.events._replace(
            widths=convert(runs.events.widths, no_shift),
            size=convert(runs.events.size, no_shift),
            lone=convert(runs.events.lone, no_shift),
        ),
    )


def _median(values: np.ndarray, otherwise: Any) -> np.ndarray:
    """Of each row's numbers that are not NaN. It is one of them, so equal scores stay exact."""
    counts = np.sum(~np.isnan(values), axis=1)
    middle = np.sort(values, axis=1)[np.arange(len(values)), counts // 2]
    return np.where(counts > 0, middle, otherwise)


def narrow(values: np.ndarray) -> np.ndarray:
    finfo = np.finfo(jnp.result_type(float))
    return np.clip(values, finfo.min / 2, finfo.max / 2).astype(finfo.dtype)
