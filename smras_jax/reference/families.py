"""The paper's two families. Each value is one distribution, and its fields are theta."""

from typing import NamedTuple, Self

import numpy as np


class Normal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        variances, axes = np.linalg.eigh(self.covariance)
        return np.sqrt(np.maximum(variances, 1e-30 * variances.max())), axes

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        deviations, axes = self._axes()
        return self.mean + (rng.standard_normal((count, len(self.mean))) * deviations) @ axes.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        deviations, axes = self._axes()
        white = (points - self.mean) @ axes / deviations
        return -np.sum(white**2 / 2 + np.log(deviations * np.sqrt(2 * np.pi)), axis=1)

    def fit(self, points: np.ndarray, weights: np.ndarray, about_previous_mean: bool) -> Self:
        mean = weights @ points
        gaps = points - (self.mean if about_previous_mean else mean)
        return self._replace(mean=mean, covariance=(weights * gaps.T) @ gaps)

    def mode(self) -> np.ndarray:
        return self.mean

    def answer(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.mode()


class Allocation(NamedTuple):
    """Slot j gets i with probability `table[j, i]`, conditioned on the total being the last i."""

    table: np.ndarray

    def _splits(self, combine: np.ufunc = np.logaddexp) -> np.ndarray:
        """[j, n, i]: the log weight that slot j gets i, and the later slots the rest of n."""
        amounts = np.arange(self.table.shape[1])
        rest = amounts[:, None] - amounts
        later, splits = np.where(amounts == 0, 0, -np.inf), []
        for own in self._logs()[::-1]:
            splits.append(np.where(rest >= 0, own + later[rest], -np.inf))
            later = combine.reduce(splits[-1], axis=1)
        return np.array(splits[::-1])

    def _logs(self) -> np.ndarray:
        return np.log(np.maximum(self.table, 1e-30))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        left, columns = np.full(count, self.table.shape[1] - 1), []
        for splits in self._splits():
            columns.append(np.argmax(splits[left] + rng.gumbel(size=splits[left].shape), axis=1))
            left = left - columns[-1]
        return np.column_stack(columns)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        normaliser = np.logaddexp.reduce(self._splits()[0, -1])
        return self._logs()[np.arange(len(self.table)), points].sum(axis=1) - normaliser

    def fit(self, points: np.ndarray, weights: np.ndarray, about_previous_mean: bool) -> Self:
        rows = [np.bincount(column, weights, self.table.shape[1]) for column in points.T]
        return self._replace(table=np.array(rows))

    def mode(self) -> np.ndarray:
        left, amounts = self.table.shape[1] - 1, []
        for splits in self._splits(np.maximum):
            amounts.append(np.argmax(splits[left]))
            left -= amounts[-1]
        return np.array(amounts)

    def answer(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Division by the density keeps the table flat, so its mode says little."""
        return best_of(points, scores)


def best_of(points: np.ndarray, scores: np.ndarray) -> np.ndarray:
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    return distinct[np.argmax(np.bincount(which, scores) / np.bincount(which))]
