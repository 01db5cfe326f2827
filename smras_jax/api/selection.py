"""The best of a list of designs, with a guarantee."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from smras_jax.definition.goal import CONFIDENCE
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.execution.preparing import host_seeds
from smras_jax.execution.scopes import scoped
from smras_jax.execution.selecting import Race
from smras_jax.randomness.streams import SELECTING
from smras_jax.results.result import Result
from smras_jax.results.selection import Designs, Guarantee, Selection, Standings
from smras_jax.selection.intervals import LEAST_FOR_INTERVAL
from smras_jax.simulation import batches
from smras_jax.simulation.singles import Order, Singles
from smras_jax.support import checks, errors, limits
from smras_jax.support.counts import ROUNDING

# A guarantee has looked for an event this rare, and may miss it with half of its risk.
RAREST = 1 / 100
# The fewest observations of a design before any is dropped; for a quantile or a CVaR, in its tail.
FIRST_STAGE = 20


@scoped
def select(
    key: Any,
    problem: Problem,
    candidates: Any,
    *,
    tolerance: float,
    confidence: float = CONFIDENCE,
    budget: int,
    first_stage: int | None = None,
    executor: Executor | None = None,
) -> Selection:
    """Choose a design that is, with this `confidence`, within `tolerance` of the best.

    The designs share their random numbers, and each is dropped once another is shown to be good
    enough. Under `subject_to`, the choice is also shown to meet the limits.

    Args:
        key: a JAX key or an integer; or a 1-D batch of either, for that many selections.
        problem: what to optimise.
        candidates: a list of points; a dict of them by name; or the `Result` of several seeds.
        tolerance: a difference in the objective that does not matter to you.
        confidence: the chance that the choice is within it.
        budget: the most calls of `simulate` for one seed. If it ends first, the result says so.
        first_stage: observations of each design before any is dropped. Unset, they are enough to
            meet an event of one in a hundred: 368 at the usual confidence. Set fewer only if you
            know that the noise has no rare events, and more if a rarer one matters.
        executor: spreads a Python simulator over workers.

    >>> import jax, smras_jax as sm
    >>> def cost(key, x):
    ...     return (x - 3) ** 2 + x * jax.random.normal(key)
    >>> problem = sm.Problem(cost, sm.Real(0.0))
    >>> designs = {"small": 1.0, "medium": 3.0, "large": 4.0}
    >>> choice = sm.select(0, problem, designs, tolerance=0.1, budget=10_000)
    >>> choice.best, choice.guaranteed
    ('medium', True)
    """
    require_problem(problem)
    (seeds, is_batch), designs = host_seeds(key), _designs(problem, candidates)
    count, tail = len(designs.points), min(own.tail for own in problem._goal.statistics)
    tolerance = checks.number("tolerance", tolerance, above=0)
    confidence = checks.number("confidence", confidence, at_least=0.5, below=1)
    budget = checks.whole_number("budget", budget, at_least=count, at_most=limits.BUDGET)
    firsts, needed = np.unique(designs.points, axis=0, return_index=True)[1], 0
    if first_stage is None:
        first_stage = least = math.ceil(FIRST_STAGE / tail - ROUNDING)
        if len(firsts) > 1 or problem.subject_to:
            first_stage = max(math.ceil(math.log((1 - confidence) / 2, 1 - RAREST)), least)
        if count * first_stage > budget and first_stage > least:
            # No guarantee is possible, so half of the budget is left to make a good choice.
            needed, first_stage = count * first_stage, max(budget // (2 * count), least)
    first_stage = checks.whole_number(
        "first_stage", first_stage, at_least=LEAST_FOR_INTERVAL, at_most=limits.REPLICATIONS
    )
    guarantee = Guarantee(tolerance, confidence, budget, first_stage, needed)
    singles = Singles(problem, seeds, SELECTING, designs.points, executor)
    if not singles.is_allowed.all():
        label = designs.labels.tolist()[singles.is_allowed.argmin()]
        raise ValueError(f"candidates[{label!r}] breaks the problem's constraints. Leave it out.")
    is_repeat = ~np.isin(np.arange(count), firsts)
    races = [Race(is_repeat, guarantee, problem.maximize) for _ in seeds]

    def so_far() -> Selection | None:
        if not all(race.done for race in races):
            return None
        found = zip(*(race.standings(singles.terms) for race in races), strict=True)
        return Selection(Standings(*map(np.stack, found)), designs, guarantee, is_batch)

    with errors.carrying(so_far):
        while _one_stage(races, singles):
            pass
    return so_far()  # type: ignore[return-value]


def _one_stage(races: list[Race], singles: Singles) -> bool:
    """Of all the seeds together. False if none had a stage to make."""
    wishes = ((seed, race, race.next_sizes(singles.terms)) for seed, race in enumerate(races))
    stages = [(seed, race, sizes) for seed, race, sizes in wishes if sizes is not None]
    if not stages:
        return False
    orders = [batches.order(seed, race.left, race.done, sizes) for seed, race, sizes in stages]
    observed = singles.observe(Order(*map(np.concatenate, zip(*orders, strict=True))))
    ends = np.cumsum([len(order.size) for order in orders])[:-1]
    parts = zip(stages, *(np.split(part, ends) for part in observed), strict=True)
    for (_, race, sizes), means, finite in parts:
        race.update(batches.Batches.of(means, finite, sizes), singles.terms)
    return True


def _designs(problem: Problem, candidates: Any) -> Designs:
    if isinstance(candidates, Result):
        usable = {seed: own.x for seed, own in enumerate(candidates) if own.ok}
        if not usable:
            raise ValueError("candidates holds no seed that is ok. Read its advice.")
        candidates = usable
    elif hasattr(candidates, "iterrows"):  # a pandas table, with a design in each row
        rows = (row for _, row in candidates.astype(object).iterrows())
        candidates = dict(zip(candidates.index, (row.infer_objects() for row in rows), strict=True))
    elif hasattr(candidates, "to_dict"):  # a Series
        candidates = candidates.to_dict()
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise TypeError(f"candidates is {candidates!r}. Pass a list or a dict of points.")
    named = dict(candidates) if isinstance(candidates, Mapping) else dict(enumerate(candidates))
    if not named:
        raise ValueError("candidates is empty. Pass at least one point.")
    points = []
    for label, x in named.items():
        try:
            points.append(problem.space.encode(x))
        except ValueError as error:
            raise ValueError(f"In candidates[{label!r}]: {error}") from None
    labels = np.fromiter(named, int if all(type(label) is int for label in named) else object)
    return Designs(labels, np.array(points), problem.space, problem.maximize)
