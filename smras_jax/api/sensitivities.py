"""How the objective and the outputs change about a point."""

from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.execution.preparing import host_seeds
from smras_jax.execution.scopes import scoped
from smras_jax.randomness.streams import EVALUATING
from smras_jax.results import tables
from smras_jax.results.estimate import Estimate
from smras_jax.results.result import Result
from smras_jax.results.sensitivity import Sensitivity
from smras_jax.selection.intervals import mean_and_interval
from smras_jax.simulation import batches
from smras_jax.simulation.batches import Batches
from smras_jax.simulation.request import MOST_BATCHES
from smras_jax.simulation.singles import Singles
from smras_jax.simulation.worker import take
from smras_jax.spaces import Space
from smras_jax.support import checks, platforms

# On each side. More would not show in a picture.
MOST_STEPS = 100


@scoped
def sensitivity(
    key: Any,
    problem: Problem,
    x: Any,
    observations: int = 1000,
    *,
    reach: float = 0.5,
    steps: int = 3,
    executor: Executor | None = None,
) -> Sensitivity:
    """Move each variable in turn, and compare each setting with `x` on the same random numbers.

    Args:
        key: a JAX key or an integer.
        problem: what was optimised.
        x: a point, or the `Result` of one seed.
        observations: at each setting.
        reach: how far to go on each side, as a share of the variable's `scale`.
        steps: settings on each side. Whole numbers move by at least one a step, a `Choice` takes
            its other options, and where shares have a fixed total, the others make room.
        executor: spreads a Python simulator over workers.

    >>> import jax, smras_jax as sm
    >>> problem = sm.Problem(lambda key, x: x**2 + jax.random.normal(key), sm.Real(0.0, 2.0))
    >>> sm.sensitivity(0, problem, 0.0, steps=2).change.value.round(2).tolist()
    [1.0, 0.25, 0.0, 0.25, 1.0]
    """
    require_problem(problem)
    count = checks.observations(observations)
    reach = checks.number("reach", reach, above=0)
    steps = checks.whole_number("steps", steps, at_least=1, at_most=MOST_STEPS)
    seeds, is_batch = host_seeds(key)
    if is_batch or (isinstance(x, Result) and x._is_batch):
        raise ValueError("key or x is a batch, and this is of one point. Pass one, as results[0].")
    space = problem.space
    centre = space.encode(x.x if isinstance(x, Result) else x)
    with jax.default_device(platforms.host_device()):  # a Python simulator may need the GPU
        variable, setting, points = _settings(space, centre, reach, steps)
    is_centre = np.all(points == centre, axis=1)
    place = np.where(is_centre, 0, np.cumsum(~is_centre))

    singles = Singles(problem, seeds, EVALUATING, np.vstack([centre, points[~is_centre]]), executor)
    if not singles.is_allowed[0]:
        raise ValueError("x breaks the problem's constraints. Pass a point they allow.")
    if singles.terms is not None:
        singles.terms.require_enough(count, "observations is")
    allowed = np.flatnonzero(singles.is_allowed)
    sizes = batches.split(count, MOST_BATCHES, singles.terms)
    seen = Batches.of(*singles.observe(batches.order(0, allowed, 0, sizes)), sizes)
    row = np.where(singles.is_allowed, np.cumsum(singles.is_allowed) - 1, -1)[place]

    sign = -1 if problem.maximize else 1
    objective = sign * seen.statistics(singles.terms, problem.maximize)[0]
    largest = np.nan_to_num(np.abs(_changes(objective, seen.finite[:, 0], sizes, row).value))
    order = np.argsort([-largest[variable == own].max() for own in variable], kind="stable")
    variable, setting, is_centre, row = (own[order] for own in (variable, setting, is_centre, row))
    change = _changes(objective, seen.counted(singles.terms), sizes, row)
    means = np.where(seen.finite > 0, seen.means, np.nan)
    changes = {
        name: _changes(means[:, places], seen.finite[:, places], sizes, row)
        for name, places in outputs.named(singles.shapes or ()).items()
    }
    return Sensitivity(variable, setting, is_centre, change, changes, count * len(allowed))


def _settings(space: Space, centre: np.ndarray, reach: float, steps: int) -> tuple:
    """For each row: the variable's name, its setting, and the point."""
    each = reach / steps * space._first_mode_and_spread()[1]
    each = np.where(space.continuous, each, np.maximum(np.round(each), 1))
    amounts = each[:, None] * np.arange(-steps, steps + 1)
    names, settings, points = [], [], []
    for label, moved in space._along(centre, amounts).items():
        xs = space.present(moved)
        moved = moved[[_is_inside(space, take(xs, index)) for index in range(len(moved))]]
        column = space._columns(moved)[label]
        shown = np.array(list(map(repr, column)))
        # Moves that end at the same setting are one, and the centre stands for its own.
        first = np.argsort(np.any(moved != centre, axis=1), kind="stable")
        kept = np.sort(first[np.unique(shown[first], return_index=True)[1]])
        names += [tables.name_of(label)] * len(kept)
        settings += column[kept].tolist()
        points.append(moved[kept])
    return np.array(names), np.fromiter(settings, object), np.vstack(points)


def _is_inside(space: Space, x: Any) -> bool:
    try:
        space.encode(x)
    except ValueError:
        return False
    return True


def _changes(means: np.ndarray, finite: np.ndarray, sizes: np.ndarray, row: np.ndarray) -> Estimate:
    """Each point's batch means less the first point's. A `row` of -1 was not observed."""
    differences = means - means[:1]
    value, interval = mean_and_interval(differences, np.where(np.isnan(differences), 0, sizes))
    counts = np.full(value.shape, sizes.sum())
    parts = value + 0.0, interval + 0.0, counts, counts - finite.sum(axis=-1)
    blanks = np.nan, [-np.inf, np.inf], 0, 0
    return Estimate(
        *(
            np.concatenate([part, np.full_like(part[:1], blank)])[row]
            for part, blank in zip(parts, blanks, strict=True)
        )
    )
