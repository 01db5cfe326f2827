"""The covariances of an output and of its noise, their derivatives, and the priors of their
parameters.

The output is a polynomial trend, a curve along each coordinate, and a rough part. All are pinned to
zero at the centre, and the level is fitted apart. So points near the centre have small variances,
and can be told apart however large the output is far away.

Where shared noise grows along some direction, the output may grow likewise, as the wait in a queue
does with its variance. Without that part, a fit would take such a rise for the luck of every
iteration, and put its optimum where all the observations are high.
"""

from typing import Any, NamedTuple, Self

import numpy as np

# In first spreads. Beyond it the noise is taken to change no further.
TILTED_RANGE = 3
# The variogram divides by its power, and this near zero it has all but reached its limit.
LEAST_POWER = 1e-3
# Of the coordinates whose curves are summed at once.
CACHED_NUMBERS = 2**15
DEGREES = ("linear", "quadratic", "cubic", "quartic")


class Parameters(NamedTuple):
    """All are logarithms. The variances are in units of the output's own spread."""

    length: Any  # at which the rough part turns from smooth to a power law
    decay: Any  # one less that power
    rough: Any
    linear: Any
    bowl: Any  # the squared distance from the centre
    squares: Any  # of each feature
    quadratic: Any
    curves: Any  # a cubic spline of each feature
    cubic: Any
    quartic: Any
    white: Any  # noise of each observation's own
    shared: Any  # noise that common random numbers add to all points alike
    path: Any  # and that which they add to near points alike
    growth: Any  # of those two, with the height above the best point
    misfit: Any  # error in proportion to that height
    outlying: Any  # and in proportion to how far a value lies beyond all the usual ones
    weights: Any  # (features,): of each in a distance
    tilts: Any  # (features,): the slopes of the noise's size

    @classmethod
    def of(cls, vector: np.ndarray) -> Self:
        scalars = len(cls._fields) - 2
        return cls._make([*vector[:scalars], *vector[scalars:].reshape(2, -1)])


# The mean and the deviation of each prior. They are wide, and favour low degrees.
PRIORS = Parameters(
    length=(0, 1.2),
    decay=(0.3, 0.7),
    rough=(0, 2),
    linear=(-1, 2),
    bowl=(0, 2),
    squares=(-2, 2.5),
    quadratic=(-2, 2.5),
    curves=(-1, 3),
    cubic=(-5, 3),
    quartic=(-7, 3),
    white=(-3, 3),
    shared=(-3, 3),
    path=(-3, 3),
    growth=(-2, 2),
    misfit=(-4, 2),
    outlying=(-5, 3),
    weights=(0, 0.6),
    tilts=(0, 0.3),
)
# The power of the output's unit in each: most are variances.
POWERS = Parameters(*[2] * len(PRIORS))._replace(
    length=0, decay=0, growth=-2, misfit=0, outlying=0, weights=0, tilts=0
)


def priors(features: int) -> tuple[np.ndarray, np.ndarray]:
    """As vectors. The tilts together should change the noise no more than one alone."""
    means, deviations = zip(*PRIORS, strict=True)
    deviations = (*deviations[:-1], deviations[-1] / features**0.5)
    return as_vector(means, features), as_vector(deviations, features)


def as_vector(values: tuple, features: int) -> np.ndarray:
    return np.append(values[:-2], np.repeat(values[-2:], features)).astype(float)


