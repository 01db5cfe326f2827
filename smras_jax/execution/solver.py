"""What the host asks of a solver. It serves a group of seeds, in NumPy and the user's units."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from smras_jax.results.history import Row
from smras_jax.search import State
from smras_jax.selection.shortlist import Findings, Shortlist
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import Request, Summary
from smras_jax.solvers.evidence.samples import Evidence

# The violations of the constraints by points of each seed, or at least by those that are listed.
Check = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Progress(NamedTuple):
    """Of each seed's search. The counts leave out its closing."""

    iteration: np.ndarray
    stop: np.ndarray
    spent: np.ndarray
    failed: np.ndarray
    left: np.ndarray


class Demand(NamedTuple):
    """How far the searches may go."""

    until: int  # a seed waits once it has made so many iterations
    halt: Stop  # why they are all to stop now, if they are
    is_idle: np.ndarray  # these wait in any case
    check: Check
    lag: float = 0  # while fewer calls follow a seed's oldest open round, it may ask for another
    may_leave: bool = True  # whether SMRAS could take a seed over now


class Solver(Protocol):
    """It is replaced whole, so Ctrl-C cannot leave it half updated."""

    @property
    def progress(self) -> Progress: ...

    def ask(self, demand: Demand) -> tuple[Self, Request | None]:
        """None if no seed can move."""

    def tell(self, request: Request, summary: Summary, demand: Demand) -> tuple[Self, Row]:
        """Also the round's entries of the history. Idle seeds stay as they were before `ask`."""

    def shortlist(self) -> tuple[Shortlist, Findings]: ...

    def latest(self) -> Row:
        """Each seed's last entry."""

    def state(self) -> State: ...

    def evidence(self) -> Evidence: ...
