"""Estimates as users get them."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.outputs import Shapes
from smras_jax.selection.intervals import Event

# An event that n observations all miss has a chance below this over n, with 95% confidence.
RULE_OF_THREE = 3
# So few observations must show this share of the largest noise that the search saw. More need show
# far less, since they can be believed if the noise is smaller at the answer.
HANDFUL, MOST_TRACE = 20, 1 / 2


class _Fields(NamedTuple):
    value: Any
    interval: Any
    observations: Any
    failures: Any


class Estimate(_Fields):
    """`interval` is (low, high), on a last axis: (-inf, inf) if there are under five observations.

    From `evaluate` and `compare`, `outputs` has an `Estimate` of the mean of each named output.
    """

    outputs: Mapping[str, "Estimate"] = MappingProxyType({})


@dataclasses.dataclass(frozen=True, eq=False)
class LimitEstimate:
    """One of `subject_to` at the answer. For a vector, each field has an axis of its elements.

    Attributes:
        limit: as it was given.
        value: the estimate of its statistic.
        interval: (low, high), at the config's `confidence`.
        met: whether the whole interval is within the bound.
        binds: whether it holds the answer back, so that a looser bound would allow a better one.
    """

    limit: Any
    value: Any
    interval: Any
    met: Any
    binds: Any


def of_outputs(table: np.ndarray, shapes: Shapes, is_batch: bool) -> dict[str, Estimate]:
    """From (seeds, columns, 5): a value, the ends of its interval, observations and failures."""
    found = {}
    for name, places in outputs.named(shapes).items():
        own = table[:, places]
        value, low, high, observations, failures = np.moveaxis(own, -1, 0)
        counts = observations.astype(np.int64), failures.astype(np.int64)
        parts = value, np.stack([low, high], axis=-1), *counts
        found[name] = Estimate(*(for_user(part, is_batch) for part in parts))
    return found


def for_user(values: np.ndarray, is_batch: bool) -> Any:
    """A copy, without the leading axis of seeds unless `is_batch`."""
    if is_batch:
        return values.copy()
    return values.item() if values.ndim == 1 else values[0].copy()


def as_rounded(
    value: np.ndarray, interval: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Allow for the rounding of a JAX simulator's floats, at that `level` of its outputs. No number
    of observations averages it out. Also whether it has widened the interval.
    """
    with np.errstate(all="ignore"):
        step = np.nan_to_num(np.spacing(np.abs(level).astype(jax.numpy.result_type(float))))
        ends = np.fmin(interval[..., 0], value - step), np.fmax(interval[..., 1], value + step)
    return np.stack(ends, axis=-1), interval[..., 1] - interval[..., 0] < step


def widened(
    interval: np.ndarray, means: np.ndarray, sizes: np.ndarray, event: Event
) -> tuple[np.ndarray, np.ndarray]:
    """Allow for an `event` that the batches missed. Also whether that has doubled the interval."""
    count, width = np.maximum(sizes.sum(axis=-1), 1), interval[..., 1] - interval[..., 0]
    with np.errstate(all="ignore"):
        mean = np.sum(sizes / count[..., None] * means, axis=-1, keepdims=True)
        # A handful of observations may miss the long tail of even ordinary noise.
        shares = 0, MOST_TRACE * np.minimum(HANDFUL / count, 1) ** 2
        rare, extra = (
            RULE_OF_THREE * event.if_missed(means - mean, sizes, own) / count for own in shares
        )
    return interval + extra[..., None] * np.array([-1, 1]), 2 * rare > width
