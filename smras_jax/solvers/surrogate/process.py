"""Fit a Gaussian process to one output, and predict it. This is ordinary kriging."""

from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.solvers.surrogate import kernel
from smras_jax.solvers.surrogate.kernel import Noise, Parameters, Setting, Signal

# Added to each variance as a share of it, so that the covariance can be factored.
JITTER = 1e-8
# In units. Any less is the rounding of a simulator in float32.
LEAST_VARIANCE = float(np.finfo(np.float32).eps) ** 2
# An output's unit is this quantile of its distances from its median.
UNIT_QUANTILE = 0.75
# But where most values are penalties, both keep within so many times the range of the best quarter.
MOST_RANGES = 30
# In units: where a value begins to lie beyond the usual ones, and where it is simply far.
OUTLYING, FARTHEST = 4, 1e6
# Until a row has been fitted, its height is that of its own value above this quantile.
LOW_QUANTILE = 0.1
# Priors are Student's t of this freedom, so that data can overrule them, out to so many deviations.
PRIOR_FREEDOM, MOST_DEVIATIONS = 8, 6
# The parameters climb their posterior by signs (Rprop), so all follow new rows at a bounded pace.
# L-BFGS leaps after the steepest few, and had several times the regret on a production line.
# The steps of the first fit, and of each later one, which starts from the last.
FIRST_STEPS, LATER_STEPS = 10, 3
# In deviations of their priors: the first, which halves by the time there are 24 rows; and the
# least and the most.
FIRST_STEP, SETTLING_ROWS, STEPS = 0.3, 8, (0.01, 0.4)
SPEED_UP, SLOW_DOWN = 1.3, 0.5


class Design(NamedTuple):
    """Where the rows that have values were observed."""

    features: np.ndarray
    curves: np.ndarray  # see `kernel.curves`
    replications: np.ndarray
    is_shared: np.ndarray | None  # for each pair: whether they had common random numbers


class Memory(NamedTuple):
    """What one fit hands to the next."""

    parameters: np.ndarray
    unit: float
    heights: np.ndarray  # of the rows above the best point, in units; NaN for a new one
    cuts: np.ndarray  # see `Tail`


