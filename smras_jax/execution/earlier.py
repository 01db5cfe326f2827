"""Where a run begins: at its space's start, a given point or result, or earlier observations."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.definition.functions import Reading
from smras_jax.definition.goal import Term, Terms, terms_of
from smras_jax.execution.preparing import First, Setup
from smras_jax.results.result import Result
from smras_jax.search import State
from smras_jax.simulation import worker
from smras_jax.solvers.smras.state import Start
from smras_jax.solvers.surrogate.pacing import MOST_ROWS
from smras_jax.solvers.surrogate.rows import Rows

# The first distribution lies halfway between theta_0 and the fit to this share of the best points.
ELITE_SHARE, SMOOTHING = 1 / 4, 0.5


class Earlier(NamedTuple):
    """Each distinct point once, the best first."""

    points: np.ndarray
    values: np.ndarray  # (outputs, points): the mean loss and margins; NaN where all failed
    counts: np.ndarray


def with_earlier(setup: Setup, pairs: Any) -> Setup:
    """With a user's pairs of x and one observation, if there are any. They show the outputs."""
    if pairs is None:
        return setup
    listed: list = list(pairs) if isinstance(pairs, Iterable) else [None]
    if not all(isinstance(own, tuple | list) and len(own) == 2 for own in listed):
        raise TypeError("earlier holds no pairs of x and a value. Pass zip(xs, values), say.")
    if not listed:
        return setup
    points = np.array([_encoded(setup, x, index) for index, (x, _) in enumerate(listed)])
    shapes, table = worker.as_observations([own for _, own in listed], len(listed), "earlier has")
    if shapes is None:
        raise ValueError("earlier has no finite value. Pass at least one, or leave it out.")
    points, home = np.unique(points, axis=0, return_inverse=True)
    values = _losses(terms_of(setup.goal, shapes), table, setup.maximize)
    counts = np.array([np.bincount(home.ravel(), np.isfinite(own)) for own in values])
    sums = [np.bincount(home.ravel(), np.where(np.isfinite(own), own, 0)) for own in values]
    values = np.where(counts > 0, np.array(sums) / counts.clip(1), np.nan)
    is_outside = np.any(~np.isclose(setup.space.snap(points), points, atol=0), axis=1)
    order = np.lexsort((values[0], values[1:].clip(0).sum(axis=0), is_outside, counts[0] == 0))
    found = Earlier(points[order], values[:, order], counts[-1].clip(1).astype(np.int32)[order])
    return setup._replace(earlier=found).with_shapes(shapes)


def beginning(setup: Setup, first: First, given: Any) -> tuple[State, Start]:
    """Of each seed, in NumPy. A `given` result or point overrules earlier observations."""
    space, seeds = setup.space, len(setup.seeds)
    behind: Any = int(given is not None)
    theta, point, is_given = first.state.theta, first.mode, space._has_start
    if setup.earlier is not None:
        theta, point, is_given = _first_theta(setup.earlier, setup), setup.earlier.points[0], True
    if isinstance(given, Result):
        theta, point, is_given = _last_theta(setup, first, given), given._outcome.points, True
        behind = given._outcome.observations
    elif given is not None:
        point, is_given = _encoded_start(setup, given).astype(first.mode.dtype), True
        theta = jax.device_get(space._about(jnp.asarray(point), jnp.ones(len(point))))

    def for_each(part: Any, like: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.asarray(part, like.dtype), (seeds, *like.shape))

    state = first.state._replace(theta=theta, smoothed=theta, seed=setup.seeds)
    like = Start(first.mode, np.True_, first.mode[0])
    return jax.tree.map(
        for_each, (state, Start(space.snap(point), is_given, behind)), (first.state, like)
    )


def _encoded_start(setup: Setup, x: Any) -> np.ndarray:
    try:
        return setup.space.encode(x)
    except ValueError as error:
        raise ValueError(f"start is neither a result nor a point of the space: {error}") from None


def _last_theta(setup: Setup, first: First, start: Result) -> Any:
    theta, count, earlier = start._state.smoothed, len(setup.seeds), len(start._outcome.points)
    shapes = jax.tree.map(lambda leaf: leaf.shape[1:], theta)
    if (
        shapes != jax.tree.map(np.shape, first.state.theta)
        or start._space.labels != setup.space.labels
    ):
        raise ValueError("start comes from a different space. Use one with the same variables.")
    if earlier not in (1, count):
        raise ValueError(
            f"start holds {earlier} seeds but key holds {count}. Match them, or pass start[0]."
        )
    return theta


def _first_theta(earlier: Earlier, setup: Setup) -> Any:
    space, usable = setup.space, int(np.isfinite(earlier.values[0]).sum())
    elite = jnp.asarray(space.snap(earlier.points[: max(int(ELITE_SHARE * usable), 1)]), float)
    fitted = space.fit(space.initial(), elite, jnp.full(len(elite), 1 / len(elite), float))
    return jax.device_get(space.smooth(fitted, space.initial(), jnp.asarray(SMOOTHING, float)))


def first_rows(setup: Setup) -> Rows:
    """Of a surrogate. If some points must be left out, the best are kept, and every so many of the
    others.
    """
    terms = setup.rules.terms
    # A single observation misjudges a `Function`, which would mislead the fit.
    if setup.earlier is None or (
        terms and any(own.mixes for own in (terms.objective, *terms.limits))
    ):
        return Rows.none(setup.space.dimension)
    points, values, counts = setup.earlier
    room, kept = max(MOST_ROWS - setup.config.budget, MOST_ROWS // 2), np.arange(len(points))
    if len(points) > room:
        others = np.linspace(room // 2, len(points) - 1, room - room // 2).round().astype(int)
        kept = np.append(kept[: room // 2], others)
    streams = -1 - np.arange(len(points))
    return Rows(points, values.T, values.T + np.nan, counts, 0 * counts, streams).where(kept)


def _encoded(setup: Setup, x: Any, index: int) -> np.ndarray:
    try:
        return setup.space._encode_anywhere(x)
    except ValueError as error:
        raise ValueError(f"In earlier[{index}]: {error}") from None


def _losses(terms: Terms | None, table: np.ndarray, maximize: bool) -> np.ndarray:
    """Of single observations, so a quantile or a CVaR is judged by the observation itself."""
    if terms is None:
        return table.T * (-1 if maximize else 1)
    with np.errstate(all="ignore"):
        table = terms.with_infinities(terms.as_observed(table), axis=1)
        rows, first = [_as_means(terms.objective, table, None)], 0
        for term in terms.limits:
            bounds = terms.bounds[first : first + term.size, None]
            rows.append(_as_means(term, table, bounds))
            first += len(bounds)
    values = np.vstack(rows)
    return np.where(np.isfinite(values[1:]).all(axis=0), values, np.nan)


def _as_means(term: Term, table: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    """A ratio is made linear about its bound, where the sign of its mean is then right."""
    if term.mixes:  # each observation stands for the means
        assert isinstance(term.formula, Reading)
        read = [table[:, list(columns)].T for columns in term.columns]
        values = term.sign * term.formula.expanded(read, read).value
        return values if bounds is None else values - bounds
    above, *below = (table[:, list(columns)].T for columns in term.columns)
    above = term.sign * above
    if not below:
        return above if bounds is None else above - bounds
    if bounds is None:
        return above / below[0]
    usual = np.mean(below[0], axis=1, keepdims=True, where=np.isfinite(below[0]))
    return (above - bounds * below[0]) / usual
