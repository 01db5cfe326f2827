"""The true objective and the optimum of a model that has no closed form, from a fixed sample."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize, special, stats

from field_models.model import Model

DESCENTS = 3


@dataclasses.dataclass(frozen=True)
class SampleAverage:
    """The mean of `cost(normals, x)`, which is continuous in the real variables of x.

    The scenarios are Sobol points, which are worth several times as many random ones.
    `field.py optima` shows the error that is left.
    """

    cost: Callable[[jax.Array, jax.Array], jax.Array]
    shape: tuple[int, ...]
    scenarios: int = 2**16
    scramble: int = 0

    def simulate(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return self.cost(jax.random.normal(key, self.shape), x)

    def __call__(self, x: np.ndarray) -> float:
        # Rounding in each scenario averages out, but that of a float32 sum would not.
        return float(np.asarray(self._costs(self._normals, np.float32(x)), np.float64).mean())

    def descend(self, model: Model, start: np.ndarray) -> np.ndarray:
        """L-BFGS over the real variables, in units of their scales."""
        real = slice(model.whole, None)
        scale, unit = model.scale[real], self(start)

        def point(scaled: np.ndarray) -> np.ndarray:
            return np.concatenate([start[: model.whole], scaled * scale])

        def value_and_slope(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            x = point(scaled)
            slope = np.asarray(self._slope(self._normals, np.float32(x)), np.float64)
            return self(x) / unit, slope[real] * scale / unit

        bounds = optimize.Bounds(model.lower[real] / scale, model.upper[real] / scale)
        found = optimize.minimize(
            value_and_slope, start[real] / scale, jac=True, bounds=bounds, tol=1e-9
        )
        return point(found.x)

    @functools.cached_property
    def _normals(self) -> jax.Array:
        sobol = stats.qmc.Sobol(int(np.prod(self.shape)), seed=self.scramble)
        centred = sobol.random(self.scenarios) + 0.5**sobol.bits / 2  # never exactly zero
        # With the scenarios last, each step of a model reads one run of memory.
        return jax.device_put(special.ndtri(centred).T.reshape(*self.shape, self.scenarios))

    @functools.cached_property
    def _costs(self) -> Callable:
        return jax.jit(jax.vmap(self.cost, (-1, None)))

    @functools.cached_property
    def _slope(self) -> Callable:
        return jax.jit(jax.grad(lambda normals, x: self._costs(normals, x).mean(), argnums=1))


def best_descent(model: Model) -> np.ndarray:
    """Descend from the start and from points around it, since a cost need not be convex."""
    factors = np.random.default_rng(0).uniform(0.6, 1.4, (DESCENTS - 1, model.dimension))
    starts = [model.start, *model.nearest_allowed(model.start * factors)]
    return min((model.exact.descend(model, start) for start in starts), key=model.exact)


def sampling_error(model: Model) -> float:
    """The regret that another sample gives to the stored optimum, in per cent."""
    other = dataclasses.replace(model.exact, scramble=model.exact.scramble + 1)
    return 100 * (other(model.optimum) / other(other.descend(model, model.optimum)) - 1)