class Forecast(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    observed: np.ndarray  # the covariance of new observations, made together


class Process:
    """The posterior under given `parameters`. Its `values` are in units, above the `origin`."""

    def __init__(self, design: Design, output: "Output", parameters: np.ndarray) -> None:
        self.design, self.parameters, self._own = design, parameters, Parameters.of(parameters)
        self.origin, self.unit, self.values, heights, is_known = output
        (features, curves, replications, is_shared), self._heights = design, heights
        self._signal = Signal(self._own, features, features, curves)
        setting = Setting(features, heights, _excesses(self.values), replications, is_shared)
        self._noise = Noise(self._own, setting, self._signal.rough)
        covariance = _jittered(self._signal.covariance + self._noise.covariance)
        if not is_known.all():
            covariance = np.where(np.outer(is_known, is_known), covariance, np.eye(len(is_known)))
        self._whitener = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]
        self._whitener[~is_known] = 0
        ones, white = self._whitener.sum(axis=1), self._whitener @ self.values
        self._precision = ones @ ones  # of the level
        self.level, self._ones = ones @ white / self._precision, ones
        white -= self.level * ones
        self.weights = white @ self._whitener  # of the rows in a prediction

    def of_other(self, values: np.ndarray) -> "Process":
        """With the same parameters and units. A NaN is left out."""
        own = np.clip((values - self.origin) / self.unit, -FARTHEST, FARTHEST)
        heights = np.minimum(self._heights, np.fmax(own - np.nanmin(own), 0))
        output = Output(self.origin, self.unit, np.nan_to_num(own), heights, ~np.isnan(own))
        return Process(self.design, output, self.parameters)

    @property
    def fitted(self) -> np.ndarray:
        return self.level + self._signal.covariance @ self.weights

    @property
    def residuals(self) -> np.ndarray:
        """Of each row from the prediction of the others."""
        precisions = np.sum(self._whitener**2, axis=0) - self._for_level**2
        return self.weights / np.where(precisions > 0, precisions, np.inf)

    @property
    def _for_level(self) -> np.ndarray:
        return self._ones @ self._whitener / np.sqrt(self._precision)

    def misfit_slopes(self) -> np.ndarray:
        """Of minus the log of the restricted likelihood, in the parameters."""
        explained = np.stack([self._for_level, self.weights])
        weights = (self._whitener.T @ self._whitener - explained.T @ explained) / 2
        of_noise, of_rough = self._noise.pulled_back(weights)
        of_signal = self._signal.pulled_back(weights, of_rough)
        names = Parameters._fields
        return np.hstack([of_noise.get(name, 0) + of_signal.get(name, 0) for name in names])

    def mean_and_slopes(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = self.design.features
        across = Signal(self._own, features, known, kernel.curves(features, known))
        slopes = across.slopes(self.weights, features, known)
        return self.level + across.covariance @ self.weights, slopes

    def forecast(self, features: np.ndarray, curves: np.ndarray, replications: int) -> Forecast:
        """`curves` are those of the `features` with the design's and then with their own."""
        known, is_shared = self.design.features, None if self.design.is_shared is None else True
        across = Signal(self._own, features, known, curves[:, : len(known)]).covariance
        mean, white = self.level + across @ self.weights, across @ self._whitener.T
        prior = Signal(self._own, features, features, curves[:, len(known) :])
        of_level = (1 - white @ self._ones) / np.sqrt(self._precision)
        covariance = _jittered(prior.covariance) - white @ white.T + np.outer(of_level, of_level)
        heights = np.maximum(mean - min(mean[0], quantile(mean, LOW_QUANTILE)), 0)
        setting = Setting(features, heights, _excesses(mean), replications, is_shared)
        noise = Noise(self._own, setting, prior.rough).covariance
        return Forecast(mean, covariance, covariance + noise)


class Output(NamedTuple):
    origin: float
    unit: float
    values: np.ndarray
    heights: np.ndarray
    is_known: np.ndarray


def fit(design: Design, values: np.ndarray, memory: Memory | None) -> Process:
    """With parameters some steps nearer to their posterior mode. A NaN is left out.

    Raises:
        LinAlgError: if the covariance cannot be factored.
    """
    values = np.zeros(len(values)) if np.isnan(values).all() else values
    is_known = ~np.isnan(values)
    origin, unit = _scale(values[is_known], memory.unit if memory else 0)
    values = np.where(is_known, np.clip((values - origin) / unit, -FARTHEST, FARTHEST), 0)
    heights = np.maximum(values - quantile(values, LOW_QUANTILE), 0)
    features = design.features.shape[1]
    (centre, deviation), away = kernel.priors(features), 0.0
    if memory is not None:
        ratio = np.clip(memory.unit / unit, 1 / FARTHEST, FARTHEST)
        heights = np.where(np.isnan(memory.heights), heights, memory.heights * ratio)
        last = memory.parameters + np.log(ratio) * kernel.as_vector(kernel.POWERS, features)
        away = np.clip((last - centre) / deviation, -MOST_DEVIATIONS, MOST_DEVIATIONS)
    output = Output(origin, unit, values, heights.clip(max=FARTHEST), is_known)
    step, signs = FIRST_STEP / np.sqrt(1 + len(values) / SETTLING_ROWS), 0 * centre
    for _ in range(LATER_STEPS if memory else FIRST_STEPS):
        slopes = deviation * Process(design, output, centre + deviation * away).misfit_slopes()
        slopes += away / (1 + away**2 / PRIOR_FREEDOM)
        last, signs = signs, np.sign(np.where(np.isfinite(slopes), slopes, away))
        step = np.clip(
            step * np.where(signs * last < 0, SLOW_DOWN, SPEED_UP ** (signs * last)), *STEPS
        )
        away = away - signs * step
    return Process(design, output, centre + deviation * away)


def quantile(values: np.ndarray, level: float) -> float:
    """One of the values."""
    return np.sort(values)[int(level * (len(values) - 1))]


def _scale(values: np.ndarray, last_unit: float) -> tuple[float, float]:
    """The origin and the unit."""
    least, low, median = (quantile(values, level) for level in (0, 0.25, 0.5))
    most = MOST_RANGES * (low - least) if low > least else np.inf
    # Rows that pile up at the optimum have next to no range, and make no penalties of the rest.
    most = max(most, last_unit / 2)
    origin = min(median, low + most)
    distances = np.abs(values - origin)
    # An output that is nearly always the same, such as a yes or a no, has no such quantile.
    unit = min(quantile(distances, UNIT_QUANTILE), most) or distances.max() or abs(origin) or 1
    return origin, unit


def _excesses(values: np.ndarray) -> np.ndarray:
    return np.maximum(values - OUTLYING, 0)


def _jittered(matrix: np.ndarray) -> np.ndarray:
    return matrix + np.diag(JITTER * np.diagonal(matrix) + LEAST_VARIANCE)
