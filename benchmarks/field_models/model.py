"""What a model of the field benchmark holds, and the check of its simulator."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

OPTIMA = Path(__file__).parent / "optima"


@dataclass(frozen=True, eq=False)
class Model:
    """A cost to minimise over a vector in a box. The first `whole` variables are whole numbers.

    `simulate(key, x)` is one observation, and `exact(x)` is its mean. Both take floats. `solve`
    finds the optimum from `exact` or from the model's structure, and never by a noisy search.
    """

    name: str
    simulate: Callable[[jax.Array, jax.Array], jax.Array]
    exact: Callable[[np.ndarray], float]
    solve: Callable[["Model"], np.ndarray]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    whole: int = 0

    @property
    def dimension(self) -> int:
        return len(self.start)

    @property
    def variables(self) -> str:
        counts = {"whole": self.whole, "real": self.dimension - self.whole}
        return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)

    @property
    def scale(self) -> np.ndarray:
        """A quarter of the range: users give a start and bounds, and seldom know more."""
        return (self.upper - self.lower) / 4

    @property
    def optimum_file(self) -> Path:
        return OPTIMA / f"{self.name.replace(' ', '_')}.json"

    @functools.cached_property
    def optimum(self) -> np.ndarray:
        """What `solve` gave, as `field.py optima` stored it."""
        return np.array(json.loads(self.optimum_file.read_text()), float)

    @functools.cached_property
    def minimum(self) -> float:
        return float(self.exact(self.optimum))

    def nearest_allowed(self, points: np.ndarray) -> np.ndarray:
        rounded = np.where(np.arange(self.dimension) < self.whole, np.round(points), points)
        return np.clip(rounded, self.lower, self.upper)

    def regret(self, points: np.ndarray) -> np.ndarray:
        """How far each point's true cost lies above the minimum, in per cent of that."""
        costs = [self.exact(x) for x in self.nearest_allowed(np.asarray(points, np.float64))]
        return 100 * (np.array(costs) / self.minimum - 1)

    def discrepancy(self, points: np.ndarray, observations: int) -> np.ndarray:
        """The simulator's mean less the true cost at each point, in standard errors."""
        keys = jax.random.split(jax.random.key(0), observations)
        observe = jax.jit(jax.vmap(self.simulate, (0, None)))
        values = np.array([observe(keys, x) for x in np.asarray(points, np.float32)], np.float64)
        costs = np.array([self.exact(x) for x in points])
        # Where nothing ever runs short there is no noise, and only the rounding of float32.
        errors = np.hypot(values.std(axis=1, ddof=1) / np.sqrt(observations), 1e-6 * costs)
        return (values.mean(axis=1) - costs) / errors


def draw_count(key: jax.Array, cdf: np.ndarray, shape: tuple[int, ...] = ()) -> jax.Array:
    """Counts by inversion of a table along its last axis, which is far cheaper than rejection."""
    uniform = jax.random.uniform(key, (*shape, *cdf.shape[:-1], 1))
    return jnp.sum(uniform > cdf, axis=-1, dtype=float)


def lognormal(normal: jax.Array, spread: float | np.ndarray) -> jax.Array:
    """A factor of mean one, whose logarithm has the standard deviation `spread`."""
    return jnp.exp(spread * normal - spread**2 / 2)
