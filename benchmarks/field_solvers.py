"""The solvers of the field benchmark. Each gives one answer for each seed.

All get the model's start, scales and bounds, and common random numbers within a generation. The
outside peers search with the whole budget, since they estimate no value afterwards, and answer
with their distribution's mean, which is what CMA-ES recommends under noise.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from field_models.model import Model

import smras_jax as sm

Setting = tuple[int, int]  # the points of a generation, and the replications of each
ROWS, COLUMNS = 32, 8  # the keys, and the points for each, in one call of a peer's simulator


def _settings(model: Model, budget: int, plans: list[tuple[int, float]]) -> list[Setting]:
    """Each plan multiplies the usual population and a middling number of generations.

    Shared noise does not average out over points, so a larger budget goes mostly to replications.
    Plans that come to the same setting on a small budget are run once.
    """
    usual = max(4 + int(3 * math.log(model.dimension)), 6)
    generations = math.sqrt(model.dimension + 3) * budget**0.25
    settings = {
        (wider * usual, max(round(budget / (wider * usual * longer * generations)), 1))
        for wider, longer in plans
    }
    return sorted(settings)


def fixed_settings(model: Model, budget: int) -> list[Setting]:
    """A short and a long run with the usual population, and two with larger ones."""
    return _settings(model, budget, [(1, 0.5), (1, 2), (2, 1), (4, 1)])


def adaptive_settings(model: Model, budget: int) -> list[Setting]:
    """Learning-rate adaptation stands in for a large population, and needs many generations."""
    return _settings(model, budget, [(1, 1), (1, 3), (1, 9), (1, 27)])


def joined(x: jax.Array | tuple) -> jax.Array:
    return jnp.concatenate(jax.tree.leaves(x), axis=-1, dtype=float)


@functools.cache
def problem(model: Model) -> sm.Problem:
    def part(kind: type, variables: slice) -> sm.spaces.Space:
        lower, upper = model.lower[variables], model.upper[variables]
        return kind(model.start[variables], model.scale[variables], lower=lower, upper=upper)

    parts = []
    if model.whole:
        parts.append(part(sm.Integer, slice(model.whole)))
    if model.whole < model.dimension:
        parts.append(part(sm.Real, slice(model.whole, None)))
    space = parts[0] if len(parts) == 1 else tuple(parts)
    return sm.Problem(lambda key, x: model.simulate(key, joined(x)), space)


def own(model: Model, seeds: range, budget: int, setting: Setting | None = None) -> np.ndarray:
    """The library's default, or its engine with N and M fixed."""
    fixed = {"sample_size": setting[0], "replications": setting[1]} if setting else {}
    return np.asarray(joined(sm.run(seeds, problem(model), sm.Config(budget, **fixed)).x))


@functools.cache
def _tile(model: Model) -> Callable:
    """Each row's key at that row's points. One shape serves every setting, so it compiles once."""

    def row(bits: jax.Array, points: jax.Array) -> jax.Array:
        return jax.vmap(model.simulate, (None, 0))(jax.random.wrap_key_data(bits), points)

    return jax.jit(jax.vmap(row))


def sample_means(
    model: Model, rngs: list[np.random.Generator], points: np.ndarray, replications: int
) -> np.ndarray:
    """One generation of every seed. The points of a seed share fresh keys from its generator."""
    seeds, population, _ = points.shape
    allowed = model.nearest_allowed(points).astype(np.float32)
    bits = np.concatenate([rng.integers(2**32, size=(replications, 2), dtype="u4") for rng in rngs])
    values = np.empty((len(bits), population))
    for top, left in itertools.product(range(0, len(bits), ROWS), range(0, population, COLUMNS)):
        # A tile that overhangs repeats the last row or column.
        rows = np.minimum(top + np.arange(ROWS), len(bits) - 1)[:, None]
        columns = np.minimum(left + np.arange(COLUMNS), population - 1)
        tile = allowed[rows // replications, columns]
        values[rows, columns] = _tile(model)(bits[rows[:, 0]], tile)
    return values.reshape(seeds, replications, population).mean(axis=1)


def _rounding_bounds(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Wider for whole numbers, so that an end value is as easily drawn as any other."""
    margin = 0.499 * (np.arange(model.dimension) < model.whole)
    return model.lower - margin, model.upper + margin


def pycma(model: Model, seeds: range, budget: int, setting: Setting) -> np.ndarray:
    """CMA-ES with pycma's own handling of bounds and of whole numbers."""
    import cma  # only a figure that is not cached needs the package

    population, replications = setting
    options = {
        "popsize": population,
        "CMA_stds": model.scale,
        "bounds": [list(bound) for bound in _rounding_bounds(model)],
        "integer_variables": list(range(model.whole)),
        "verbose": -9,
    }
    if model.dimension == 1:
        # pycma raises an IndexError when it caps the spread of a lone variable.
        options["maxstd_boundrange"] = np.inf

    def strategy(seed: int) -> cma.CMAEvolutionStrategy:
        # `seed` alone sets NumPy's global state, which seeds that run side by side would share.
        rng = np.random.RandomState(seed)
        return cma.CMAEvolutionStrategy(
            model.start, 1, {**options, "randn": rng.randn, "seed": seed}
        )

    strategies = [strategy(seed) for seed in seeds]
    rngs = [np.random.default_rng(seed) for seed in seeds]
    for _ in range(budget // (population * replications)):
        points = [each.ask() for each in strategies]
        means = sample_means(model, rngs, np.array(points), replications)
        for each, asked, values in zip(strategies, points, means, strict=True):
            each.tell(asked, list(values))
    return np.array([each.result.xfavorite for each in strategies])


def lra_cma(model: Model, seeds: range, budget: int, setting: Setting) -> np.ndarray:
    """CMA-ES with learning-rate adaptation, in units of the scales.

    Whole numbers are rounded, as the package's variant with a margin has no such adaptation.
    """
    import cmaes  # only a figure that is not cached needs the package

    population, replications = setting
    bounds = np.column_stack(_rounding_bounds(model)) / model.scale[:, None]
    # In many dimensions nearly every draw breaks some bound, and a hundred redraws are in vain.
    options = {"population_size": population, "lr_adapt": True, "n_max_resampling": 10}
    strategies = [
        cmaes.CMA(model.start / model.scale, 1.0, bounds, seed=seed, **options) for seed in seeds
    ]
    rngs = [np.random.default_rng(seed) for seed in seeds]
    for _ in range(budget // (population * replications)):
        points = np.array([[each.ask() for _ in range(population)] for each in strategies])
        means = sample_means(model, rngs, points * model.scale, replications)
        for each, asked, values in zip(strategies, points, means, strict=True):
            if not each.should_stop():
                each.tell(list(zip(asked, values, strict=True)))
    return np.array([each.mean for each in strategies]) * model.scale
