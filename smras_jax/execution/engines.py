"""Choose how a problem's rounds are run."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.problem import Problem
from smras_jax.execution import cautions, chunks, footprint
from smras_jax.execution.preparing import Setup, require_concrete
from smras_jax.execution.python_round import PythonRound
from smras_jax.execution.session import Session
from smras_jax.execution.witnesses import OfCalls, OfProgram, Witness
from smras_jax.results.result import Result
from smras_jax.simulation import host, sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.job import SOURCE
from smras_jax.simulation.shared_rows import SharedRows
from smras_jax.simulation.worker import Observations
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.solvers.smras.rules import load_of
from smras_jax.storage.journal import Journal
from smras_jax.support import platforms

# Operations of one seed's round, some milliseconds, from which waking the host for each round costs
# less than leaving cores or devices idle.
HEAVY_ROUND = 2**29

# Moves the session on for a while, but no seed past the given iteration.
Engine = Callable[[int], None]


class Watchers(NamedTuple):
    """What surrounds a Python simulator's calls."""

    journal: Journal | None
    show: Callable[[Session, int], None]  # also gets how many calls of the round are done
    outside: Callable[[Callable], Callable]  # gives the calls the user's own JAX settings


def open_session(
    setup: Setup,
    problem: Problem,
    executor: Any,
    devices: Sequence[Any],
    start: Result | None,
    watchers: Watchers,
) -> tuple[Session, Engine, Witness]:
    seeds, home = len(setup.seeds), sharding.home_device(devices)
    if setup.on_host:
        calls = host.PythonCalls(problem, executor, setup.scenarios and setup.scenarios.args)
        session = Session(setup, seeds, [home], start)
        cautions.for_python(session, problem.constraints)
        points = cautions.probes(session) if problem.constraints else np.zeros(0)
        witness = OfCalls(problem, watchers.outside(calls.perform), points)
        engine = functools.partial(_in_python, session, problem, calls, watchers, witness)
        return session, engine, witness

    host.refuse_executor(executor)
    simulator = Simulator.traced(problem, setup.config.confidence, setup.scenarios)
    require_concrete((simulator.inputs, simulator.constraint_inputs))
    outputs.require_same(setup.shapes or simulator.shapes, simulator.shapes, SOURCE)
    setup = setup.with_shapes(simulator.shapes)
    load = load_of(setup.config, setup.rules, seeds)
    work = load.observations * simulator.operations
    has_idle_workers = platforms.current().uses_threads or seeds < len(devices)
    is_heavy = work >= HEAVY_ROUND and has_idle_workers
    # A surrogate needs the host after every round.
    if setup.has_surrogate or (is_heavy and footprint.fit_together(setup.rules, seeds)):
        session = Session(setup, seeds, [home], start)
        rows = SharedRows(simulator, load, session.groups[0].capacity, devices)
        cautions.for_jax(session, simulator)
        engine = functools.partial(_with_shared_rows, session, simulator, rows)
        return session, engine, OfProgram(simulator)
    size = footprint.group_size(setup.rules, simulator, load, devices)
    simulator = simulator.tiled_for(load._replace(seeds=size))
    # Another host's groups are only copies here.
    here = [device if device.process_index == home.process_index else home for device in devices]
    session = Session(setup, size, here, start, chunks.parked_groups(-(-seeds // size), devices))
    cautions.for_jax(session, simulator)
    return session, chunks.Chunks(session, simulator, work, devices).advance, OfProgram(simulator)


def _in_python(
    session: Session,
    problem: Problem,
    calls: host.PythonCalls,
    watchers: Watchers,
    witness: OfCalls,
    until: int,
) -> None:
    if (pending := PythonRound.next(session, until, problem.constraints)) is not None:
        while (sheet := pending.open_sheet()) is not None:
            seen = _observed(session, calls, watchers, sheet[0])
            pending.enter(seen, SOURCE)
            if watchers.journal is not None:
                witness.note(sheet[0], seen, session.setup.scenarios is not None)
        session.ignores_rng = calls.used_rng is False
        pending.finish({seed: str(error) for seed, error in calls.errors.items()})


def _observed(
    session: Session, calls: host.PythonCalls, watchers: Watchers, sheet: Worksheet
) -> Observations:
    (journal, show, outside), done = watchers, 0
    digest = "" if journal is None else sheet.digest()

    def on_task(begin: int, task: Observations) -> None:
        nonlocal done
        done += len(task.rows)
        if journal is not None:
            journal.add(digest, begin, task)
        show(session, done)

    return outside(calls)(sheet, None if journal is None else journal.known(digest), on_task)


def _with_shared_rows(session: Session, simulator: Simulator, rows: SharedRows, until: int) -> None:
    check = functools.partial(chunks.violations, simulator)
    session.groups[0], request = session.groups[0].ask(until, session.halt, check)
    if request is not None:
        session.groups[0] = session.groups[0].tell(request, jax.device_get(rows(request)), check)
