"""Choose how a problem's rounds are run."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from smras_jax.execution import chunks, steps
from smras_jax.execution.preparing import Setup
from smras_jax.execution.python_round import PythonRound
from smras_jax.execution.session import Session
from smras_jax.problem import Problem
from smras_jax.results.result import Result
from smras_jax.simulation import host, sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.shared_rows import SharedRows
from smras_jax.tuning.rules import load_of

# Operations of one seed's round, some milliseconds, from which waking the host for each round costs
# less than leaving cores or devices idle.
HEAVY_ROUND = 2**29

# Moves the session on for a while, but no seed past the given iteration.
Engine = Callable[[int], None]


def open_session(
    setup: Setup, problem: Problem, executor: Any, devices: Sequence[Any], start: Result | None
) -> tuple[Session, Engine]:
    seeds, home, platform = len(setup.seeds), sharding.home_device(devices), devices[0].platform
    if setup.on_host:
        calls, session = host.PythonCalls(problem, executor), Session(setup, seeds, [home], start)
        return session, functools.partial(_in_python, session, problem, calls)

    host.refuse_executor(executor)
    size = chunks.group_size(seeds, devices)
    simulator = Simulator.traced(problem, setup.config.confidence)
    setup = setup.with_shapes(simulator.shapes)
    load = load_of(setup.config, setup.rules, size)
    simulator = simulator.tiled_for(load, platform, 1)
    work = load.observations * simulator.operations
    if work >= HEAVY_ROUND and (platform == "cpu" or seeds < len(devices)):
        session = Session(setup, seeds, [home], start)
        rows = SharedRows(simulator, load._replace(seeds=seeds), devices)
        return session, functools.partial(_with_shared_rows, session, simulator, rows)
    # Another host's groups are only copies here.
    here = [device if device.process_index == home.process_index else home for device in devices]
    session = Session(setup, size, here, start)
    return session, chunks.Chunks(session, simulator, work, devices).advance


def _in_python(session: Session, problem: Problem, calls: host.PythonCalls, until: int) -> None:
    if (pending := PythonRound.next(session, until, problem.constraints)) is not None:
        while (sheet := pending.open_sheet()) is not None:
            pending.enter(calls(sheet[0]), "simulate returned")
        pending.finish()


def _with_shared_rows(session: Session, simulator: Simulator, rows: SharedRows, until: int) -> None:
    asked = steps.ask(session, until, functools.partial(chunks.violations, simulator))
    if asked is not None:
        steps.tell(
            session, asked, jax.device_put(rows(asked.round.request), session.groups[0].device)
        )
