"""From groups and their logs, in NumPy and for all seeds at once, to what a `Result` holds."""

from typing import NamedTuple

import numpy as np

from smras_jax.definition.tails import Quantile
from smras_jax.execution.groups import Group
from smras_jax.execution.measuring import as_estimate, output_table
from smras_jax.execution.preparing import Setup
from smras_jax.execution.solver import Solver
from smras_jax.results.estimate import as_rounded, widened
from smras_jax.results.history import Row
from smras_jax.results.result import BOTH, SMRAS, SURROGATE, Outcome
from smras_jax.results.status import Status
from smras_jax.selection import answers, closing, losses, neighbours
from smras_jax.selection.answers import Answer
from smras_jax.selection.closing import Stage
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import MOST_BATCHES, Readings, Summary, batch_sizes
from smras_jax.solvers.evidence import runners_up
from smras_jax.solvers.evidence.samples import Evidence
from smras_jax.support.arrays import either

STATUSES = np.array([Status[stop.name].value for stop in Stop])


class Ending(NamedTuple):
    """Of each seed. One that is not done has its favourite, and no observations of it."""

    is_done: np.ndarray
    points: np.ndarray
    answer: Answer
    observations: np.ndarray
    failures: np.ndarray
    iterations: np.ndarray
    runners_up: np.ndarray
    solver: np.ndarray


def history(columns: Row, earlier: Row, logs: list[tuple[Row, ...]]) -> Row:
    """Fill empty `columns` of (seeds, iterations, ...) with the `earlier` ones and each group's."""
    for name, part in earlier.items():
        columns[name][:, : part.shape[1]] = part
    for index, own in enumerate(logs):
        for log in own:
            turn, seed = np.nonzero(log["iteration"])
            places = index * log["iteration"].shape[1] + seed, log["iteration"][turn, seed] - 1
            for name in columns.keys() & log:
                columns[name][places] = log[name][turn, seed]
    return columns


def ending(group: Group, count: int) -> Ending:
    """Of a group whose seeds are padding from this `count` on."""
    own, progress, rules = group.closing, group.progress, group.context.setup.rules
    is_done, points = own.stage == Stage.DONE, own.points[:, 0]
    if not is_done[:count].all():
        points = either(is_done, points, group.favourites())
    others = np.zeros((len(points), 0, points.shape[1]))
    if rules.keeps_evidence and not rules.space.continuous.any():
        others = group.of_solver(lambda solver: _runners_up(solver, points, own, rules.common))
    counts = (
        progress.spent + own.spent,
        progress.failed + own.failed,
        progress.iteration.astype(np.int64),
    )
    return Ending(is_done, points, own.answer, *counts, others, _solvers(group))


def outcome(setup: Setup, ended: Ending) -> Outcome:
    terms, answer, is_done = setup.rules.terms, ended.answer, ended.is_done
    replications, readings = answer.replications * is_done, None
    if terms is not None:
        quantiles = np.broadcast_to(answer.quantile[:, None, None], (len(is_done), 1, 2, 3))
        readings = Readings(
            None, answer.outputs, answer.output_failures * is_done[:, None, None], quantiles
        )
    summary = Summary(
        answer.means, answer.failures * is_done[:, None], answer.worst, None, None, readings
    )
    estimate, event = as_estimate(summary, replications, 1, terms, setup.maximize), answer.event
    if isinstance(setup.goal.objective, Quantile):  # order statistics need no allowance
        event = event._replace(size=0 * event.size)
    interval, is_widened = widened(
        estimate.interval, answer.means, batch_sizes(replications, MOST_BATCHES), event
    )
    stop = answers.status(answer)
    stop = np.where(np.isnan(estimate.value) & (stop <= Stop.CONVERGED), Stop.FAILED, stop)
    rate = answer.unweighed_rate * (stop == Stop.UNSETTLED) * is_done
    is_rounded = np.zeros(len(stop), bool)
    if not setup.on_host:
        interval, is_rounded = as_rounded(estimate.value, interval, estimate.value)
    limits = np.dstack([answer.verdict, answer.binds])
    return Outcome(
        ended.points,
        *estimate._replace(interval=interval),
        ended.observations,
        ended.failures,
        ended.iterations,
        status=STATUSES[stop * is_done],
        gain=either(~is_done, np.nan, answer.gain),
        is_widened=is_widened & is_done,
        outputs=output_table(readings, replications, 1),
        limits=either(~is_done, np.array([-np.inf, np.nan, np.inf, 0]), limits),
        ignores_rng=is_done & False,
        runners_up=either(~is_done, np.nan, ended.runners_up),
        solver=ended.solver,
        needed=losses.needed_budget(rate, setup.config.budget, setup.space.dimension),
        is_rounded=is_rounded & is_done,
    )


def with_best_of_levels(setup: Setup, own: Outcome) -> Outcome:
    """In a trade-off, a level takes the answer of a tighter one if that is better."""
    assert setup.scenarios is not None
    if (bounds := setup.scenarios.bounds(setup.rules.terms)) is None:
        return own
    is_ok = np.array([Status(text).ok for text in own.status])
    may_borrow = is_ok | np.isin(own.status, [Status.INFEASIBLE, Status.UNSETTLED])
    lenders = neighbours.lenders(
        bounds, own.value * (-1 if setup.maximize else 1), is_ok, may_borrow
    )
    taken = Outcome(*(part[lenders] for part in own))
    slack = bounds - bounds[lenders]
    taken.limits[..., :3] -= slack[..., None]
    taken.limits[..., 3] *= slack == 0
    of_search = "observations", "failures", "iterations", "solver"
    return taken._replace(**{name: getattr(own, name) for name in of_search})


def _runners_up(
    solver: Solver, points: np.ndarray, own: closing.Closing, common: bool
) -> np.ndarray:
    each = zip(
        points, zip(*solver.evidence(), strict=True), ~own.findings.need.is_exact, strict=True
    )
    return np.stack(
        [runners_up.of(x, Evidence(*seen), common, is_noisy) for x, seen, is_noisy in each]
    )


def _solvers(group: Group) -> np.ndarray:
    if (first := group.surrogates) is None:
        return np.full(len(group.is_out), SMRAS)
    has_searched = [own.has_fit and own.rows.own.size > 0 for own in first.each]
    return np.where(first.holds, SURROGATE, np.where(has_searched, BOTH, SMRAS))
