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
from smras_jax.execution.python_engine import PythonEngine, Watchers
from smras_jax.execution.session import Session
from smras_jax.execution.witnesses import OfCalls, OfProgram, Witness
from smras_jax.simulation import host, sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.job import SOURCE
from smras_jax.simulation.shared_rows import SharedRows
from smras_jax.solvers.smras.rules import load_of
from smras_jax.support import platforms

# Operations of one seed's round, some milliseconds, from which waking the host for each round costs
# less than leaving cores or devices idle.
HEAVY_ROUND = 2**29


class Engine(NamedTuple):
    advance: Callable[[int], None]  # moves the session on for a while: see `Demand.until`
    close: Callable[[], None] = lambda: None


def open_session(
    setup: Setup,
    problem: Problem,
    executor: Any,
    devices: Sequence[Any],
    start: Any,
    watchers: Watchers,
) -> tuple[Session, Engine, Witness]:
    seeds, home = len(setup.seeds), sharding.home_device(devices)
    if setup.on_host:
        calls = host.PythonCalls(problem, executor, setup.scenarios and setup.scenarios.args)
        session = Session(setup, seeds, [home], start)
        cautions.for_python(session, problem.constraints)
        points = cautions.probes(session) if problem.constraints else np.zeros(0)
        witness = OfCalls(problem, watchers.outside(calls.perform), points)
        own = PythonEngine(session, problem, calls, watchers, witness)
        return session, Engine(own.advance, own.close), witness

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
        engine = Engine(functools.partial(_with_shared_rows, session, simulator, rows))
        return session, engine, OfProgram(simulator)
    size = footprint.group_size(setup.rules, simulator, load, devices)
    if simulator.bounds is not None:  # the levels of a trade-off close together
        size = max(size, min(seeds, platforms.current().largest_group or 0))
    simulator = simulator.tiled_for(load._replace(seeds=size))
    # Another host's groups are only copies here.
    here = [device if device.process_index == home.process_index else home for device in devices]
    session = Session(setup, size, here, start, chunks.parked_groups(-(-seeds // size), devices))
    cautions.for_jax(session, simulator)
    engine = Engine(chunks.Chunks(session, simulator, work, devices).advance)
    return session, engine, OfProgram(simulator)


def _with_shared_rows(session: Session, simulator: Simulator, rows: SharedRows, until: int) -> None:
    check = functools.partial(chunks.violations, simulator)
    group, request = session.groups[0].ask(until, session.halt, check)
    if request is not None:
        group = group.tell(request, jax.device_get(rows(request)), check)
    session.groups[0] = group
