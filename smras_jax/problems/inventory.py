"""The (s, S) inventory system of the paper's section 4.1.2."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from smras_jax.problems.model import Model, require_length
from smras_jax.randomness.quick_draws import fold_exponentials
from smras_jax.support import checks


class Inventory(Model):
    """Average cost a period of the policy `x = (s, S)`: below `s`, order up to `S`.

    Demand is exponential, orders arrive at once and shortages are backlogged. One observation
    starts at `S`, runs `warm_up` periods and averages the cost of `periods` more.
    """

    def __init__(
        self,
        mean_demand: float = 200.0,
        shortage_cost: float = 10.0,
        setup_cost: float = 100.0,
        *,
        holding_cost: float = 1.0,
        unit_cost: float = 1.0,
        warm_up: int = 50,
        periods: int = 50,
    ) -> None:
        self.mean_demand = checks.number("mean_demand", mean_demand, above=0)
        self.shortage_cost = checks.number("shortage_cost", shortage_cost, above=0)
        self.setup_cost = checks.number("setup_cost", setup_cost, at_least=0)
        self.holding_cost = checks.number("holding_cost", holding_cost, above=0)
        self.unit_cost = checks.number("unit_cost", unit_cost, at_least=0)
        self.warm_up = checks.whole_number("warm_up", warm_up, at_least=0)
        self.periods = checks.whole_number("periods", periods, at_least=1)

    def simulate(self, key: jax.Array, x: jax.Array) -> jax.Array:
        require_length(x, 2, "s and S")
        return self._average_cost(key, jnp.asarray(x, float))

    @jax.jit
    def _average_cost(self, key: jax.Array, x: jax.Array) -> jax.Array:
        reorder, target = x

        def restock(level: jax.Array, draw: jax.Array) -> jax.Array:
            return jnp.where(level < reorder, target, level) - self.mean_demand * draw

        def period(carry: tuple, draw: jax.Array) -> tuple:
            level, total = carry
            cost = jnp.where(
                level < reorder, self.setup_cost + self.unit_cost * (target - level), 0
            )
            cost += level * jnp.where(level < 0, -self.shortage_cost, self.holding_cost)
            return restock(level, draw), total + cost

        level = fold_exponentials(restock, target, key, 1, self.warm_up)
        _, total = fold_exponentials(period, (level, jnp.zeros(())), key, 2, self.periods)
        return total / self.periods

    def exact(self, x: ArrayLike) -> np.ndarray:
        """The steady-state cost, by renewal reward.

        Between two orders a period starts once at S and, demand being exponential, at the points
        of a Poisson process on [s, S].
        """
        x = np.asarray(x, np.float64)
        require_length(x, 2, "s and S")
        target = x[..., 1]
        reorder = np.minimum(x[..., 0], target)  # any s above S orders in every period
        between = self._integrated_loss(target) - self._integrated_loss(reorder)
        cycle_cost = self.setup_cost + self._loss(target) + between / self.mean_demand
        cycle_length = 1 + (target - reorder) / self.mean_demand
        return self.unit_cost * self.mean_demand + cycle_cost / cycle_length

    def optimum(self) -> tuple[np.ndarray, float]:
        mean, holding, shortage = self.mean_demand, self.holding_cost, self.shortage_cost
        gap = np.sqrt(2 * self.setup_cost * mean / holding)
        reorder = mean * np.log((holding + shortage) / (holding * (1 + gap / mean)))
        best = np.array([reorder, reorder + gap])
        if reorder < 0:  # the closed form holds for s >= 0 only
            from scipy.optimize import minimize

            options = {"xatol": 1e-8 * mean, "fatol": 1e-12 * mean, "maxiter": 2000}
            best = minimize(self.exact, best, method="Nelder-Mead", options=options).x
        return best, float(self.exact(best))

    def _loss(self, level: np.ndarray) -> np.ndarray:
        """Expected holding and shortage cost of a period that starts at `level`."""
        mean, stock = self.mean_demand, np.maximum(level, 0)
        left_over = stock - mean + mean * np.exp(-stock / mean)
        both = self.holding_cost + self.shortage_cost
        return both * left_over + self.shortage_cost * (mean - level)

    def _integrated_loss(self, level: np.ndarray) -> np.ndarray:
        mean, stock = self.mean_demand, np.maximum(level, 0)
        left_over = stock**2 / 2 - mean * stock - mean**2 * np.expm1(-stock / mean)
        both = self.holding_cost + self.shortage_cost
        return both * left_over + self.shortage_cost * (mean * level - level**2 / 2)
