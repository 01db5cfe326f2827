"""The whole search, in one call."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

from smras_jax.api.driving import Options, drive
from smras_jax.definition.config import Config
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.results.history import History
from smras_jax.results.result import Result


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
    start: Any = None,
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
        start: a point to search about; or an earlier result, whose last distribution this search
            begins with. The answer must do better than it in a race.
        earlier: observations that were made before, as pairs of `x` and what `simulate` returned.
            The search begins near the best, and a surrogate is fitted to them. They cost nothing.

    Raises:
        SimulationError: if the simulator, a worker or the callback fails.
        Interrupted: on Ctrl-C. Both have the result so far as `result`.
    """
    require_problem(problem)
    options = Options(progress, callback, checkpoint, executor, devices, start, earlier)
    return drive(key, problem, config, options)
