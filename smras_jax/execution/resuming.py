"""From the named arrays of a file back to a session: see `snapshots`."""

import time
from typing import Any, TypeVar

import jax
import numpy as np

from smras_jax.execution import handover, open_rounds, programs
from smras_jax.execution.handover import Ends, Events, Legacy
from smras_jax.execution.session import Session
from smras_jax.execution.smras import Asked, Smras
from smras_jax.execution.snapshots import name_of, of_the_rules
from smras_jax.execution.solver import Check, Progress
from smras_jax.execution.surrogates import Role, Surrogates
from smras_jax.execution.units import Units
from smras_jax.randomness.streams import Purpose, purpose_of
from smras_jax.results.history import completed, last_entries
from smras_jax.results.result import Outcome
from smras_jax.search import Proposal
from smras_jax.selection import closing, race
from smras_jax.selection.closing import Closing, Stage
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import MOST_BATCHES, Request
from smras_jax.solvers.evidence.samples import Evidence
from smras_jax.solvers.smras import plateau, rounds
from smras_jax.solvers.smras.planning import Plan
from smras_jax.solvers.smras.state import Run, Start
from smras_jax.solvers.surrogate import solver
from smras_jax.solvers.surrogate.rows import Rows
from smras_jax.storage import descriptions
from smras_jax.storage.archive import Arrays, ungroup, unragged
from smras_jax.support.arrays import either

T = TypeVar("T")


def restore(session: Session, header: dict[str, Any], arrays: Arrays) -> None:
    """Into a new session of the same run."""
    context, stored = session.context, ungroup("outcome", arrays)
    session.stored_history = completed(
        ungroup("history", arrays), session.setup.rules.criteria.limits
    )
    session.halt = Stop(header["halt"])
    session.started = time.perf_counter() - header["seconds"]
    session.outcome = Outcome(*descriptions.rebuild_outcome(stored)) if stored else None

    state = descriptions.rebuild_state(ungroup("state", arrays), context.first.state.theta)
    untrusted = {"start/observations": np.zeros_like(arrays["start/point"][:, 0])}
    start, progress = _read(Start, "start", untrusted | arrays), _read(Progress, "progress", arrays)
    searches = state, start, progress, last_entries(session.stored_history, progress.iteration)
    roles, first = arrays.get("progress/role"), None
    if roles is not None:
        each, rounds_out = tuple(map(_surrogate, unragged(arrays))), ungroup("open", arrays)
        first = Surrogates.of(context, each, roles, *searches, open_rounds.from_arrays(rounds_out))
    for index, own in enumerate(session.split(_closing(session, arrays))):
        session.groups[index] = session.groups[index]._replace(
            surrogates=first, closing=own, logs=()
        )
    if roles is not None and np.all(roles == Role.SEARCHES):
        return

    units, seen = _read(Units, "units", arrays), _read(Evidence, "evidence", arrays)
    ends, events = _read(Ends, "ends", arrays), _read(Events, "events", arrays)
    runs = _runs(session, Legacy(*searches, units, seen, ends, events), arrays)
    for index, (own, own_units) in enumerate(session.split((runs, units))):
        group, placed = session.groups[index], session.placed(own, index)
        second = Smras(context, group.device, placed, rounds.glance_at(own), own_units)
        session.groups[index] = group._replace(smras=second)


def _read(kind: Any, folder: str, arrays: Arrays) -> Any:
    return kind(*(arrays.get(f"{folder}/{name}") for name in kind._fields))


def _filled(blank: T, folder: str, arrays: Arrays) -> T:
    def stored(path: tuple, like: Any) -> Any:
        part = arrays.get(name_of(folder, path), like)
        return part.astype(like.dtype) if part.shape == like.shape else like

    return jax.tree.map_with_path(stored, blank)


def _runs(session: Session, legacy: Legacy, arrays: Arrays) -> Run:
    def for_all(part: np.ndarray) -> np.ndarray:
        return np.broadcast_to(part[0], (len(legacy.start.point), *part.shape[1:]))

    blank, columns = jax.device_get(session.context.blank_runs()[0]), session.stored_history
    runs = handover.runs_from(jax.tree.map(for_all, blank), legacy)
    if runs.scan is not None:
        spent_share = legacy.progress.spent / session.setup.config.budget
        runs = runs._replace(scan=plateau.past(runs.scan, spent_share))
    if "scratch/run/trail/stretches" not in arrays and columns["iteration"].size:
        is_current = columns["restarts"] == legacy.ends.searches[:, None]
        steps = {name: columns[name] for name in ("sample_size", "replications", "mean", "spread")}
        path = programs.trails(
            runs.trail, runs.watch, steps, is_current & (columns["iteration"] > 0)
        )
        runs = runs._replace(trail=jax.device_get(path))
    remembered = _filled(of_the_rules(runs), "run", arrays)._asdict()
    return runs._replace(**{name: part for name, part in remembered.items() if part is not None})


