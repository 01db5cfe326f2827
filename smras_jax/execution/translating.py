"""Between a surrogate, which has rows of losses in float64, and the loop, which has scores."""

import operator
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax import objectives
from smras_jax.answer import evidence
from smras_jax.answer.incumbent import Role
from smras_jax.execution.groups import Group
from smras_jax.execution.units import narrow
from smras_jax.loop.handover import Margins, Report
from smras_jax.loop.state import Run, Stage
from smras_jax.search.state import STEPS
from smras_jax.simulation.request import HALVES, Request, Summary, batch_sizes
from smras_jax.surrogate import noise
from smras_jax.surrogate.pacing import Pacing
from smras_jax.surrogate.rows import Rows
from smras_jax.surrogate.solver import Surrogate
from smras_jax.tuning.stopping import Stop


class Turn(NamedTuple):
    """What becomes of a surrogate's seed."""

    stage: Stage = Stage.ELSEWHERE
    role: Role = Role.ALONE
    stop: Stop = Stop.INTERRUPTED
    entry: dict[str, Any] | None = None  # fields of an `Entry`, after an iteration


class _Units(NamedTuple):
    """One seed's."""

    level: float
    unit: float

    @classmethod
    def of(cls, group: Group, seed: int) -> Self:
        return cls(group.units.level[seed], group.units.unit[seed])

    def score(self, users: Any) -> Any:
        with np.errstate(over="ignore"):
            return (users - self.level) / self.unit


