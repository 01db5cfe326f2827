"""Fit a simulator to observed data, by the method of simulated moments."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.api.sweeps import sweep
from smras_jax.definition import outputs
from smras_jax.definition.config import Config
from smras_jax.definition.functions import Function
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.execution.preparing import host_seeds
from smras_jax.execution.scopes import scoped
from smras_jax.randomness.streams import Purpose, label
from smras_jax.results.calibration import Calibration, Data
from smras_jax.results.result import Result
from smras_jax.selection import moments
from smras_jax.selection.moments import Fit
from smras_jax.simulation import worker
from smras_jax.simulation.singles import Order, Singles
from smras_jax.support import checks, errors

# Of the budget: a sample that gives the weights, and a search, both twice; and then the steps, of
# which the last shows whether the fit has settled. Up to so many come before it.
WEIGHING_SHARE, SEARCH_SHARE, EARLY_SHARE, LAST_SHARE, EARLY_STEPS = 0.05, 0.25, 0.15, 0.25, 2
# With so many observations, the simulation adds a thousandth to the fit's variance.
MOST_IN_A_STEP = 2000
# The streams of `evaluate` and `select` come before these.
FIRST_STREAM = 2
NONE_FINITE = "No observation at the start was finite. Start where the simulator works."

DISTANCE = Function(lambda means: jnp.sum(means["gaps"] ** 2), "distance from the data")


def calibrate(
    key: Any,
    problem: Problem,
    observed: Mapping[str, Any],
    config: Config,
    *,
    weights: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Calibration:
    """Find the x whose expected outputs come nearest to those that were `observed`.

    One observation of the simulator stands for one data set, so simulate as many days or customers
    as the data have, and return the same summaries of them.

    Args:
        key: as for `run`. With a batch, `observed` may have a leading axis of data sets.
        problem: its simulator returns a dict, and its space holds the unknowns.
        observed: a number or a vector for each of some outputs.
        config: its budget is for everything.
        weights: of each output's squared gap. Unset, they are the inverse of the outputs' simulated
            covariance, which gives the smallest errors.
        progress, executor: as for `run`.

    >>> import jax, smras_jax as sm
    >>> def week(key, rate):
    ...     return {"calls": jax.random.poisson(key, 7 * rate)}
    >>> problem = sm.Problem(week, sm.Real(lower=1.0, upper=50.0))
    >>> fit = sm.calibrate(0, problem, {"calls": 140}, sm.Config(1000))
    >>> print(f"{fit.x:.0f} ± {fit.standard_errors:.0f}")
    20 ± 2
    """
    require_problem(problem)
    checks.instance("config", config, Config, "Config(budget=10_000)")
    if problem.subject_to:
        raise ValueError(
            "problem has subject_to, which a fit cannot keep. Use bounds or constraints."
        )
    (seeds, is_batch), space, given = host_seeds(key), problem.space, _numbers("observed", observed)
    points, scales = space._first_mode_and_spread()
    points = np.tile(space.snap(points), (len(seeds), 1))
    sampler, budget = _Sampler(problem, tuple(given), seeds, executor), config.budget
    least = _least_budget(budget, given, len(seeds) * is_batch, int(space._sloped.sum()))
    if not sampler.allows(points).all():
        raise ValueError("The start breaks the constraints. Give each unknown an allowed start.")
    weighing = min(int(WEIGHING_SHARE * budget), MOST_IN_A_STEP)

    samples = sampler.at(points[:, None], [weighing])[0]
    data = Data(sampler.shapes, _as_rows("observed", given, sampler.shapes, len(seeds), is_batch))
    fixed = None if weights is None else _whitener(weights, data)
    if np.isnan(samples).all():
        raise ValueError(NONE_FINITE)
    search = None
    with errors.carrying(lambda: search):
        for is_first in (True, False):
            pairs = zip(samples, data.observed, strict=True)
            each = [
                moments.rough_whitener(*own, is_first) if fixed is None else fixed for own in pairs
            ]
            share = dataclasses.replace(
                config, budget=int(SEARCH_SHARE * budget), final_observations=None
            )
            search = _searched(seeds, problem, share, data, each, search, progress, executor)
            points, sampler.spent = search._outcome.points, sampler.spent + search.observations
            samples = sampler.at(points[:, None], [weighing])[0] if is_first else samples
        assert search is not None

        fits = [moments.first(space, own.astype(float), scales) for own in points]
        early = min(budget // least, EARLY_STEPS)
        for part in [EARLY_SHARE / early] * early + [LAST_SHARE]:
            fits = _stepped(sampler, fits, data, fixed, int(part * budget))
    return Calibration(fits, data, search, sampler.spent, is_batch)


def _stepped(
    sampler: "_Sampler", fits: list[Fit], data: Data, whitener: np.ndarray | None, allowance: int
) -> list[Fit]:
    """Half of the `allowance` goes to the centres, and half to the points about them."""
    designs = np.stack([own.design for own in fits])
    sides = designs.shape[1] - 1
    counts = [allowance // 2, *[allowance // (2 * max(sides, 1))] * sides]
    samples = sampler.at(designs, [min(own, MOST_IN_A_STEP) for own in counts])

    def stepped(seed: int, may_move: bool = True) -> Fit:
        own = [each[seed] for each in samples]
        return moments.stepped(fits[seed], own, data.observed[seed], whitener, may_move)

    found = list(map(stepped, range(len(fits))))
    are_allowed = sampler.allows(np.array([own.point for own in found]))
    return [own if are_allowed[seed] else stepped(seed, False) for seed, own in enumerate(found)]


class _Sampler:
    """Single observations of the outputs that were observed, each time on fresh random numbers."""

    def __init__(
        self, problem: Problem, names: tuple[str, ...], seeds: np.ndarray, executor: Any
    ) -> None:
        def all_of_them(means: Mapping[str, Any]) -> Any:
            for name in set(names) - set(means):
                raise ValueError(
                    f"observed has {name!r}, which simulate does not return. Its named outputs "
                    f"are {list(means)}: name some of those."
                )
            return sum(jnp.sum(means[name]) for name in names)

        self._problem = dataclasses.replace(problem, objective=Function(all_of_them))
        self._names, self._seeds, self._executor = names, seeds, executor
        self._stream, self.spent = FIRST_STREAM, np.zeros(len(seeds), np.int64)
        self.shapes: outputs.Shapes = ()

    def _singles(self, points: np.ndarray) -> Singles:
        stream = label(Purpose.EVALUATE, np.array(self._stream))
        return Singles(self._problem, self._seeds, stream, points, self._executor)

    @scoped
    def allows(self, points: np.ndarray) -> np.ndarray:
        is_free = self._problem.constraints is None
        return np.ones(len(points), bool) if is_free else self._singles(points).is_allowed

    @scoped
    def at(self, points: np.ndarray, counts: list[int]) -> list[np.ndarray]:
        """For each of every seed's points: (seeds, observations, outputs). A failure is NaN."""
        seeds, each, dimension = points.shape
        singles, self._stream = self._singles(points.reshape(-1, dimension)), self._stream + 1
        place = np.tile(np.repeat(np.arange(each), counts), seeds)
        seed = np.repeat(np.arange(seeds), sum(counts))
        first = np.tile(np.concatenate(list(map(np.arange, counts))), seeds)
        order = Order(seed, seed * each + place, first, np.ones_like(seed))
        is_made = singles.is_allowed[order.point]
        means, finite = singles.observe(Order(*(own[is_made] for own in order)))
        self.spent += np.bincount(seed[is_made], minlength=seeds)
        if singles.shapes is None and not self.shapes:
            raise ValueError(NONE_FINITE)
        if singles.shapes is not None:
            self.shapes = tuple((name, dict(singles.shapes)[name]) for name in self._names)
        rows = np.full((len(seed), outputs.width(self.shapes)), np.nan)
        if singles.shapes is not None:
            places = outputs.columns(singles.shapes)
            columns = np.concatenate([places[name].ravel() for name in self._names])
            rows[is_made] = np.where(finite > 0, means, np.nan)[:, columns]
        return np.split(rows.reshape(seeds, sum(counts), -1), np.cumsum(counts)[:-1], axis=1)


