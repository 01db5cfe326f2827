"""Take a batch of searches to their end: with a bar, a callback, a checkpoint and a time limit."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smras_jax.api.bar import Bar
from smras_jax.definition.config import Config
from smras_jax.definition.problem import Problem
from smras_jax.execution import engines, preparing
from smras_jax.execution.checkpoints import Keeper
from smras_jax.execution.earlier import with_earlier
from smras_jax.execution.python_engine import Watchers
from smras_jax.execution.scopes import Scope
from smras_jax.execution.session import Session
from smras_jax.execution.smras import NO_LIMIT
from smras_jax.results import display
from smras_jax.results.history import as_history
from smras_jax.results.result import Result
from smras_jax.selection.stops import Stop
from smras_jax.simulation import sharding
from smras_jax.simulation.scenarios import Scenarios
from smras_jax.storage import descriptions
from smras_jax.support import checks
from smras_jax.support.errors import Interrupted, SimulationError


class Options(NamedTuple):
    """The keywords of `run`."""

    progress: bool | None
    callback: Callable | None
    checkpoint: Any
    executor: Any
    devices: Sequence[Any] | None
    start: Any
    earlier: Any = None


def drive(
    key: Any, problem: Problem, config: Config, options: Options, scenarios: Scenarios | None = None
) -> Result:
    if options.callback is not None:
        checks.function("callback", options.callback, "entry -> True to stop")
    devices = sharding.chosen_devices(options.devices, is_python=problem._backend != "jax")
    keeper = Keeper(options.checkpoint, devices)
    with keeper.holding():
        return _driven(key, problem, config, options._replace(devices=devices), scenarios, keeper)


def _driven(
    key: Any,
    problem: Problem,
    config: Config,
    options: Options,
    scenarios: Scenarios | None,
    keeper: Keeper,
) -> Result:
    devices = options.devices or ()
    config = descriptions.as_begun(config, keeper.saved("config"))
    if problem._backend == "jax":
        scope = Scope(devices)
    else:
        scope = Scope.for_python(devices, problem.space, keeper.saved("precision"))
        problem = dataclasses.replace(problem, constraints=scope.outside(problem.constraints))
    with scope.inside():
        setup = preparing.prepare_problem(key, problem, config, keeper.had_surrogate)
        setup = with_earlier(setup, options.earlier)
        setup, bar = setup._replace(scenarios=scenarios), Bar(options.progress, config.budget)
        watchers = Watchers(keeper.journal, functools.partial(_show, bar), scope.outside)
        session, engine, witness = engines.open_session(
            setup, problem, options.executor, devices, options.start, watchers
        )
        keeper.open(session, problem, witness)
        try:
            _to_the_end(session, engine, scope.outside(options.callback), keeper, bar, devices)
        except KeyboardInterrupt as cause:
            cause.with_traceback(None)  # where it struck is of no use, and would bury the answer
            raise _with_result(Interrupted("Ctrl-C"), session, keeper) from cause
        except SimulationError as error:
            _with_result(error, session, keeper)
            raise
        except Exception as cause:
            if not session.iterations.any():
                raise
            failure = SimulationError(f"The run failed: {cause!r}")
            raise _with_result(failure, session, keeper) from cause
        finally:
            engine.close()
            bar.close()
        return session.result()


def _to_the_end(
    session: Session,
    engine: engines.Engine,
    callback: Callable | None,
    keeper: Keeper,
    bar: Bar,
    devices: Sequence[Any],
) -> None:
    # With a callback, the seeds wait for each other after every iteration.
    until = NO_LIMIT
    if callback is not None:
        until = int(session.iterations[session.is_searching].min(initial=NO_LIMIT - 1)) + 1
    while not session.is_done:
        engine.advance(until)
        if not session.is_done:
            keeper.save_if_cheap(session)
        _show(bar, session, 0)
        if callback is not None and _have_all_reached(session, until):
            until += 1
            if sharding.on_any_host(devices, _asks_to_stop(callback, session)):
                session.halt = session.halt or Stop.STOPPED
        if session.setup.config.max_seconds and sharding.on_any_host(devices, session.is_late):
            session.halt = session.halt or Stop.TIME
    keeper.save(session)


def _have_all_reached(session: Session, iteration: int) -> bool:
    done = session.iterations
    return done.max() >= iteration and not np.any(session.is_searching & (done < iteration))


def _show(bar: Bar, session: Session, pending: int) -> None:
    if bar.is_on:
        spent = session.spent
        bar.show(
            session.seconds, int(spent.sum() + pending) // len(spent), session.iterations.max()
        )


def _asks_to_stop(callback: Callable, session: Session) -> bool:
    setup = session.setup
    entry = as_history(session.latest(), setup.space, setup.maximize, session.shapes)
    verdict = callback(entry if setup.is_batch else entry._take(0))
    # Only a boolean counts: a callback that logs may well return a number by accident.
    is_flag = isinstance(verdict, bool) or getattr(verdict, "dtype", None) == np.bool_
    return bool(is_flag and np.all(verdict))


def _with_result(error: Any, session: Session, keeper: Keeper) -> BaseException:
    keeper.save(session, is_between_rounds=False)
    error.result = session.result()
    first = error.result[0] if session.setup.is_batch else error.result
    whose = "The first seed's best" if session.setup.is_batch else "The best"
    error.add_note(f"{whose} x so far is {display.show(first.x, digits=8)}.")
    error.add_note("The result so far is this exception's `result`: sys.last_value.result, say.")
    return error
