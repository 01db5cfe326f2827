"""Points as the surrogate sees them: ordered coordinates in first spreads, then options one-hot."""

import numpy as np

from smras_jax.spaces import Space


class Coordinates:
    """The simulator gets its points as floats of this `dtype`."""

    def __init__(self, space: Space, first_spread: np.ndarray, dtype: np.dtype) -> None:
        self.space, self.options, self._dtype = space, options_of(space), dtype
        self.ordered = np.flatnonzero(self.options == 0)
        self.units = np.where(first_spread > 0, first_spread, 1)[self.ordered].astype(float)
        self.lower, self.upper = (np.asarray(own, float)[self.ordered] for own in space._bounds)
        self.is_whole = ~space.continuous[self.ordered]

    def features(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Those of the `centre` are zero."""
        parts = [(points - centre)[:, self.ordered] / self.units]
        for index in np.flatnonzero(self.options):
            options = np.arange(self.options[index])
            parts.append((points[:, index, None] == options) - 1.0 * (centre[index] == options))
        return np.hstack(parts)

    def moved(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By steps in the ordered features. They are not snapped."""
        points = np.array(np.broadcast_to(points, (len(steps), points.shape[-1])))
        points[:, self.ordered] += steps * self.units
        return points

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """As the simulator would get them."""
        return np.asarray(self.space.snap(points), self._dtype).astype(float)


def options_of(space: Space) -> np.ndarray:
    """For each coordinate, how many unordered options it has; zero if it is ordered."""
    assert space._option_counts is not None
    return np.array(space._option_counts)


def feature_count(space: Space) -> int:
    return int(options_of(space).clip(1).sum())
