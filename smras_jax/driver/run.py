"""The whole search, in one call."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from smras_jax import checks
from smras_jax.config import Config
from smras_jax.driver import budget, closing, preparing
from smras_jax.driver.bar import Bar
from smras_jax.driver.checkpoints import Keeper
from smras_jax.driver.session import Session
from smras_jax.errors import Interrupted, SimulationError
from smras_jax.problem import Problem
from smras_jax.results.history import History, as_history
from smras_jax.results.result import Result
from smras_jax.results.status import Status
from smras_jax.search.settings import least_sample_size
from smras_jax.simulation import sharding
from smras_jax.simulation.backends import backend_for
from smras_jax.simulation.request import Backend, Load, blank_reply


def run(
    key: Any,
    problem: Problem,
    config: Config,
    *,
    progress: bool | None = None,
    callback: Callable[[History], Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor | None = None,
    devices: Sequence[Any] | None = None,
    start: Result | None = None,
) -> Result:
    """Search for the best x within the budget.

    Args:
        key: a JAX key or an integer; or a 1-D batch of either, to run many seeds at once.
        problem: what to optimise.
        config: the budget, and any parameters that should not tune themselves.
        progress: whether to show a bar. Unset, a long run shows one in a terminal or notebook.
        callback: gets the `History` entry of each iteration. If it returns True the search stops,
            and the answer is chosen and valued as usual.
        checkpoint: a file to save to as the run goes, and to resume from if it exists.
        executor: spreads a Python simulator over workers. Results do not depend on it.
        devices: JAX devices to spread a JAX simulator over. Unset, all local accelerators.
        start: an earlier result, whose last distribution this search begins with.

    Raises:
        SimulationError: if the simulator, a worker or the callback fails.
        Interrupted: on Ctrl-C. Both have the result so far as `result`.
    """
    checks.instance("problem", problem, Problem, "Problem(simulate, space)")
    if callback is not None:
        checks.function("callback", callback, "entry -> True to stop")
    chosen = sharding.chosen_devices(devices)
    with jax.default_device(sharding.home_device(chosen)):
        setup = preparing.prepare_problem(key, problem, config)
        bar = Bar(progress, config.budget)
        keeper = Keeper(checkpoint, writes=chosen[0].process_index == jax.process_index())
        # A growing M spends most of the budget in its last few iterations.
        rounds = 8 if callable(config.replications) else budget.planned_iterations(setup)
        effort = max(config.budget // rounds, config.sample_size or 1)
        points = config.sample_size or least_sample_size(config, problem.space)
        load = Load(len(setup.seeds), effort, config.common_random_numbers, points)
        backend = backend_for(problem, load, executor, chosen)
        session = keeper.open(setup, preparing.first_progress(setup, start), problem)
        try:
            _drive(session, backend, callback, keeper, bar, chosen)
        except KeyboardInterrupt as cause:
            raise _with_result(Interrupted("Ctrl-C"), session, keeper) from cause
        except SimulationError as error:
            _with_result(error, session, keeper)
            raise
        except Exception as cause:
            if not session.progress.rows:
                raise
            failure = SimulationError(f"The run failed: {cause!r}")
            raise _with_result(failure, session, keeper) from cause
        finally:
            bar.close()
    assert session.result is not None
    return session.result


def _drive(
    session: Session,
    backend: Backend,
    callback: Callable | None,
    keeper: Keeper,
    bar: Bar,
    devices: Sequence[Any],
) -> None:
    setup = session.setup
    if backend.is_compiling and not session.progress.rows:
        _rehearse(Session(setup, session.progress))
    while session.result is None:
        if not session.answer(backend(session.request())):
            continue
        progress = session.progress
        keeper.save_if_cheap(session)
        bar.show(session.seconds, int(progress.spent.mean()), len(progress.rows))
        if callback is not None:
            entry = as_history(progress.last, setup.space, setup.maximize)
            verdict = callback(entry if setup.is_batch else entry._take(0))
            # Only a boolean counts: a callback that logs may well return a number by accident.
            is_flag = isinstance(verdict, bool) or getattr(verdict, "dtype", None) == np.bool_
            if sharding.on_any_host(devices, bool(is_flag and np.all(verdict))):
                session.halted = Status.STOPPED
        if setup.config.max_seconds and sharding.on_any_host(devices, session.is_late):
            session.halted = session.halted or Status.TIME
    keeper.save(session)
    bar.show(session.seconds, int(np.mean(session.result.observations)), len(session.progress.rows))


def _rehearse(copy: Session) -> None:
    """Compile the search meanwhile, by one iteration on blank observations."""
    while not copy.answer(blank_reply(copy.request(), copy.setup.is_constrained)):
        pass


def _with_result(error: Any, session: Session, keeper: Keeper) -> BaseException:
    keeper.save(session)
    error.result = session.result or closing.so_far(session.setup, session.progress)
    error.add_note("The result so far is this exception's `result`: sys.last_value.result, say.")
    return error
