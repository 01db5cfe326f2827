"""The late samples of a search, kept for choosing its answer."""

from typing import NamedTuple, Self

import numpy as np

# Up to this dimension whole samples are kept, for a local model; above it, only their best points.
MODELLED = 16


def kept_points(dimension: int) -> int:
    return 512 if dimension <= MODELLED else 16


class Sample(NamedTuple):
    """One iteration, with a leading axis of seeds. A score is `level + unit * scores`."""

    iteration: np.ndarray  # 0 for a seed that sat it out
    replications: np.ndarray
    points: np.ndarray
    scores: np.ndarray  # -inf where there is no usable one
    level: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(
        cls, row: dict, points: np.ndarray, scores: np.ndarray, level: np.ndarray, unit: np.ndarray
    ) -> Self:
        size = row["sample_size"][row["iteration"] > 0].max()
        kept = points[:, :size].copy(), scores[:, :size].copy()
        return cls(row["iteration"], row["replications"], *kept, level, unit)


class Evidence(NamedTuple):
    """The usable points of one seed, in the order of their iterations."""

    iteration: np.ndarray
    replications: np.ndarray
    points: np.ndarray
    scores: np.ndarray

    def where(self, mask: np.ndarray) -> Self:
        if mask.all():
            return self
        places = np.flatnonzero(mask)
        return type(self)(*(part.take(places, axis=0) for part in self))


def forget_old(samples: tuple[Sample, ...], done: np.ndarray, memory: int) -> tuple[Sample, ...]:
    """Keep what lies within `memory` iterations of some seed's last, so that memory stays flat."""
    if len(samples) <= memory or done.max() % 32:
        return samples
    return tuple(
        sample for sample in samples if np.any(sample.iteration > np.maximum(done - memory, 0))
    )


def evidence_of(samples: tuple[Sample, ...], seed: int, after: int, dimension: int) -> Evidence:
    """What `seed` observed in the iterations later than `after`."""
    own = [sample for sample in samples if sample.iteration[seed] > max(after, 0)]
    if not own:
        return Evidence(np.zeros(0, int), np.zeros(0, int), np.zeros((0, dimension)), np.zeros(0))
    lengths = [sample.scores.shape[1] for sample in own]
    iteration, replications, level, unit = (
        np.repeat([getattr(sample, name)[seed] for sample in own], lengths)
        for name in ("iteration", "replications", "level", "unit")
    )
    points = np.concatenate([sample.points[seed] for sample in own], dtype=np.float64)
    with np.errstate(over="ignore"):
        scores = level + unit * np.concatenate([sample.scores[seed] for sample in own])
    return Evidence(iteration, replications, points, scores).where(np.isfinite(scores))
