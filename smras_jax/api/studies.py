"""Run several configurations on several problems, and re-evaluate their incumbents."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from smras_jax.api.run import run
from smras_jax.definition.config import Config
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.execution import measuring, preparing
from smras_jax.execution.context import Context
from smras_jax.execution.scopes import Scope, scoped
from smras_jax.results.result import Result
from smras_jax.results.study import Pair, Study
from smras_jax.simulation import sharding
from smras_jax.support import checks
from smras_jax.support.errors import Interrupted, SimulationError, carrying

# Of the budget: where each run's incumbent is valued.
FRACTIONS = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1])


@scoped
def study(
    key: Any,
    problems: Mapping[str, Problem],
    configs: Mapping[str, Config | Mapping[str, Config]],
    *,
    observations: int = 200,
    executor: Executor | None = None,
) -> Study:
    """Run every config on every problem, with the same batch of keys.

    Args:
        key: a batch of keys or integers, such as `range(20)`.
        problems: by name.
        configs: by name: a `Config`, or a dict with one for each problem.
        observations: fresh ones at each incumbent, outside the budget. A seed uses the same random
            numbers for them under every config, so comparisons are paired.
        executor: for the problems whose simulators are in Python.

    If it is cut short, the exception's `finished` holds the results of the runs that were done.

    >>> import jax, smras_jax as sm
    >>> bowl = sm.Problem(lambda key, x: x**2 + jax.random.normal(key), sm.Real(9.0, 2.0))
    >>> study = sm.study(range(4), {"bowl": bowl}, {"default": sm.Config(10_000)})
    >>> study.solvability()["default"][-1]
    np.float64(1.0)
    """
    seeds, is_batch = preparing.host_seeds(key)
    if not is_batch:
        raise ValueError("key is a single key, and a study needs several. Pass range(20), say.")
    count = checks.observations(observations)
    plans = _checked_pairs(seeds, problems, configs)
    results: dict[Pair, Result] = {}
    values: dict[Pair, np.ndarray] = {}
    gaps: dict[Pair, np.ndarray] = {}
    try:
        with carrying(lambda: None):
            for name, problem in problems.items():
                workers = None if problem._backend == "jax" else executor
                pairs = [pair for pair in plans if pair[0] == name]
                for pair in pairs:
                    results[pair] = run(seeds, problem, plans[pair], executor=workers)
                judge = _Judge(problem, seeds, count, workers)
                values |= {pair: judge.along(results[pair]) for pair in pairs}
                gaps |= judge.gaps({pair: values[pair] for pair in pairs}, results)
    except (SimulationError, Interrupted) as error:
        error.finished = results
        raise
    return Study(results, FRACTIONS.copy(), values, gaps)


def _checked_pairs(seeds: np.ndarray, problems: Any, configs: Any) -> dict[Pair, Config]:
    for label, given in (("problems", problems), ("configs", configs)):
        if not isinstance(given, Mapping) or not given:
            raise TypeError(f"{label} is {given!r}. Pass a dict that gives each of them a name.")
    plans = {}
    for name, problem in problems.items():
        require_problem(problem, f"problems[{name!r}]")
        for label, config in configs.items():
            if isinstance(config, Mapping) and name not in config:
                raise ValueError(f"configs[{label!r}] has no Config for {name!r}. Add one.")
            plans[name, label] = config[name] if isinstance(config, Mapping) else config
            with _scope_of(problem).inside():
                setup = preparing.prepare_problem(seeds, problem, plans[name, label])
                Context(setup, 1).require_budget()
    return plans


def _scope_of(problem: Problem) -> Scope:
    return Scope(sharding.chosen_devices(None, is_python=problem._backend != "jax"))


class _Judge:
    """Fresh estimates for one problem, each seed always on the same random numbers."""

    def __init__(self, problem: Problem, seeds: np.ndarray, count: int, executor: Any) -> None:
        self.problem, self.seeds, self.count = problem, seeds, count
        self.observer = measuring.Observer(problem, seeds, count, executor)
        with _scope_of(problem).inside():
            self.start = problem.space._first_mode_and_spread()[0]

    def at(self, points: np.ndarray, obeys_limits: bool = True) -> np.ndarray:
        """NaN where a limit is plainly broken, or its breach would pass for a gain."""
        points = np.broadcast_to(points, (len(self.seeds), len(self.start)))[:, None]
        summary, counts = self.observer.observe(points), np.full(len(self.seeds), self.count)
        goal = self.observer.terms, self.problem.maximize
        values = measuring.as_estimate(summary, counts, 1, *goal).value
        return np.where(obeys_limits & measuring.breaks_a_limit(summary, counts), np.nan, values)

    def along(self, result: Result) -> np.ndarray:
        """The incumbent is the centre of the distribution, and at the end the answer."""
        history, columns = result.history, [self.at(self.start)]
        means = np.insert(history.mean, 0, self.start, axis=1)
        for fraction in FRACTIONS[1:-1]:
            is_done = (history.iteration > 0) & (history.observations <= fraction * result._budget)
            values = self.at(means[np.arange(len(means)), is_done.sum(axis=1)])
            columns.append(np.where(np.isnan(values), columns[-1], values))
        return np.column_stack([*columns, self.at(result._outcome.points)])

    def gaps(self, values: dict[Pair, np.ndarray], results: dict) -> dict[Pair, np.ndarray]:
        sign = -1 if self.problem.maximize else 1
        table = sign * np.array(list(values.values()))
        # Where the start is not allowed, the first incumbent that is stands in for it.
        firsts = np.argmax(np.isfinite(table), axis=2)[..., None]
        start = np.fmax.reduce(np.take_along_axis(table, firsts, axis=2)[..., 0], axis=0)
        finals = np.nan_to_num(table[..., -1] - start, nan=np.inf, posinf=np.inf)
        config, seed = np.unravel_index(finals.argmin(), finals.shape)
        best = sign * self.at(results[list(values)[config]]._outcome.points[seed], False)
        room = np.ma.masked_invalid(start - best).mean()
        scaled = (table - best[:, None]) / room if room > 0 else 0 * table
        return dict(zip(values, scaled, strict=True))
