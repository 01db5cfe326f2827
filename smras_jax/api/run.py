"""The whole search, in one call."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from smras_jax import checks, counts
from smras_jax.api.bar import Bar
from smras_jax.config import Config
from smras_jax.errors import Interrupted, SimulationError
from smras_jax.execution import engines, preparing
from smras_jax.execution.checkpoints import Keeper
from smras_jax.execution.earlier import with_earlier
from smras_jax.execution.session import NO_LIMIT, Session
from smras_jax.loop.rounds import is_searching
from smras_jax.problem import Problem
from smras_jax.results.history import History, as_history
from smras_jax.results.result import Result
from smras_jax.simulation import sharding
from smras_jax.tuning.stopping import Stop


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
    earlier: Iterable[tuple[Any, Any]] | None = None,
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
        earlier: observations that were made before, as pairs of `x` and what `simulate` returned.
            The search begins near the best, and a surrogate is fitted to them. They cost nothing.

    Raises:
        SimulationError: if the simulator, a worker or the callback fails.
        Interrupted: on Ctrl-C. Both have the result so far as `result`.
    """
    checks.instance("problem", problem, Problem, "Problem(simulate, space)")
    if callback is not None:
        checks.function("callback", callback, "entry -> True to stop")
    chosen = sharding.chosen_devices(devices)
    with jax.default_device(sharding.home_device(chosen)):
        setup = with_earlier(preparing.prepare_problem(key, problem, config), earlier)
        bar = Bar(progress, config.budget)
        keeper = Keeper(checkpoint, writes=chosen[0].process_index == jax.process_index())
        watchers = engines.Watchers(keeper.journal, functools.partial(_show, bar))
        session, engine = engines.open_session(setup, problem, executor, chosen, start, watchers)
        keeper.open(session, problem)
        try:
            _drive(session, engine, callback, keeper, bar, chosen)
        except KeyboardInterrupt as cause:
            raise _with_result(Interrupted("Ctrl-C"), session, keeper) from cause
        except SimulationError as error:
            _with_result(error, session, keeper)
            raise
        except Exception as cause:
            if not session.glance.iteration.any():
                raise
            failure = SimulationError(f"The run failed: {cause!r}")
            raise _with_result(failure, session, keeper) from cause
        finally:
            bar.close()
        return session.result()


def _drive(
    session: Session,
    engine: engines.Engine,
    callback: Callable | None,
    keeper: Keeper,
    bar: Bar,
    devices: Sequence[Any],
) -> None:
    glance = session.glance
    # With a callback, the seeds wait for each other after every iteration.
    until = NO_LIMIT
    if callback is not None:
        until = int(glance.iteration[is_searching(glance)].min(initial=NO_LIMIT - 1)) + 1
    while not session.is_done:
        engine(until)
        glance = session.glance
        if not session.is_done:
            keeper.save_if_cheap(session)
        _show(bar, session, 0)
        behind = is_searching(glance) & (glance.iteration < until)
        if callback is not None and glance.iteration.max() >= until and not behind.any():
            until += 1
            if sharding.on_any_host(devices, _asks_to_stop(callback, session)):
                session.halt = session.halt or Stop.STOPPED
        if session.setup.config.max_seconds and sharding.on_any_host(devices, session.is_late):
            session.halt = session.halt or Stop.TIME
    keeper.save(session)


def _show(bar: Bar, session: Session, pending: int) -> None:
    if bar.is_on:
        glance = session.glance
        spent = (counts.to_numpy(glance.spent).sum() + pending) // len(glance.spent)
        bar.show(session.seconds, int(spent), glance.iteration.max())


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
    error.add_note("The result so far is this exception's `result`: sys.last_value.result, say.")
    return error
