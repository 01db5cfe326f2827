"""The two ways in which a run ends early. Each carries the result so far.

Raised in a study, each also has the results of the runs that were done, as `finished`.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


class SimulationError(RuntimeError):
    """The simulator, a worker or the callback raised an exception, which is the `__cause__`.

    `x` is the point at which it happened, or None if no single point is to blame. `result` is the
    result up to the last whole iteration, or None.
    """

    def __init__(self, message: str, x: Any = None) -> None:
        super().__init__(message)
        self.x = x
        self.result: Any = None
        self.finished: dict = {}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `result` is the result up to the last whole iteration, or None."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.result: Any = None
        self.finished: dict = {}


@contextlib.contextmanager
def carrying(so_far: Callable[[], Any]) -> Iterator[None]:
    """Either way of ending gets this `result`, unless a run inside has given it one."""
    try:
        yield
    except (SimulationError, Interrupted) as error:
        error.result = so_far() if error.result is None else error.result
        raise
    except KeyboardInterrupt as cause:
        interrupted = Interrupted("Ctrl-C. The work so far is this exception's `result`.")
        interrupted.result = so_far()
        raise interrupted from cause
