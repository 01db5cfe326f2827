"""What can be optimised or limited: a statistic of a simulator's outputs."""

import dataclasses
from typing import Any, NoReturn

import numpy as np

from smras_jax.support import checks, limits


class Statistic:
    """`<=` and `>=` make a `Limit`. On a vector output it holds for each element."""

    # So that an array on the left of a comparison leaves it to this class.
    __array_ufunc__ = None

    @property
    def names(self) -> tuple[str | None, ...]:
        """Of the outputs that it reads."""
        return (self.output,)  # type: ignore[attr-defined]

    @property
    def tail(self) -> float:
        """The share of the observations that decide it."""
        return 1.0

    def __post_init__(self) -> None:
        for name in self.names:
            if not isinstance(name, str | None):
                raise TypeError(
                    f"{type(self).__name__} got the output {name!r}, which is no name. Pass a key "
                    "of the dict that simulate returns."
                )

    def __le__(self, bound: Any) -> "Limit":
        return Limit(self, "<=", _as_bound(self, bound))

    def __ge__(self, bound: Any) -> "Limit":
        return Limit(self, ">=", _as_bound(self, bound))

    def __lt__(self, bound: Any) -> NoReturn:
        raise TypeError(f"{self} has a strict limit, which no estimate can show. Use <= or >=.")

    __gt__ = __lt__

    def __repr__(self) -> str:
        names = [repr(name) for name in self.names if name is not None]
        level = [f"level={self.level}"] if hasattr(self, "level") else []
        return f"{type(self).__name__}({', '.join(names + level)})"


@dataclasses.dataclass(frozen=True, repr=False)
class Mean(Statistic):
    """The expected value of an output; with no name, of the simulator's one scalar.

    The mean of a yes-or-no output is a probability.

    >>> Mean("late") <= 0.2
    Mean('late') <= 0.2
    """

    output: str | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class _AtLevel(Statistic):
    output: str | None = None
    _: dataclasses.KW_ONLY
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "level", checks.number("level", self.level, above=0, below=1))


class Quantile(_AtLevel):
    """The value that an output stays at or below with the probability `level`."""

    @property
    def tail(self) -> float:
        return min(self.level, 1 - self.level)


class CVaR(_AtLevel):
    """The mean of the worst `1 - level` share of an output.

    Worst is high when it is minimised or under `<=`, and low when maximised or under `>=`.
    """

    @property
    def tail(self) -> float:
        return 1 - self.level


@dataclasses.dataclass(frozen=True)
class Limit:
    statistic: Statistic
    relation: str  # "<=" or ">="
    bound: float | tuple[float, ...]

    def at(self, bound: Any) -> "Limit":
        return Limit(self.statistic, self.relation, _as_bound(self.statistic, bound))

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"{self} is a limit, with no truth value. Write a range as two limits, and list them "
            "in subject_to."
        )

    def __repr__(self) -> str:
        bound = list(self.bound) if isinstance(self.bound, tuple) else self.bound
        return f"{self.statistic} {self.relation} {bound}"


def _as_bound(statistic: Statistic, bound: Any) -> float | tuple[float, ...]:
    name = f"The bound of {statistic}"
    checks.at_most(name, bound, limits.OUTPUTS, "Pass one for each element of the output.")
    checks.unlabelled(name, bound)
    if np.ndim(bound) == 1 and len(bound):
        return tuple(checks.number(name, each) for each in bound)
    return checks.number(name, bound)
