"""The objective and the limits, and where they find their numbers among the outputs."""

import copy
import dataclasses
import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.functions import UNSEEN, Function, Reading
from smras_jax.definition.outputs import ONE_SCALAR, Shapes
from smras_jax.definition.statistics import Limit, Mean, Statistic
from smras_jax.support import checks, limits
from smras_jax.support.pytrees import Pytree

CONFIDENCE = 0.95
# With fewer observations beyond a quantile, none of them bounds it with 97.5% confidence.
LEAST_IN_TAIL = 4


class Goal(NamedTuple):
    objective: Statistic
    subject_to: tuple[Limit, ...]
    maximize: bool

    @classmethod
    def of(cls, objective: Any, subject_to: Any, maximize: Any) -> Self:
        """From what a user passed."""
        if isinstance(objective, str | None):
            objective = Mean(objective)
        if not isinstance(objective, Statistic):
            raise TypeError(
                f"objective is {objective!r}. Pass the name of an output, or its Mean, Ratio, "
                "Quantile, CVaR or Function; limits go into subject_to."
            )
        is_list = isinstance(subject_to, Iterable) and not isinstance(subject_to, str)
        listed = tuple(subject_to) if is_list else () if subject_to is None else (subject_to,)
        for limit in listed:
            if not isinstance(limit, Limit):
                raise TypeError(
                    f"subject_to holds {limit!r}, which is no limit. Pass a list such as "
                    '[Mean("late") <= 0.2]; a function of x goes into constraints.'
                )
        return cls(objective, listed, checks.flag("maximize", maximize))

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        return self.objective, *(limit.statistic for limit in self.subject_to)

    @property
    def is_plain(self) -> bool:
        """Whether it is the mean of one scalar, with no limit."""
        return self.objective == Mean() and not self.subject_to

    def guessed_shapes(self) -> Shapes:
        """To begin with, until a Python simulator has shown its outputs."""
        shapes = {name: () for statistic in self.statistics for name in statistic.names}
        for limit in self.subject_to:
            if isinstance(limit.bound, tuple) and UNSEEN not in limit.statistic.names:
                shapes[limit.statistic.names[0]] = np.shape(limit.bound)  # type: ignore[assignment]
        return tuple(sorted(shapes.items(), key=str))


@dataclasses.dataclass(frozen=True)
class Term:
    """A statistic, and for each of the outputs that it reads, the columns of its elements."""

    statistic: Statistic = dataclasses.field(compare=False)
    sign: int  # that makes higher worse
    columns: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]
    formula: Statistic | Reading  # the statistic itself, or what a `Function` computes

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def mixes(self) -> bool:
        """Whether each element may read any of the columns, and in either direction."""
        return isinstance(self.formula, Reading) and self.formula.shape is not None

    @property
    def fewest(self) -> int:
        """The observations that an interval needs for its tail."""
        return round(LEAST_IN_TAIL / self.statistic.tail) if self.statistic.tail < 1 else 0


class Terms(Pytree):
    """A `Goal` for outputs of known shapes. Bounds are traced, so new ones compile nothing.

    Attributes:
        bounds: one for each element of each limit, times its sign. A *margin* is the signed
            statistic less this, so a limit holds where its margin is at most zero.
        critical_value: the standard errors on each side of a limit's interval.
    """

    def __init__(self, goal: Goal, shapes: Shapes, confidence: float = CONFIDENCE) -> None:
        self.shapes = shapes
        self.objective = _term("objective", goal.objective, -1 if goal.maximize else 1, shapes)
        if self.objective.shape:
            raise ValueError(
                f"objective is {goal.objective}, a vector of length {self.objective.shape[0]}. "
                "Return its sum or its largest element as another output, and name that."
            )
        self.limits = tuple(_limit(limit, shapes) for limit in goal.subject_to)
        pairs = zip(goal.subject_to, self.limits, strict=True)
        bounds = [_bounds(limit, term) for limit, term in pairs]
        self.bounds: Any = np.concatenate([np.zeros(0), *bounds])
        self.critical_value: Any = critical_value_of(confidence)

    @property
    def width(self) -> int:
        return outputs.width(self.shapes)

    @property
    def score_column(self) -> int:
        """One whose failures are those of the objective."""
        return self.objective.columns[0][0]

    @property
    def margin_column(self) -> int:
        """One whose failures are those of the limits."""
        return self.limits[0].columns[0][0] if self.limits else self.score_column

    @property
    def limits_the_objective(self) -> bool:
        """Whether a limit reads one of its outputs."""
        return bool(np.any(self._are_read([self.objective]) & self._are_read(self.limits)))

    @property
    def tail(self) -> float:
        """The least share of the observations that decides a statistic."""
        return min(term.statistic.tail for term in (self.objective, *self.limits))

    def with_bounds(self, bounds: Any) -> Self:
        """Those of one scenario; or its own, if `bounds` is None."""
        terms = copy.copy(self)
        terms.bounds = self.bounds if bounds is None else bounds
        return terms

    def as_observed(self, rows: Any) -> Any:
        """With NaN in all the columns that fail together, and a stand-in for each infinity that
        breaks a limit: see `with_infinities`.

        A failure of the objective alone leaves the limits their outputs, which can show the way.
        """
        xp, shape = rows.__array_namespace__(), (*[1] * (rows.ndim - 1), -1)
        objective, limited = (self._are_read(own) for own in ([self.objective], self.limits))
        limited = limited | (objective & self.limits_the_objective)
        for sign in (1, -1):
            places = [c for term in self.limits for c in _broken_by(term, sign)]
            breaks = np.isin(np.arange(self.width), places).reshape(shape) & (rows == sign * np.inf)
            rows = xp.where(breaks, sign * stand_in(rows), rows) if places else rows
        objective, limited = objective.reshape(shape), limited.reshape(shape)
        fails = [
            own & xp.any(read & ~xp.isfinite(rows), axis=-1, keepdims=True)
            for own, read in ((objective, objective | limited), (limited, limited))
        ]
        return xp.where(fails[0] | fails[1], np.nan, rows)

    def with_infinities(self, means: Any, axis: int) -> Any:
        """Of the outputs, which lie along that axis."""
        shape = [-1 if own == axis else 1 for own in range(means.ndim)]
        is_limited = self._are_read(self.limits).reshape(shape)
        return means.__array_namespace__().where(is_limited, with_infinities(means), means)

    def _are_read(self, terms: Iterable[Term]) -> np.ndarray:
        read = [column for term in terms for own in term.columns for column in own]
        return np.isin(np.arange(self.width), read)

    def require_enough(self, observations: int, source: str) -> None:
        """For an interval on each statistic."""
        rarest = max((self.objective, *self.limits), key=lambda term: term.fewest)
        if observations < (needed := rarest.fewest):
            raise ValueError(
                f"The level of {rarest.statistic} is too extreme: its interval needs {needed:,} "
                f"observations, and {source} {observations:,}. Allow more, or use a milder level."
            )


