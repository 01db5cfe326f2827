"""What can be optimised or limited: a statistic of a simulator's outputs."""

import dataclasses
from typing import Any, NamedTuple, NoReturn

import numpy as np

from smras_jax.definition.cells import Cells
from smras_jax.support import checks, limits


class Use(NamedTuple):
    """What a statistic is read for."""

    sign: float  # by which its output was multiplied, so that higher is worse
    bounds: Any  # of a limit, likewise signed; None for the objective
    critical_value: Any  # of an interval, in normal deviations
    is_sample: Any  # whether the observations are the few of a search's sample

    def margins(self, values: Any) -> Any:
        return values if self.bounds is None else values - self.bounds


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

    def read(self, values: Any, cells: Cells, use: Use) -> tuple[Any, Any]:
        """A term for each cell, whose mean over a point's cells is its statistic, less any bounds.

        Also the intervals at the first two points, if the terms' own spread does not give them.
        With a `tail` below one, each cell holds a single observation.
        """
        return use.margins(values), None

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
