"""The value of any point, and the difference between two."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from smras_jax.definition.problem import Problem, require_problem
from smras_jax.execution.measuring import Observer, as_estimate, output_table
from smras_jax.execution.preparing import host_seeds
from smras_jax.execution.scopes import scoped
from smras_jax.results.estimate import Estimate, as_rounded, for_user, of_outputs
from smras_jax.simulation.request import MOST_BATCHES
from smras_jax.support import checks


def evaluate(
    key: Any,
    problem: Problem,
    x: Any,
    observations: int = 1000,
    *,
    executor: Executor | None = None,
) -> Estimate:
    """The objective at `x` from so many `observations`, its 95% interval, and the `outputs`.

    The random numbers are not those of a run with the same key. With a batch of keys, `x` is one
    point or one for each key, and each field has a leading axis.

    >>> import jax, smras_jax as sm
    >>> problem = sm.Problem(lambda key, x: x + jax.random.normal(key), sm.Real(0.0))
    >>> low, high = sm.evaluate(0, problem, 2.0, observations=10_000).interval
    >>> print(f"{low:.1f} to {high:.1f}")
    2.0 to 2.0
    """
    return _estimate(key, problem, {"x": x}, observations, executor)


def compare(
    key: Any,
    problem: Problem,
    x: Any,
    other: Any,
    observations: int = 1000,
    *,
    executor: Executor | None = None,
) -> Estimate:
    """The objective at `x` minus that at `other`, from `observations` at each.

    Both see the same random numbers, so the interval is paired, and often far narrower than either
    point's own. If it excludes zero, the difference is more than noise.
    """
    return _estimate(key, problem, {"x": x, "other": other}, observations, executor)


@scoped
def _estimate(key: Any, problem: Problem, xs: dict, observations: int, executor: Any) -> Estimate:
    require_problem(problem)
    count = checks.observations(observations)
    seeds, is_batch = host_seeds(key)
    points = np.stack([_encoded(problem, x, len(seeds), is_batch) for x in xs.values()], axis=1)
    observer = Observer(problem, seeds, count, executor)
    if observer.terms is not None:
        observer.terms.require_enough(count, "observations is")
    summary = observer.observe(points)
    for index, name in enumerate(xs):
        if summary.violations is not None and np.any(summary.violations[:, index] > 0):
            raise ValueError(f"{name} breaks the problem's constraints. Pass a point they allow.")
    counts, terms = np.full(len(seeds), count), observer.terms
    parts = as_estimate(summary, counts, len(xs), terms, problem.maximize)
    if problem._backend == "jax":
        level = np.abs(np.median(summary.means[:, : min(count, MOST_BATCHES)], axis=1))
        parts = parts._replace(interval=as_rounded(parts.value, parts.interval, level)[0])
    estimate = Estimate(*(for_user(part, is_batch) for part in parts))
    if terms is not None:
        table = output_table(summary.readings, counts, len(xs))
        estimate.outputs = of_outputs(table, terms.shapes, is_batch)
    return estimate


def _encoded(problem: Problem, x: Any, seeds: int, is_batch: bool) -> np.ndarray:
    try:
        return np.tile(problem.space.encode(x), (seeds, 1))
    except ValueError:
        readings = list(_one_for_each(x, seeds)) if is_batch else []
        if not readings:
            raise
    for each in readings[:-1]:
        with contextlib.suppress(ValueError):
            return np.array(list(map(problem.space.encode, each)))
    return np.array(list(map(problem.space.encode, readings[-1])))


def _one_for_each(x: Any, seeds: int) -> Iterator[list]:
    """Read as arrays with a leading axis of seeds, and as lists with an item for each."""
    for is_leaf in (None, lambda part: isinstance(part, list | tuple)):
        leaves, structure = jax.tree.flatten(x, is_leaf)
        is_stacked = [isinstance(own, list | tuple) or np.ndim(own) > 0 for own in leaves]
        columns = list(zip(leaves, is_stacked, strict=True))
        if {len(own) for own, has_axis in columns if has_axis} == {seeds}:
            rows = (
                [own[i] if has_axis else own for own, has_axis in columns] for i in range(seeds)
            )
            yield [jax.tree.unflatten(structure, row) for row in rows]