def with_infinities(means: Any) -> Any:
    """Sums skip infinities as failures. So one that counts goes through them as a huge number, of
    which any mean is still far larger than a real one.
    """
    is_huge = abs(means) >= stand_in(means) / limits.REPLICATIONS
    return means.__array_namespace__().where(is_huge, means * np.inf, means)


def _broken_by(term: Term, sign: int) -> tuple[int, ...]:
    """The columns in which an infinity of that sign breaks the limit."""
    if term.mixes:
        return sum(term.columns, ())
    denominators = sum(term.columns[1:], ())
    return term.columns[0] * (term.sign == sign) + denominators * (term.sign < 0 < sign)


def stand_in(like: Any) -> float:
    return float(np.finfo(like.dtype).max) / 4


def critical_value_of(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)


def terms_of(goal: Goal, shapes: Shapes | None, confidence: float = CONFIDENCE) -> Terms | None:
    """None for the mean of one scalar, which needs none. Unknown `shapes` are guessed."""
    if goal.is_plain and shapes in (None, ONE_SCALAR):
        return None
    return Terms(goal, shapes or goal.guessed_shapes(), confidence)


def _term(argument: str, statistic: Statistic, sign: int, shapes: Shapes) -> Term:
    places = outputs.columns(shapes)
    formula = statistic.reading(shapes) if isinstance(statistic, Function) else statistic
    if isinstance(formula, Reading) and formula.names and formula.shape is not None:
        each = tuple(tuple(places[name].ravel().tolist()) for name in formula.names)
        return Term(statistic, sign, each, formula.shape, formula)
    for name in statistic.names:
        if name not in places:
            cause = "no output" if name is None else f"the unknown output {name!r}"
            remedy = "Return a dict" if shapes == ONE_SCALAR else "Name one of those"
            raise ValueError(
                f"{argument} names {cause}. The outputs are: {outputs.describe(shapes)}. {remedy}."
            )
    read = [places[name] for name in statistic.names]
    if len({part.shape for part in read if part.ndim}) > 1:
        raise ValueError(f"{argument} has {statistic}, of vectors of two lengths. Match them.")
    read = list(np.broadcast_arrays(*read))
    columns = tuple(tuple(part.ravel().tolist()) for part in read)
    return Term(statistic, sign, columns, read[0].shape, formula)


def _limit(limit: Limit, shapes: Shapes) -> Term:
    term = _term("subject_to", limit.statistic, 1 if limit.relation == "<=" else -1, shapes)
    is_guess = term.mixes and UNSEEN in dict(shapes)
    return dataclasses.replace(term, shape=np.shape(limit.bound)) if is_guess else term


def _bounds(limit: Limit, term: Term) -> np.ndarray:
    bounds = np.array(limit.bound)
    if bounds.ndim and bounds.shape != term.shape:
        raise ValueError(
            f"subject_to has {limit}, with {len(bounds)} bounds for an output of shape "
            f"{term.shape}. Pass one bound, or one for each element."
        )
    return term.sign * np.broadcast_to(bounds, term.shape).ravel()