def as_iteration(request: Request, summary: Summary, iteration: int) -> tuple[Rows, Turn]:
    """Of one seed's round."""
    size, replications = int(request.size), request.replications
    summary = summary._replace(means=summary.means.astype(float))
    sizes = batch_sizes(replications, HALVES)

    def by_halves(cells: np.ndarray) -> np.ndarray:
        return cells[..., : HALVES * size].reshape(*cells.shape[:-1], size, HALVES)

    with np.errstate(all="ignore"):
        scores, failures = objectives.batch_means(summary, replications, size, HALVES)
        finite = sizes - by_halves(summary.failures)
        halves, weights = -scores[None], (sizes * (failures < replications)[:, None])[None]
        entry = {"iteration": iteration, "sample_size": size, "replications": replications}
        if summary.readings is not None:
            margins, outputs, failed = map(by_halves, summary.readings[:3])
            halves = np.vstack([halves, margins])
            weights = np.vstack([weights, np.broadcast_to(finite, margins.shape)])
            entry["outputs"] = _mean(outputs, sizes - failed, (1, 2))
        gaps = np.where(finite.all(axis=1), halves[..., 0] - halves[..., 1], np.nan)
        tables = _mean(halves, weights, 2).T, gaps.T * (replications / HALVES)
    counts = np.full(size, replications), failures, np.full(size, iteration)
    rows = Rows(request.points[:size].astype(float), *tables, *np.array(counts, np.int64))

    scores = np.sort(-rows.values[rows.has_value, 0])
    middle, best = scores[[len(scores) // 2, -1]] if len(scores) else (-np.inf, -np.inf)
    entry |= {"threshold": middle, "best": best, "effective_size": len(scores)}
    entry["step"] = STEPS.index("3a" if len(scores) else "none")
    has_overflowed = summary.is_huge and failures.any()
    return rows, Turn(stop=Stop.DIVERGED if has_overflowed else Stop.INTERRUPTED, entry=entry)


def _mean(values: np.ndarray, weights: np.ndarray, axis: Any) -> np.ndarray:
    shares = weights / weights.sum(axis, keepdims=True)
    return np.sum(shares * np.where(weights > 0, values, 0), axis)


def with_units(group: Group, turns: dict[int, Turn]) -> Group:
    """Scores are measured from the best row, in the surrogate's own unit: see `units`."""
    level, unit = group.units.level.copy(), group.units.unit.copy()
    for seed, turn in turns.items():
        if turn.entry and len((own := group.surrogates[seed]).units):
            level[seed], unit[seed] = -np.nanmin(own.rows.values[:, 0]), own.units[0]
    return group._replace(units=group.units._replace(level=level, unit=unit))


def with_evidence(group: Group, seeds: Iterable[int]) -> Group:
    """The rows of those seeds, as samples too wide for any model but the surrogate."""
    if not seeds:
        return group
    ring = np.array(group.runs.evidence)
    for seed in seeds:
        rows, (slots, _, kept) = group.surrogates[seed].rows, ring[seed].shape
        for iteration in np.unique(rows.own.streams):
            own = rows.where((rows.streams == iteration) & rows.has_value)
            own = own.where(np.argsort(own.values[:, 0])[:kept])
            slot = ring[seed, (iteration - 1) % slots]
            slot[evidence.SCORES] = -np.inf
            if own.size:
                scores = _Units.of(group, seed).score(-own.values[:, 0])
                points, tags = np.hstack([own.points, own.values[:, 1:]]), evidence.EXPLORES
                sample = iteration, own.replications[0], points, scores, np.full(own.size, tags)
                slot[:, : own.size] = narrow(evidence.packed(evidence.Evidence(*sample)))
    return group._replace(runs=group.runs._replace(evidence=jax.device_put(ring, group.device)))


def as_report(group: Group, turns: dict[int, Turn], pacing: Pacing) -> Report:
    """Of all the group's seeds. It is due for those that have `turns`."""
    like, starts = jax.device_get((_blank_report(group.runs), group.runs.start.point))
    reports = [jax.tree.map(operator.itemgetter(seed), like) for seed in range(len(starts))]
    for seed, turn in turns.items():
        own, units = group.surrogates[seed], _Units.of(group, seed)
        report = _report(reports[seed], own, turn, units, pacing.common)
        incumbent = report.incumbent._replace(beats_start=pacing.rules_out(own.rows, starts[seed]))
        reports[seed] = report._replace(incumbent=incumbent)
    return jax.tree.map(_stacked, like, *reports)


def _blank_report(runs: Run) -> Report:
    """Of the right shapes, and due for no seed."""
    assert runs.incumbent is not None
    margins, size, is_due = None, runs.events.size, np.zeros(len(runs.stage), bool)
    if runs.limited is not None:
        level, products = runs.limited.multipliers.level, runs.limited.regression.products
        margins = Margins(level, level, level, level, np.asarray(products)[:, :-1])
    state = runs.stage, runs.stop, runs.incumbent, runs.latest
    return Report(is_due, *state, runs.latest.spread, size, size, size, margins)


def _report(blank: Report, own: Surrogate, turn: Turn, units: _Units, common: bool) -> Report:
    rows, found, is_exact = own.rows, own.findings, noise.is_exact(own.rows, common)
    iterations = rows.streams.max(initial=0) * own.has_fit
    incumbent = blank.incumbent._replace(role=turn.role, iterations=iterations, point=found.answer)
    latest, margins = blank.latest._replace(reliability=found.skill), blank.margins
    if turn.entry is not None:
        scores = {name: units.score(turn.entry[name]) for name in ("threshold", "best")}
        latest = latest._replace(**turn.entry | scores)
    if found.margins.size:
        gradients = np.vstack([-found.gradients[0] / units.unit, found.gradients[1:]])
        events = noise.events_of_margins(rows)
        margins = Margins(found.margins, found.noise, events, found.binds, gradients)
        incumbent = incumbent._replace(variances=found.variances)
    return Report(
        True,
        turn.stage,
        turn.stop,
        incumbent,
        latest,
        shrink=np.broadcast_to(_shrink(own, turn, is_exact), own.centre.shape),
        # Single observations show noise only as errors of the surrogate.
        noise=max(noise.size(rows), 0 if is_exact else found.surprise) / units.unit,
        largest_loss=found.largest_loss / units.unit,
        losses=0 if is_exact else found.losses,
        margins=margins,
    )


def _shrink(own: Surrogate, turn: Turn, is_exact: bool) -> Any:
    """SMRAS begins as wide as the surrogate's samples, unless the optimum must be near."""
    if not own.has_fit:
        return np.nan
    is_sure = turn.role == Role.ALONE or (turn.role == Role.STANDING and is_exact)
    spread = own.findings.spread
    return spread if is_sure and np.isfinite(spread).all() else own.radius


def _stacked(like: np.ndarray, *parts: Any) -> np.ndarray:
    stacked = np.array(parts)
    if like.dtype.kind == "f":
        stacked = np.where(np.isfinite(stacked), narrow(stacked.astype(float)), stacked)
    return stacked.astype(like.dtype)