def _searched(
    seeds: np.ndarray,
    problem: Problem,
    config: Config,
    data: Data,
    whiteners: list[np.ndarray],
    start: Result | None,
    progress: bool | None,
    executor: Any,
) -> Result:
    """Each seed is a scenario, with data and weights of its own."""
    gaps = functools.partial(_gaps, problem.simulate, data.shapes, problem._backend)
    own = dataclasses.replace(problem, simulate=gaps, args=None, objective=DISTANCE, maximize=False)
    each = [(problem.args, *pair) for pair in zip(data.observed, whiteners, strict=True)]
    return sweep(seeds, own, config, each, start=start, progress=progress, executor=executor)


def _gaps(
    simulate: Callable, shapes: outputs.Shapes, backend: str, key: Any, x: Any, args: tuple
) -> dict[str, Any]:
    own, observed, whitener = args
    value, xp = simulate(key, x, *[own] * (own is not None)), jnp if backend == "jax" else np
    if backend == "python batch":
        found, rows = worker.as_observations(value, len(key), "simulate returned")
    else:
        found, parts = outputs.flattened(value, "simulate returned", xp)
        rows = xp.concatenate(parts)
    if found in (None, outputs.ONE_SCALAR):  # a failure
        return {"gaps": xp.full((*rows.shape[:-1], len(observed)), np.nan)}
    places = outputs.columns(found or ())
    gaps = rows[..., np.concatenate([places[name].ravel() for name, _ in shapes])] - observed
    return {"gaps": xp.sum(whitener * gaps[..., None, :], axis=-1)}


