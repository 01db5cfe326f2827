"""Fit a Gaussian process to one output, and predict it. This is ordinary kriging."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.search.ranking import rank
from smras_jax.spaces.arithmetic import matmul
from smras_jax.surrogate import kernel
from smras_jax.surrogate.kernel import Pairs, Parameters

# Added to each variance as a share of it, so that float32 can factor the covariance.
JITTER = 1e-5
# In units. Any less is rounding.
LEAST_VARIANCE = float(np.finfo(np.float32).eps) ** 2
# An output's unit is this quantile of its distances from its median.
UNIT_QUANTILE = 0.75
# But where most values are penalties, both keep within so many times the range of the best quarter.
MOST_RANGES = 30
# In units: where a value begins to lie beyond the usual ones, and where it is simply far.
OUTLYING, FARTHEST = 4, 1e6
# Until a row has been fitted, its height is that of its own value above this quantile.
LOW_QUANTILE = 0.1
# Parameters climb their posterior by signs (Rprop). Their steps, in deviations of their priors: the
# first, which halves by the time there are 24 rows; and the least and the most.
FIRST_STEP, SETTLING_ROWS, STEPS = 0.3, 8, (0.01, 0.4)
SPEED_UP, SLOW_DOWN = 1.3, 0.5
# Priors are Student's t of this freedom, so that data can overrule them, out to so many deviations.
PRIOR_FREEDOM, MOST_DEVIATIONS = 8, 6


class Design(NamedTuple):
    """Where the rows were observed."""

    features: Array
    replications: Array  # zero where a row is empty, or has no value
    is_shared: Array | None  # for each pair: whether they had common random numbers


class Memory(NamedTuple):
    """What one fit hands to the next."""

    parameters: Array
    unit: Array  # zero before the first
    heights: Array  # of the fitted rows above the best point, in units; negative for a new one


class Process(NamedTuple):
    """A posterior. Its values are in units, above the origin."""

    parameters: Array
    origin: Array
    unit: Array
    values: Array
    level: Array
    weights: Array  # of the rows in a prediction
    whitener: Array  # the inverse of the Cholesky factor of their covariance
    ones: Array  # whitened
    residuals: Array  # of each row from the prediction of the others
    fitted: Array

    def mean(self, design: Design, features: jax.Array) -> jax.Array:
        pairs = Pairs.of(features, design.features)
        across = kernel.signal(Parameters.of(self.parameters), pairs)[0]
        return self.level + matmul(across, self.weights)


class Forecast(NamedTuple):
    mean: Array
    covariance: Array
    observed: Array  # the covariance of new observations, made together


def blank(features: int, rows: int) -> Memory:
    return Memory(kernel.priors(features)[0], jnp.zeros(()), jnp.full(rows, -1, float))


def fit(design: Design, values: jax.Array, memory: Memory, steps: jax.Array) -> Process:
    """After so many steps of the parameters towards their posterior mode."""
    is_used, features = design.replications > 0, design.features.shape[1]
    origin, unit = _scale(values, is_used, memory.unit)
    values = jnp.where(is_used, jnp.clip((values - origin) / unit, -FARTHEST, FARTHEST), 0)

    ratio = jnp.where(memory.unit > 0, memory.unit / unit, 1).clip(1 / FARTHEST, FARTHEST)
    own_heights = jnp.maximum(values - quantile(values, is_used, LOW_QUANTILE), 0)
    heights = jnp.where(memory.heights < 0, own_heights, memory.heights * ratio)
    heights = jnp.where(is_used, heights.clip(max=FARTHEST), 0)
    centre, deviation = kernel.priors(features)
    reach = MOST_DEVIATIONS * deviation
    first = memory.parameters + jnp.log(ratio) * kernel.as_vector(kernel.POWERS, features)
    pairs = Pairs.of(design.features, design.features)

    def covariance(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Of the rows, with their noise and without."""
        own, counts = Parameters.of(vector), design.replications.clip(1)
        signal, rough = kernel.signal(own, pairs)
        noise = own, design.features, rough, heights, _excesses(values), counts, design.is_shared
        return _jittered(signal + kernel.noise(*noise)), signal

    def climb(_: jax.Array, carry: tuple) -> tuple:
        vector, step, last_signs = carry
        matrix, pull_back, _ = jax.vjp(covariance, vector, has_aux=True)
        whitener, ones, _, weights = _solved(matrix, values, is_used)
        for_level = matmul(ones, whitener) / jnp.sqrt(_level_precision(ones))
        slope = matmul(whitener.T, whitener) - jnp.outer(for_level, for_level)
        slope -= jnp.outer(weights, weights)
        (gradient,) = pull_back(jnp.where(is_used[:, None] & is_used[None], slope / 2, 0))
        away = (vector - centre) / deviation
        gradient += away / deviation / (1 + away**2 / PRIOR_FREEDOM)
        signs = jnp.sign(jnp.where(jnp.isfinite(gradient), gradient, away))
        turn = signs * last_signs
        step = jnp.clip(step * jnp.where(turn < 0, SLOW_DOWN, SPEED_UP**turn), *STEPS)
        return vector - signs * step * deviation, step, signs

    step = FIRST_STEP / jnp.sqrt(1 + is_used.sum().astype(float) / SETTLING_ROWS)
    start = jnp.clip(first, centre - reach, centre + reach), step + 0 * first, 0 * first
    vector = jax.lax.fori_loop(np.int32(0), steps, climb, start)[0]

    matrix, signal = covariance(vector)
    whitener, ones, level, weights = _solved(matrix, values, is_used)
    precisions = jnp.sum(whitener**2, 0) - matmul(ones, whitener) ** 2 / _level_precision(ones)
    residuals = jnp.where(is_used & (precisions > 0), weights / precisions, 0)
    fitted = level + matmul(signal, weights)
    return Process(vector, origin, unit, values, level, weights, whitener, ones, residuals, fitted)


