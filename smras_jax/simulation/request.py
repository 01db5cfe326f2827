"""What a simulator is asked, and what it answers. Shapes are those of one seed."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

# Batches for a sample: the agreement of its two halves measures the noise.
HALVES = 2
# Batches for an estimate: they measure variance and skewness almost as single observations would.
MOST_BATCHES = 256
# Failures beside a score within this factor of the largest float are taken for overflow.
HEADROOM = 16


class Request(NamedTuple):
    """Observe each wanted point `replications` times.

    Replication j of a point belongs to its batch j mod `batches`.
    """

    seed: Any  # (2,)
    stream: Any  # see `streams.label`
    points: Any  # (capacity, dimension)
    wanted: Any  # (capacity,)
    size: Any  # no point from this index on is wanted
    replications: Any
    batches: Any  # a power of two

    def without(self, is_out: np.ndarray) -> Self:
        """Of a batch: those seeds ask nothing."""
        return self._replace(
            wanted=self.wanted & ~is_out[:, None], replications=self.replications * ~is_out
        )

    def with_room(self, capacity: int) -> Self:
        """Of a batch in NumPy."""
        padding = (0, 0), (0, capacity - self.wanted.shape[1])
        if not padding[1][1]:
            return self
        return self._replace(
            points=np.pad(self.points, (*padding, (0, 0)), "edge"),
            wanted=np.pad(self.wanted, padding),
        )


class Readings(NamedTuple):
    """What there is beside the scores, if a problem has `Terms`. The cells are the same."""

    margins: Any  # (limits, cells): a limit holds where their mean is at most zero; may be inf
    outputs: Any  # (columns, cells): the means of the finite ones
    failures: Any  # (columns, cells)
    # (1 + limits, 2, 3), as a score and then as margins: the low end, the value and the high end of
    # a quantile at each of the first two points. NaN for any other statistic.
    quantiles: Any
    margin_failures: Any = None  # (cells,): fewer than the score's, if the objective alone fails


class Summary(NamedTuple):
    """Scores, higher being better. Batch b of point i is cell i * batches + b."""

    means: Any  # (cells,): of the finite replications; zero if there is none
    failures: Any  # (cells,): replications that gave NaN or an infinity
    worst: Any  # the lowest finite score, or with `Terms` that of any cell; inf if there was none
    is_huge: Any  # whether a mean is within `HEADROOM` of the largest of the simulator's floats
    violations: Any  # (capacity,) or None: above zero, a point was not observed
    readings: Readings | None = None
    bounds: Any = None  # of the limits, if each scenario has its own


class Load(NamedTuple):
    """What the requests of one run will usually be like."""

    seeds: int
    observations: int  # of each seed
    common: bool  # whether its points share their random numbers
    points: int  # of each seed
    longest: int = MOST_BATCHES  # the most observations of a seed in any request


def cells_for(capacity: int) -> int:
    return max(HALVES * capacity, MOST_BATCHES)


def has_huge_mean(means: Any) -> Any:
    """`Summary.is_huge` for each seed, from the means of its cells."""
    return means.max(axis=1) > means.__array_namespace__().finfo(means.dtype).max / HEADROOM


def no_request(seeds: int, capacity: int, dimension: int, dtype: np.dtype) -> Request:
    names, points = np.zeros((seeds, 2), np.uint32), np.zeros((seeds, capacity, dimension), dtype)
    return Request(names, names[:, 0], points, points[..., 0] > 0, *np.zeros((3, seeds), np.int32))


def no_summary(seeds: int, limits: int, columns: int | None) -> Summary:
    """Of no more than `MOST_BATCHES` cells. Without `Terms`, there are no `columns`."""

    def cells(*rows: int, kind: Any = float) -> Any:
        return jnp.zeros((seeds, *rows, MOST_BATCHES), kind)

    readings = None
    if columns is not None:
        quantiles = jnp.zeros((seeds, 1 + limits, 2, 3))
        failures = cells(columns, kind=np.int32), cells(kind=np.int32)
        readings = Readings(cells(limits), cells(columns), failures[0], quantiles, failures[1])
    return Summary(cells(), cells(kind=np.int32), jnp.zeros(seeds), None, None, readings)


def batch_sizes(replications: Any, batches: int) -> Any:
    """How many of the `replications` fall into each batch, on a new last axis."""
    later = np.arange(batches - 1, -1, -1, dtype=np.int32).reshape(*[1] * replications.ndim, -1)
    return (replications[..., None] + later) >> (batches.bit_length() - 1)
