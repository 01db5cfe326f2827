"""How long things take. Each parameter is of the time itself, and may be traced."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.queues import conditions
from smras_jax.queues.conditions import Condition, above_zero, at_least_zero
from smras_jax.randomness.quick_draws import minus_log_share

# Marsaglia and Tsang (2000) accept over 95% of their proposals. The last is taken as it is, which
# misplaces one draw in 10,000, and that by little.
GAMMA_PROPOSALS = 3


def exponential(uniform: jax.Array) -> jax.Array:
    """With a mean of one."""
    return minus_log_share(uniform * 2.0**31)


class Draws(NamedTuple):
    """What one time is drawn from, in each lane."""

    uniform: Callable[[int], jax.Array]  # its first number, its second, and so on
    observed: jax.Array  # the values of all the `Empirical` times

    def normal(self, number: int) -> jax.Array:
        return np.sqrt(2, dtype=np.float32) * jax.lax.erf_inv(2 * self.uniform(number) - 1)


@dataclasses.dataclass(eq=False, repr=False)
class Time:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            setattr(self, name, conditions.as_number(self._called(name), value))
        conditions.require(self.conditions())

    def _called(self, field: str) -> str:
        return f"The {field} of {type(self).__name__}"

    def conditions(self) -> list[Condition]:
        return [at_least_zero(self._called(name), value) for name, value in vars(self).items()]

    def parameters(self) -> tuple:
        """For `sample`."""
        return tuple(vars(self).values())

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(conditions.show, vars(self).values()))})"


@dataclasses.dataclass(eq=False, repr=False)
class Fixed(Time):
    """Always the same."""

    time: Any

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        return parameters[0]


@dataclasses.dataclass(eq=False, repr=False)
class Exponential(Time):
    """With this mean, which is one over the rate."""

    mean: Any

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        return parameters[0] * exponential(draws.uniform(0))


@dataclasses.dataclass(eq=False, repr=False)
class LogNormal(Time):
    """With this mean and standard deviation: those of the time, not of its logarithm."""

    mean: Any
    sd: Any

    def conditions(self) -> list[Condition]:
        return [*super().conditions(), above_zero(self._called("mean"), self.mean)]

    def parameters(self) -> tuple:
        xp = jnp if conditions.is_traced(ratio := self.sd / self.mean) else np
        return self.mean / (1 + ratio**2) ** 0.5, xp.log1p(ratio**2) ** 0.5

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        median, spread = parameters
        return median * jnp.exp(spread * draws.normal(0))


@dataclasses.dataclass(eq=False, repr=False)
class Gamma(Time):
    """With this mean and standard deviation. An Erlang time of k phases has sd = mean / √k."""

    mean: Any
    sd: Any

    def conditions(self) -> list[Condition]:
        return [above_zero(self._called(name), value) for name, value in vars(self).items()]

    def parameters(self) -> tuple:
        return (self.mean / self.sd) ** 2, self.sd**2 / self.mean

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        """Of a shape that is one larger, and then scaled down, so that any shape will do."""
        shape, scale = parameters
        centre, found = shape + 2 / 3, None
        for turn in reversed(range(GAMMA_PROPOSALS)):
            normal = draws.normal(2 * turn)
            cube = jnp.maximum(1 + normal * jax.lax.rsqrt(9 * centre), 0) ** 3
            bar = normal**2 / 2 + centre * (1 - cube + jnp.log(cube))
            is_accepted = jnp.log(draws.uniform(2 * turn + 1)) < bar
            found = cube if found is None else jnp.where(is_accepted, cube, found)
        shrink = jnp.exp(jnp.log(draws.uniform(2 * GAMMA_PROPOSALS - 1)) / shape)
        return scale * centre * found * shrink


@dataclasses.dataclass(eq=False, repr=False)
class Uniform(Time):
    """Anything between two times, evenly."""

    low: Any
    high: Any

    def conditions(self) -> list[Condition]:
        remedy = "Pass one that is at least `low`."
        in_order = Condition(self._called("high"), self.high, self.low <= self.high, remedy)
        return [*super().conditions(), in_order]

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        low, high = parameters
        return low + (high - low) * draws.uniform(0)


@dataclasses.dataclass(eq=False, repr=False)
class Triangular(Time):
    """From the least, the likeliest and the greatest time."""

    low: Any
    mode: Any
    high: Any

    def conditions(self) -> list[Condition]:
        holds = (self.low <= self.mode) & (self.mode <= self.high)
        remedy = "Pass low, mode and high in rising order."
        return [*super().conditions(), Condition(self._called("mode"), self.mode, holds, remedy)]

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        low, mode, high = parameters
        below = (high - low) * draws.uniform(0)
        rising = low + jnp.sqrt(below * (mode - low))
        falling = high - jnp.sqrt((high - low - below) * (high - mode))
        return jnp.where(below < mode - low, rising, falling)


@dataclasses.dataclass(eq=False, repr=False)
class Empirical(Time):
    """One of some observed times, each as likely as any other."""

    values: Any

    def __post_init__(self) -> None:
        self.values = conditions.as_number("The values of Empirical", self.values, True).ravel()
        conditions.require(self.conditions())

    def conditions(self) -> list[Condition]:
        return [at_least_zero("A value of Empirical", own) for own in self._ends()]

    def _ends(self) -> tuple:
        return self.values.min(), self.values.max()

    @staticmethod
    def sample(draws: Draws, *parameters: Any) -> jax.Array:
        first, count = (own.astype(np.int32) for own in parameters)
        place = first + jnp.minimum((draws.uniform(0) * count).astype(np.int32), count - 1)
        lane = np.arange(draws.observed.shape[1])
        return draws.observed.at[place, lane].get(mode="clip")

    def __repr__(self) -> str:
        return f"Empirical(<{len(self.values):,} values>)"
