"""The monomials of degrees 1 and up, lower degrees first. Points are columns here."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

# As many as a core's cache holds.
NUMBERS_IN_A_PIECE = 2**16


def count(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, degree) - 1


def values(points: np.ndarray, degree: int) -> np.ndarray:
    """(monomials, points)."""
    dimension = len(points)
    table = np.empty((count(dimension, degree), points.shape[1]))
    table[:dimension], filled = points, dimension
    for lower in range(1, degree):
        end = filled
        for axis in range(dimension):
            # Those of the degree below that have no earlier axis as a factor come last.
            size = math.comb(dimension - axis + lower - 1, lower)
            np.multiply(points[axis], table[end - size : end], out=table[filled : filled + size])
            filled += size
    return table


def in_pieces(points: np.ndarray, degree: int) -> Iterator[tuple[slice, np.ndarray]]:
    """`values` for a few points at a time, since moving the whole table costs more than its use."""
    step = max(NUMBERS_IN_A_PIECE // count(len(points), degree), 512)
    for begin in range(0, points.shape[1], step):
        piece = slice(begin, begin + step)
        yield piece, values(points[:, piece], degree)


def gradients(points: np.ndarray, degree: int) -> np.ndarray:
    """(axes, monomials, points)."""
    powers, lowered = _derivatives(len(points), degree)
    return powers * np.vstack([np.ones(points.shape[1]), values(points, degree - 1)])[lowered]


@functools.cache
def _derivatives(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each axis and monomial: its power, and the place of the rest (0 is the constant)."""
    orders = (
        itertools.combinations_with_replacement(range(dimension), n) for n in range(degree + 1)
    )
    places = {factors: place for place, factors in enumerate(itertools.chain(*orders))}
    powers, lowered = np.zeros((2, dimension, len(places)), int)
    for factors, place in places.items():
        for index, axis in enumerate(factors):
            powers[axis, place] += 1
            lowered[axis, place] = places[factors[:index] + factors[index + 1 :]]
    return powers[:, 1:, None], lowered[:, 1:]
