"""The statistics of a tail, each as the mean of one term for each observation."""

import dataclasses
from typing import Any

import numpy as np

from smras_jax.definition.cells import Cells
from smras_jax.definition.statistics import Statistic, Use
from smras_jax.support import checks
from smras_jax.support.counts import ROUNDING

# A sample quantile follows one observation, so its slope in x never steadies. The search takes the
# mean of the order statistics within this many standard errors of it instead.
WINDOW = 1.5
# A tail of one observation would show no noise, so a small sample gets a milder level.
LEAST_TAIL = 2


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

    def read(self, values: Any, cells: Cells, use: Use) -> tuple[Any, Any]:
        level, ordered = self.level if use.sign > 0 else 1 - self.level, cells.ordered(values)
        ranges = _ranges(ordered, level, cells, use.critical_value)
        if use.bounds is None:
            return _smooth_quantile(values, ordered, level, cells), ranges
        return _chance(use.margins(values), level, cells), ranges


class CVaR(_AtLevel):
    """The mean of the worst `1 - level` share of an output.

    Worst is high when it is minimised or under `<=`, and low when maximised or under `>=`.
    """

    @property
    def tail(self) -> float:
        return 1 - self.level

    def read(self, values: Any, cells: Cells, use: Use) -> tuple[Any, Any]:
        return use.margins(_cvar(values, self.level, cells, use.is_sample)), None


def _cvar(values: Any, level: float, cells: Cells, is_sample: Any) -> Any:
    """The formula of Rockafellar and Uryasev (2000), at the point's own sample quantile.

    That is too mild by about half an observation in the tail, as an exponential tail shows. The
    few replications of a search's sample make up for it.
    """
    xp, count = values.__array_namespace__(), cells.total(cells.finite).clip(1)
    tail = xp.minimum(xp.maximum((1 - level) * count, LEAST_TAIL), count)
    pivot = cells.at_rank(cells.ordered(values), xp.ceil(count - tail))
    tail = xp.where(is_sample, tail - level / 2, tail)
    return pivot + xp.maximum(values - pivot, 0) * (count / tail)[None]


def _smooth_quantile(values: Any, ordered: Any, level: float, cells: Cells) -> Any:
    """The mean of the order statistics above the rank `low`, up to `high`."""
    xp, count = values.__array_namespace__(), cells.total(cells.finite).clip(1)
    centre = xp.maximum(xp.minimum(level * count, count - LEAST_TAIL / 2), LEAST_TAIL / 2)
    half = xp.minimum(WINDOW * xp.sqrt(level * (1 - level) * count), count - centre)
    half = xp.maximum(xp.minimum(half, centre), 1)
    low, high = xp.round(centre - half), xp.minimum(xp.round(centre + half), count)
    least, most = cells.at_rank(ordered, low), cells.at_rank(ordered, high)
    inside = (xp.clip(values, least, most) - least) * count[None]
    return least + (inside - (most - least) * (count - high)[None]) / (high - low)[None]


def _chance(excess: Any, level: float, cells: Cells) -> Any:
    """A quantile is within its bound if few enough observations pass it, and that has no bias.

    Where they all do, their size shows the way back. It is kept small beside the chance, since a
    wide range of margins would soften the penalty.
    """
    xp, weights = excess.__array_namespace__(), cells.finite[None]
    passes = (excess > 0).astype(excess.dtype)
    is_lost = cells.total(weights * (1 - passes)) == 0
    usual = xp.sum(weights * xp.abs(excess), axis=1, keepdims=True) / weights.sum().clip(1)
    beyond = xp.where(is_lost, excess / xp.where(usual > 0, usual, 1), 0)
    return passes + (1 - level) * (beyond - 1)


def _ranges(ordered: Any, level: float, cells: Cells, critical_value: Any) -> Any:
    """At the first two points: a quantile, between the order statistics that bound it.

    Their ranks are quantiles of the binomial, by Cornish and Fisher's expansion.
    """
    xp, firsts = ordered.__array_namespace__(), np.arange(2, dtype=np.int32) * cells.length
    firsts = xp.minimum(firsts, ordered.shape[1] - cells.length)  # there may be only one point
    count = cells.total(cells.finite)[firsts]
    centre = level * count + (1 - 2 * level) * (critical_value**2 - 1) / 6 + 0.5
    half = critical_value * xp.sqrt(level * (1 - level) * count)
    middle = xp.ceil(level * count * (1 - ROUNDING))
    ranks = xp.stack([xp.floor(centre - half), middle, xp.ceil(centre + half)], axis=1)
    places = firsts[:, None] + xp.maximum(xp.minimum(ranks, count[:, None]) - 1, 0).astype(np.int32)
    found = xp.where((ranks < 1)[None], -np.inf, ordered[:, places])
    return xp.where((ranks > count[:, None])[None], np.inf, found)
