"""Python's float64 scores in JAX's floats, as (score - level) / unit.

They can have an offset or a scale that float32 would lose. The pure steps only compare scores, so
the host takes both out, and converts what a run remembers whenever they change.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.results.history import Row
from smras_jax.selection.shortlist import Findings
from smras_jax.simulation.request import Summary
from smras_jax.solvers.entry import SCORES
from smras_jax.solvers.evidence import samples
from smras_jax.solvers.smras import noise
from smras_jax.solvers.smras.rules import Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.support.arrays import broadcasting


class Units(NamedTuple):
    """Of each seed."""

    level: np.ndarray
    unit: np.ndarray

    @classmethod
    def plain(cls, seeds: int) -> Self:
        return cls(np.zeros(seeds), np.ones(seeds))

    @broadcasting
    def widened(self, row: Row) -> Row:
        """In the user's units. Its last axis of scores is that of the seeds."""
        return row | {name: self.level + self.unit * row[name] for name in SCORES}

    def narrowed(self, row: Row) -> Row:
        return row | {name: self.of_scores(row[name]) for name in SCORES}

    @broadcasting
    def of_scores(self, users: np.ndarray) -> np.ndarray:
        """With a leading axis of seeds."""
        scores = ((users.T - self.level) / self.unit).T
        return np.where(np.isfinite(users), narrow(scores), users)

    @broadcasting
    def of_findings(self, found: Findings) -> Findings:
        """In the user's units, and in float64."""
        found = jax.tree.map(
            lambda part: np.array(part, float if part.dtype.kind == "f" else None), found
        )
        found.events.size[:, 0] *= self.unit
        if found.ground is not None:
            found.ground.gradients[:, 0] *= self.unit[:, None]
        return found._replace(finest=found.finest * self.unit, unseen=found.unseen * self.unit)


class Change(NamedTuple):
    """For each seed: a score in the new units is `factor * old + shift`."""

    factor: Any
    shift: Any


@broadcasting
def narrowed(
    summary: Summary, units: Units, rules: Rules, is_iteration: np.ndarray
) -> tuple[Summary, Units, Change]:
    """A round's summary in JAX's floats, the units after it, and how they have changed."""
    cells = np.where(summary.means != 0, summary.means, np.nan)
    level = _median(cells, 0)
    gaps = np.abs(cells - level[:, None])
    gaps = np.where(gaps > 0, np.minimum(gaps, np.finfo(float).max), np.nan)
    usual = _median(gaps, np.where(level != 0, np.abs(level), units.unit))

    # The paper's weights and thresholds are in the objective's own units.
    is_free = is_iteration & rules.settings.weighs_by_rank & (not rules.settings.threshold_rises)
    new = Units(np.where(is_free, level, units.level), np.where(is_free, usual, units.unit))
    change = Change(narrow(units.unit / new.unit), narrow((units.level - new.level) / new.unit))
    # A scan adds up its heats, so they share a unit. Its best points need the most digits.
    level = np.where(is_iteration, new.level, np.nan_to_num(np.fmax.reduce(cells, axis=1)))
    means, worst = (
        narrow(((own.T - level) / new.unit).T) for own in (summary.means, summary.worst)
    )

    violations, own = summary.violations, summary.readings
    if violations is not None:
        tiny = np.finfo(jnp.result_type(float)).tiny
        violations = narrow(np.where(violations > 0, np.maximum(violations, tiny), 0))
    readings = own and own._replace(
        margins=_narrow_if_finite(own.margins),
        outputs=_narrow_if_finite(own.outputs),
        quantiles=None,
    )
    return (
        summary._replace(means=means, worst=worst, violations=violations, readings=readings),
        new,
        change,
    )


def converted(run: Run, change: Change, rules: Rules) -> Run:
    """The scores that one seed remembers, in the new units."""
    largest = jnp.finfo(run.restarts.scores.dtype).max / 4

    def convert(scores: Any, shift: Any) -> Any:
        moved = jnp.clip(scores * change.factor, -largest, largest) + shift
        return jnp.where(jnp.isfinite(scores), moved, scores)

    # Under common random numbers a sample's level is luck, and would only crowd out its digits.
    # But the best of all samples is chosen across them.
    shift = 0 if rules.common and rules.answer != "all_samples" else change.shift
    learnt = run.multipliers
    return run._replace(
        evidence=run.evidence.at[:, samples.SCORES].set(
            convert(run.evidence[:, samples.SCORES], shift)
        ),
        restarts=run.restarts._replace(scores=convert(run.restarts.scores, change.shift)),
        noise=noise.rescaled(run.noise, change.factor, change.shift),
        multipliers=learnt and learnt._replace(values=learnt.values * change.factor),
    )


def _median(values: np.ndarray, otherwise: Any) -> np.ndarray:
    """Of each row's numbers that are not NaN. It is one of them, so equal scores stay exact."""
    counts = np.sum(~np.isnan(values), axis=1)
    middle = np.sort(values, axis=1)[np.arange(len(values)), counts // 2]
    return np.where(counts > 0, middle, otherwise)


def _narrow_if_finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values), values, narrow(values)).astype(jnp.result_type(float))


def narrow(values: np.ndarray) -> np.ndarray:
    finfo = np.finfo(jnp.result_type(float))
    return np.clip(values, finfo.min / 2, finfo.max / 2).astype(finfo.dtype)