def _numbers(name: str, given: Any) -> dict[str, np.ndarray]:
    given = given.to_dict() if hasattr(given, "iloc") and given.ndim == 1 else given
    checks.instance(name, given, Mapping, '{"mean wait": 4.2}')
    for own, value in given.items():
        checks.unlabelled(f"{name}[{own!r}]", value)
    arrays = {own: np.asarray(jax.device_get(value)) for own, value in given.items()}
    for own, array in arrays.items():
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise ValueError(
                f"{name}[{own!r}] is {given[own]!r}. Pass finite numbers, or leave it out."
            )
    if not arrays:
        raise ValueError(f"{name} is empty. Pass a number for at least one output.")
    return {own: array.astype(float) for own, array in arrays.items()}


def _as_rows(
    name: str, given: dict[str, np.ndarray], shapes: outputs.Shapes, seeds: int, is_batch: bool
) -> np.ndarray:
    for own, shape in shapes:
        if given[str(own)].shape not in (shape, *[(seeds, *shape)] * is_batch):
            raise ValueError(
                f"{name}[{own!r}] has shape {given[str(own)].shape}, and that output has {shape}. "
                "Match them."
            )
    each = (np.broadcast_to(given[str(own)], (seeds, *shape)) for own, shape in shapes)
    return np.hstack([own.reshape(seeds, -1) for own in each])


def _whitener(weights: Any, data: Data) -> np.ndarray:
    given, shapes = _numbers("weights", weights), dict(data.shapes)
    if set(given) != set(shapes) or any(np.any(own <= 0) for own in given.values()):
        raise ValueError(
            f"weights is {weights}. Pass one above zero for each of {list(shapes)}. To "
            "ignore an output, leave it out of observed."
        )
    given = {name: own if own.ndim else np.full(shapes[name], own) for name, own in given.items()}
    return np.diag(np.sqrt(_as_rows("weights", given, data.shapes, 1, False)[0]))


def _least_budget(budget: int, given: dict[str, np.ndarray], seeds: int, unknowns: int) -> int:
    """For a covariance of the outputs, and an observation on each side of each unknown.

    A smaller `budget` is refused.
    """
    width = sum(own.size // (seeds if own.shape[:1] == (seeds,) else 1) for own in given.values())
    needed = int(np.ceil(2 * max(width + moments.SPARE_OBSERVATIONS, 2 * unknowns) / EARLY_SHARE))
    if budget < needed:
        raise ValueError(
            f"budget is {budget:,}, and fitting {unknowns} unknowns to {width} numbers takes at "
            f"least {needed:,}. Raise it."
        )
    return needed
