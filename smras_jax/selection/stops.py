"""Why a search stopped."""

import enum

import numpy as np


class Stop(enum.IntEnum):
    """The members of `Status`, as numbers that can be traced. Files hold them, so they stay."""

    INTERRUPTED = NOT_YET = 0  # a search that goes on has this status if it is cut short
    BUDGET = 1
    ITERATIONS = 2
    TIME = 3
    STOPPED = 4
    CONVERGED = 5
    FLAT = 6
    DIVERGED = 7
    FAILED = 8
    INFEASIBLE = 9
    UNSETTLED = 10

    @property
    def code(self) -> np.int32:
        return np.int32(self)