def forecast(
    process: Process, design: Design, features: jax.Array, replications: jax.Array
) -> Forecast:
    own, is_used = Parameters.of(process.parameters), design.replications > 0
    across = jnp.where(is_used[None], kernel.signal(own, Pairs.of(features, design.features))[0], 0)
    mean = process.level + matmul(across, process.weights)
    white = matmul(across, process.whitener.T)
    prior, rough = kernel.signal(own, Pairs.of(features, features))
    of_level = (1 - matmul(white, process.ones)) / jnp.sqrt(_level_precision(process.ones))
    covariance = _jittered(prior) - matmul(white, white.T) + jnp.outer(of_level, of_level)
    heights = mean - jnp.minimum(mean[0], quantile(mean, jnp.isfinite(mean), LOW_QUANTILE))
    is_shared = None if design.is_shared is None else jnp.ones((), bool)
    noise = own, features, rough, heights.clip(0), _excesses(mean), replications, is_shared
    return Forecast(mean, covariance, covariance + kernel.noise(*noise))


def skill(process: Process, is_used: jax.Array) -> jax.Array:
    """The rank correlation of the values with their predictions from the other rows."""
    both = jnp.stack([process.values, process.values - process.residuals])
    ranks = jax.vmap(lambda row: rank(row, is_used).middle)(both)
    first, second = jnp.where(is_used[None], ranks - (is_used.sum().astype(float) - 1) / 2, 0)
    return jnp.sum(first * second) / jnp.sqrt(jnp.sum(first**2) * jnp.sum(second**2)).clip(1)


def quantile(values: jax.Array, is_used: jax.Array, level: float | np.ndarray) -> jax.Array:
    """One of the values that are used, or zero if there is none."""
    count = is_used.sum().astype(float)
    places = (jnp.asarray(level, float) * (count - 1)).astype(np.int32)
    found = jnp.sort(jnp.where(is_used, values, jnp.inf))[places]
    return jnp.where(count > 0, found, 0)


def _scale(
    values: jax.Array, is_used: jax.Array, last_unit: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The origin and the unit."""
    least, low, median = quantile(values, is_used, np.array([0, 0.25, 0.5]))
    most = jnp.where(low > least, MOST_RANGES * (low - least), jnp.inf)
    # Rows that pile up at the optimum have next to no range, and make no penalties of the rest.
    most = jnp.maximum(most, last_unit / 2)
    origin = jnp.minimum(median, low + most)
    distances = jnp.abs(values - origin)
    unit = jnp.minimum(quantile(distances, is_used, UNIT_QUANTILE), most)
    # An output that is nearly always the same, such as a yes or a no, has no such quantile.
    unit = jnp.where(unit > 0, unit, jnp.where(is_used, distances, 0).max())
    return origin, jnp.where(unit > 0, unit, jnp.where(origin != 0, jnp.abs(origin), 1))


def _excesses(values: jax.Array) -> jax.Array:
    return jnp.maximum(values - OUTLYING, 0)


def _jittered(matrix: jax.Array) -> jax.Array:
    is_diagonal = np.eye(len(matrix), dtype=bool)
    return jnp.where(is_diagonal, matrix * (1 + JITTER) + LEAST_VARIANCE, matrix)


def _level_precision(ones: jax.Array) -> jax.Array:
    """Before there is any row, the level is known to a unit."""
    total = jnp.sum(ones**2)
    return jnp.where(total > 0, total, 1)


def _solved(matrix: jax.Array, values: jax.Array, is_used: jax.Array) -> tuple:
    """The `whitener`, `ones`, `level` and `weights` of a `Process`."""
    identity = jnp.eye(len(matrix))
    matrix = jnp.where(is_used[:, None] & is_used[None], matrix, identity)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    whitener = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    ones, white = matmul(whitener, is_used.astype(float)), matmul(whitener, values)
    level = matmul(ones, white) / _level_precision(ones)
    return whitener, ones, level, matmul(white - level * ones, whitener)