def _surrogate(arrays: Arrays) -> solver.Surrogate:
    """Without its scratch, it is consulted again."""
    blank = solver.begin(arrays["surrogate/centre"], _read(Rows, "surrogate/rows", arrays))
    return jax.tree.map_with_path(
        lambda at, like: arrays.get(name_of("surrogate", at), like), blank
    )


def _closing(session: Session, arrays: Arrays) -> Closing:
    """Without its scratch, a race begins again among the points that were still in it."""
    points, criteria = arrays["closing/points"], session.setup.rules.criteria
    blank = closing.waiting(criteria, len(points), session.context.dtype)
    room = closing.most_finalists(criteria)
    points = points[:, np.arange(room).clip(max=points.shape[1] - 1)]
    found = _filled(blank, "closing", arrays | {"closing/points": points})
    is_lost = (found.stage == Stage.RUNNING) & ("scratch/closing/race/heats" not in arrays)
    stage = either(is_lost, Stage.WAITING.value, found.stage)
    return found._replace(stage=stage, size=found.size.clip(max=room))


def restore_round(session: Session, arrays: Arrays, check: Check) -> Request | None:
    """The round that was being answered, if there was one. The session has one group."""
    (group,), second = session.groups, session.groups[0].smras
    request = _read(Request, "request", arrays) if "request/size" in arrays else None
    if request is not None and request.replications.any() and not group.is_searching.any():
        group, purpose = group.with_closing(check), purpose_of(request.stream)
        is_test = np.isin(purpose, (Purpose.ESTIMATE, Purpose.RETEST))
        own = closing.at_test(group.closing, purpose == Purpose.RETEST)
        own = either(is_test & (request.replications > 0), own, group.closing)
        session.groups[0] = group._replace(closing=own)
        # Its values are kept one by one, so they can be batched as today's closing has them.
        batches = np.where(is_test, MOST_BATCHES, race.BATCHES)
        return request._replace(batches=batches.astype(np.int32))
    if (first := group.surrogates) and request and request.replications[first.holds].any():
        # Format 2 has one request for both solvers.
        group = group._replace(surrogates=first.with_open(request.without(~first.holds)))
        session.groups[0] = group
    if second is None or "plan/replications" not in arrays:
        return request

    plan, proposal = _read(Plan, "plan", arrays), _read(Proposal, "proposal", arrays)
    if request is None:  # format 1 leaves the points to be drawn again
        room = session.setup.rules.padded(int(second.glance.sample_size.max()))
        rules = session.context.rules(group.device, max(group.capacity, room))
        _, proposal, request = jax.device_get(programs.drawn(second.runs, rules, plan))
    asked = Asked(second.runs, *jax.device_put((plan, proposal), group.device))
    session.groups[0] = group._replace(smras=second._replace(asked=asked))
    return request


def reopened(header: dict[str, Any], arrays: Arrays, extra_budget: int) -> tuple[dict, Arrays]:
    """Searches that a limit stopped go on, and others if a larger budget pays for a better closing
    than the one that gave their answer. Only such a budget still counts that old closing.
    """
    stop, arrays, cost = arrays["progress/stop"], dict(arrays), arrays["closing/spent"]
    is_paid_for = (extra_budget > 0) & (arrays["progress/left"] + extra_budget - cost > cost)
    goes_on = np.isin(stop, [Stop.ITERATIONS, Stop.TIME, Stop.STOPPED])
    goes_on |= np.isin(stop, [Stop.BUDGET, Stop.CONVERGED, Stop.FLAT]) & is_paid_for
    is_counted = goes_on & (stop != Stop.STOPPED) & is_paid_for
    spent, failed = (is_counted * arrays[f"closing/{name}"] for name in ("spent", "failed"))
    changes = {"spent": spent, "failed": failed, "left": np.int64(extra_budget) - spent}
    for name, change in changes.items():
        arrays[f"progress/{name}"] = arrays[f"progress/{name}"] + change
    for name in ("stage", "size", "spent", "failed"):
        arrays[f"closing/{name}"] = arrays[f"closing/{name}"] * ~goes_on
    arrays["progress/stop"] = stop * ~goes_on
    if goes_on.any():
        arrays = {name: part for name, part in arrays.items() if not name.startswith("outcome/")}
    return header | {"halt": 0}, arrays
