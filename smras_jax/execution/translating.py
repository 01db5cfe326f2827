"""Between a surrogate, which has rows of losses in float64, and the loop, which has scores."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax import objectives
from smras_jax.answer import evidence
from smras_jax.answer.incumbent import Incumbent, Role
from smras_jax.execution.groups import Group
from smras_jax.execution.units import narrow
from smras_jax.loop.handover import Margins, Report
from smras_jax.loop.state import Stage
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
                scores = _scores(group, seed, -own.values[:, 0])
                points, tags = np.hstack([own.points, own.values[:, 1:]]), evidence.EXPLORES
                sample = iteration, own.replications[0], points, scores, np.full(own.size, tags)
                slot[:, : own.size] = narrow(evidence.packed(evidence.Evidence(*sample)))
    return group._replace(runs=group.runs._replace(evidence=jax.device_put(ring, group.device)))


def as_report(group: Group, turns: dict[int, Turn], pacing: Pacing) -> Report:
    """Of all the group's seeds. It is due for those that have `turns`."""
    runs = group.runs
    margins = None
    if runs.limited is not None:
        each = [runs.limited.multipliers.level] * 4
        margins = Margins(*each, runs.limited.regression.products[:, :-1])  # type: ignore[call-arg]
    sizes = [runs.events.size] * 3
    is_due = np.isin(np.arange(len(runs.stage)), list(turns))
    like = is_due, runs.stage, runs.stop, runs.incumbent, runs.latest, runs.latest.mean, *sizes
    report, starts = jax.tree.map(np.array, (Report(*like, margins), runs.start.point))

    for seed, turn in turns.items():
        own, unit = group.surrogates[seed], group.units.unit[seed]
        rows, found, entry = own.rows, own.findings, dict(turn.entry or {})
        for name in entry.keys() & {"threshold", "best"}:
            entry[name] = _scores(group, seed, entry[name])
        entry["reliability"] = found.skill
        beats_start = pacing.rules_out(rows, starts[seed])
        iterations = rows.streams.max(initial=0) * own.has_fit
        incumbent = Incumbent(turn.role, iterations, found.answer, beats_start, 0)
        is_exact = noise.is_exact(rows, pacing.common)
        # Single observations show noise only as errors of the surrogate.
        largest = max(noise.size(rows), 0 if is_exact else found.surprise)
        fields = {"stage": turn.stage, "stop": turn.stop, "shrink": _shrink(own, turn, is_exact)}
        fields |= {"noise": largest / unit, "largest_loss": found.largest_loss / unit}
        _write(report, seed, fields | {"losses": 0 if is_exact else found.losses})
        _write(report.latest, seed, entry)
        _write(report.incumbent, seed, incumbent._asdict())
        if report.margins is not None and found.margins.size:
            gradients = np.vstack([-found.gradients[0] / unit, found.gradients[1:]])
            events = noise.events_of_margins(rows)
            known = Margins(found.margins, found.noise, events, found.binds, gradients)
            _write(report.margins, seed, known._asdict())
            _write(report.incumbent, seed, {"variances": found.variances})
    return report


def _shrink(own: Surrogate, turn: Turn, is_exact: bool) -> Any:
    """SMRAS begins as wide as the surrogate's samples, unless the optimum must be near."""
    if not own.has_fit:
        return np.nan
    is_sure = turn.role == Role.ALONE or (turn.role == Role.STANDING and is_exact)
    spread = own.findings.spread
    return spread if is_sure and np.isfinite(spread).all() else own.radius


def _scores(group: Group, seed: int, scores: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (scores - group.units.level[seed]) / group.units.unit[seed]


def _write(batch: Any, seed: int, fields: dict[str, Any]) -> None:
    for name, value in fields.items():
        column = getattr(batch, name)
        is_finite = column.dtype.kind == "f" and np.isfinite(value).all()
        column[seed] = narrow(np.asarray(value, float)) if is_finite else value
