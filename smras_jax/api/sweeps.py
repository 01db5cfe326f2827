"""One search for each of many scenarios, as a single batch."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from smras_jax.api.driving import Options, drive
from smras_jax.definition.config import Config
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.execution.preparing import host_seeds, require_concrete
from smras_jax.results.history import History
from smras_jax.results.result import Result
from smras_jax.simulation import scenarios
from smras_jax.simulation.scenarios import Scenarios
from smras_jax.support import checks, limits


def sweep(
    key: Any,
    problem: Problem,
    config: Config,
    args: Any,
    *,
    progress: bool | None = None,
    callback: Callable[[History], Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor | None = None,
    devices: Sequence[Any] | None = None,
    start: Any = None,
) -> Result:
    """`run` the problem with the `args` of each scenario. The result has an axis of scenarios.

    If a Python simulator raises an exception, only that scenario stops, with a warning.

    Args:
        key: one key, so that the scenarios share their random numbers; or one for each.
        problem: its simulator takes `args`. If its own are a dict, a scenario need name only the
            entries that differ.
        config: the same for all; the budget is that of one scenario.
        args: a pytree whose arrays have a leading axis of scenarios; a list of scenarios; or a
            pandas table, whose rows reach the simulator as dicts. The other arguments are `run`'s.

    >>> import jax, numpy as np, smras_jax as sm
    >>> def cost(key, x, args):
    ...     return np.sum((x - args["target"]) ** 2) * jax.random.exponential(key)
    >>> problem = sm.Problem(cost, sm.Real([0.0, 0.0], 5.0))
    >>> results = sm.sweep(0, problem, sm.Config(10_000), {"target": [1.0, 2.0, 3.0, 4.0]})
    >>> results.x[:, 0].round(2).tolist()
    [1.0, 2.0, 3.0, 4.0]
    """
    require_problem(problem)
    require_concrete(args)
    options = Options(progress, callback, checkpoint, executor, devices, start)
    return _swept(key, problem, config, scenarios.of_args(args, problem.args), options)


def trade_off(
    key: Any,
    problem: Problem,
    config: Config,
    levels: Iterable[Any],
    *,
    limit: int | None = None,
    progress: bool | None = None,
    callback: Callable[[History], Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor | None = None,
    devices: Sequence[Any] | None = None,
    start: Any = None,
) -> Result:
    """A `sweep` in which one limit has each of the `levels` as its bound.

    `limit` is its index in `subject_to`, which is needed if there are several. `plot.trade_off`
    draws the curve.
    """
    require_problem(problem)
    listed = list(problem.subject_to)
    if not listed:
        raise ValueError("problem has no subject_to, so there is no level to sweep. Add a limit.")
    if limit is None and len(listed) > 1:
        raise ValueError(f"limit is unset, and the problem has {listed}. Pass the index of one.")
    index = checks.whole_number("limit", limit or 0, at_least=0, at_most=len(listed) - 1)
    checks.at_most("levels", levels, limits.SEEDS, "Sweep them in parts.")
    if not isinstance(levels, Iterable) or not (levels := list(levels)):
        raise ValueError(f"levels is {levels!r}. Pass a list of at least one bound.")
    each = list(map(listed[index].at, levels))
    if len({np.shape(own.bound) for own in each}) > 1:
        raise ValueError("levels has bounds of different lengths. Give them all the same.")
    listed[index] = each[0]
    columns = {"level": np.array([own.bound for own in each])}
    swept = Scenarios([problem.args] * len(each), columns, index)
    options = Options(progress, callback, checkpoint, executor, devices, start)
    return _swept(key, dataclasses.replace(problem, subject_to=listed), config, swept, options)


def _swept(
    key: Any, problem: Problem, config: Config, swept: Scenarios, options: Options
) -> Result:
    (seeds, is_batch), count = host_seeds(key), len(swept.args)
    if is_batch and len(seeds) != count:
        raise ValueError(
            f"key holds {len(seeds):,} keys, but there are {count:,} scenarios. Pass one key, or "
            "one for each."
        )
    first = dataclasses.replace(problem, args=swept.args[0])
    return drive(np.broadcast_to(seeds, (count, 2)).copy(), first, config, options, swept)