def curves(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The covariance of integrated Brownian motions from the centre, one to each side of it.

    So one side can be far steeper than the other, as the cost of a shortage is.
    """
    total, count = np.zeros((len(left), len(right))), left.shape[1]
    step = max(CACHED_NUMBERS // total.size, 1)
    for first in range(0, count, step):
        own, other = left.T[first : first + step, :, None], right.T[first : first + step, None]
        nearer = _nearer(own, other)
        total += np.sum(nearer * (3 * own * other - nearer * nearer), axis=0)
    return total / (2 * count)


def _nearer(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """How far from the centre two features go together."""
    return np.minimum(np.abs(own), np.abs(other)) * ((own > 0) == (other > 0))


def _tilted(features: np.ndarray) -> np.ndarray:
    return features.clip(-TILTED_RANGE, TILTED_RANGE)


class Variogram:
    """((1 + r^2)^p - 1) / p: a rational quadratic for p < 0, and a multiquadric at p = 1/2.

    Schlather and Moreva (2017), "A parametric model bridging between bounded and unbounded
    variograms".
    """

    def __init__(self, own: Parameters, squared: np.ndarray) -> None:
        power = 1 - np.exp(own.decay)
        self._power = LEAST_POWER if abs(power) < LEAST_POWER else power
        self._squared, self._area = squared, np.exp(2 * own.length)
        self._log = np.log1p(squared / self._area)
        self.value = np.expm1(self._power * self._log) / self._power

    @property
    def slope(self) -> np.ndarray:
        """In the squared distance."""
        return (1 + self._power * self.value) / (self._area + self._squared)

    def pulled_back(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the weighted sum: in each squared distance; and in `length` and `decay`."""
        slopes, power = weights * self.slope, self._power
        in_power = np.vdot(weights, (1 + power * self.value) * self._log - self.value) / power
        return slopes, np.array([-2 * np.vdot(slopes, self._squared), (power - 1) * in_power])


class Signal:
    """The `covariance` of the output at two lists of features, whose `curves` are given."""

    def __init__(
        self, own: Parameters, left: np.ndarray, right: np.ndarray, curves: np.ndarray
    ) -> None:
        self._own, self._curves, self._count = own, curves, left.shape[1]
        self._scales = np.exp(own.weights) / self._count**0.5
        self._left, self._right = left * self._scales, right * self._scales
        lefts, rights = self._lengths = np.sum(self._left**2, 1), np.sum(self._right**2, 1)
        self._inner = inner = self._left @ self._right.T
        self._between = Variogram(own, np.maximum(np.add.outer(lefts, rights) - 2 * inner, 0))
        self._from_centre = Variogram(own, lefts)
        ends = np.add.outer(self._from_centre.value, Variogram(own, rights).value)
        self.rough = ends - self._between.value  # of unit size

        self._factors = linear, quadratic, cubic, quartic = np.exp(
            [getattr(own, name) for name in DEGREES]
        )
        self.covariance = inner * (linear + inner * (quadratic + inner * (cubic + inner * quartic)))
        self.covariance += self._terms(self._left, lefts) @ self._terms(self._right, rights).T
        self.covariance += np.exp(own.curves) * curves + np.exp(own.rough) * self.rough

        self._rises = [np.expm1(_tilted(each) @ own.tilts) for each in (left, right)]
        self._like_noise = np.exp(own.shared) + np.exp(own.path) * self.rough
        self._features = left
        self.covariance += np.outer(*self._rises) * self._like_noise

    def _terms(self, scaled: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        squares = scaled**2 * self._count**0.5 * np.exp(self._own.squares / 2)
        return np.column_stack([lengths * np.exp(self._own.bowl / 2), squares])

    def pulled_back(self, weights: np.ndarray, of_rough: np.ndarray | float) -> dict[str, Any]:
        """The slopes in the parameters of a weighted sum of `covariance` and of `rough`.

        Both lists are the same, and the weights symmetric.
        """
        own, scaled, lengths = self._own, self._left, self._lengths[0]
        slopes, product = {}, weights
        for name, factor in zip(DEGREES, self._factors, strict=True):
            product = product * self._inner
            slopes[name] = factor * product.sum()
        terms = self._terms(scaled, lengths)
        of_terms = np.sum(terms * (weights @ terms), axis=0)
        slopes |= {"bowl": of_terms[0], "squares": of_terms[1:].sum()}
        slopes["curves"] = np.exp(own.curves) * np.vdot(weights, self._curves)
        slopes["rough"] = np.exp(own.rough) * np.vdot(weights, self.rough)

        rises = self._rises[0]
        risen = weights * np.outer(rises, rises)
        slopes["shared"] = np.exp(own.shared) * risen.sum()
        slopes["path"] = np.exp(own.path) * np.vdot(risen, self.rough)
        slopes["tilts"] = 2 * self._in_log_sizes(weights) @ _tilted(self._features)

        of_rough = of_rough + np.exp(own.rough) * weights + np.exp(own.path) * risen
        in_between, of_between = self._between.pulled_back(of_rough)
        in_ends, of_ends = self._from_centre.pulled_back(of_rough.sum(axis=1))
        slopes["length"], slopes["decay"] = 2 * of_ends - of_between
        in_scaled = self._in_left(weights, in_between, in_ends)
        return slopes | {"weights": 2 * np.sum(scaled * in_scaled, axis=0)}

    def slopes(self, weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of `covariance @ weights`, in each of the features on the `left`."""
        own = self._own
        of_rough = (np.exp(own.rough) + np.exp(own.path) * np.outer(*self._rises)) * weights
        in_ends = of_rough.sum(axis=1) * self._from_centre.slope
        in_scaled = self._in_left(weights[None], of_rough * self._between.slope, in_ends)
        nearer = _nearer(left[:, None], right)
        in_curves = np.sign(left) * (weights @ (nearer * (2 * np.abs(right) - nearer)))
        in_rises = np.outer(self._in_log_sizes(weights), own.tilts) * (left == _tilted(left))
        in_curves *= 1.5 * np.exp(own.curves) / self._count
        return in_scaled * self._scales + in_curves + in_rises

    def _in_log_sizes(self, weights: np.ndarray) -> np.ndarray:
        """The slopes of a weighted sum in the log of the noise's size at each point on the left."""
        return (weights * self._like_noise) @ self._rises[1] * (1 + self._rises[0])

    def _in_left(self, weights: np.ndarray, in_between: np.ndarray, in_ends: np.ndarray) -> Any:
        """The slopes of a weighted sum in the scaled features on the left, but for the curves."""
        own, inner, (linear, quadratic, cubic, quartic) = self._own, self._inner, self._factors
        trend = linear + inner * (2 * quadratic + inner * (3 * cubic + inner * (4 * quartic)))
        in_lengths = (
            in_ends - in_between.sum(axis=1) + np.exp(own.bowl) * weights @ self._lengths[1]
        )
        in_squares = np.exp(own.squares) * self._count * (weights @ self._right**2)
        outwards = 2 * self._left * (in_lengths[:, None] + in_squares)
        return (weights * trend + 2 * in_between) @ self._right + outwards


class Setting(NamedTuple):
    """What the noise of each of some means depends on."""

    features: np.ndarray
    heights: np.ndarray  # above the best point
    excesses: np.ndarray  # beyond all the usual values
    replications: Any
    is_shared: Any  # for each pair: whether they have common random numbers; None if none has


class Noise:
    """The `covariance` of the noise. `rough` is that of the `Signal` at the same points."""

    def __init__(self, own: Parameters, setting: Setting, rough: np.ndarray) -> None:
        self._own, self._rough = own, rough
        self._tilted = _tilted(setting.features)
        sizes = np.exp(self._tilted @ own.tilts) / np.sqrt(setting.replications)
        self._alone = {
            "white": np.exp(own.white) * sizes**2,
            "misfit": np.exp(own.misfit) * setting.heights**2,
            "outlying": np.exp(own.outlying) * setting.excesses**2,
        }
        self.covariance = np.diag(sum(self._alone.values()))
        self._growth, self._pairs = np.exp(own.growth) * setting.heights**2, None
        if setting.is_shared is not None:
            sizes = sizes * np.sqrt(1 + self._growth)
            self._pairs = np.outer(sizes, sizes) * setting.is_shared
            self.covariance += self._pairs * (np.exp(own.shared) + np.exp(own.path) * rough)

    def pulled_back(self, weights: np.ndarray) -> tuple[dict[str, Any], np.ndarray | float]:
        """The slopes of a sum of `covariance` with symmetric weights: in the parameters, and in
        `rough`.
        """
        diagonal = np.diagonal(weights)
        slopes = {name: diagonal @ part for name, part in self._alone.items()}
        in_sizes, in_rough = 2 * diagonal * self._alone["white"], 0.0
        slopes |= dict.fromkeys(("shared", "path", "growth"), 0.0)
        if self._pairs is not None:
            pairs = weights * self._pairs
            in_rough = np.exp(self._own.path) * pairs
            shared = np.exp(self._own.shared) * pairs.sum(axis=1)
            path = np.sum(in_rough * self._rough, axis=1)
            growth = (shared + path) @ (self._growth / (1 + self._growth))
            slopes |= {"shared": shared.sum(), "path": path.sum(), "growth": growth}
            in_sizes = in_sizes + 2 * (shared + path)
        return slopes | {"tilts": in_sizes @ self._tilted}, in_rough
