"""The rounds of a Python simulator that are under way.

A surrogate can plan an iteration while others are open. SMRAS and the closing have one round at a
time, since each is drawn from the results of the last.
"""

from collections.abc import Callable, Mapping

from smras_jax.definition.config import Config
from smras_jax.execution import open_rounds
from smras_jax.execution.python_round import PythonRound, checker
from smras_jax.execution.session import Session
from smras_jax.simulation.request import Request

# A slow call holds `run` up once all that may be planned without it is done. So each worker has up
# to this many calls planned ahead, provided that this many decisions can still build on each other.
MOST_WAVES_AHEAD, FEWEST_IN_A_ROW = 7, 6
# Beside those, a decision waits for the oldest round and for its own.
OTHER_WAVES = 2


def lag_of(config: Config) -> int:
    """How many calls `run` plans beyond the oldest round that it has not seen."""
    if (workers := config.concurrency or 1) == 1:
        return 0
    waves = config.budget // (FEWEST_IN_A_ROW * workers) - OTHER_WAVES
    return workers * min(max(waves, 1), MOST_WAVES_AHEAD)


class Pipeline:
    """It begins with the surrogates' open rounds, and any `other` one that a file has held."""

    def __init__(
        self, session: Session, constraints: Callable | None, other: Request | None = None
    ) -> None:
        self._session, self._constraints = session, constraints
        self._check = checker(session, constraints)
        requests = [own.request for own in self._of_surrogates]
        if other is not None and open_rounds.place_of(self._of_surrogates, other) is not None:
            requests = []  # in older files, one request serves both solvers
        requests += [] if other is None else [other]
        self.rounds = [PythonRound(session, own, constraints) for own in requests]

    @property
    def _of_surrogates(self) -> open_rounds.OpenRounds:
        first = self._session.groups[0].surrogates
        return () if first is None else first.open

    def is_surrogates(self, own: PythonRound) -> bool:
        return open_rounds.place_of(self._of_surrogates, own.request) is not None

    def is_only_surrogates(self, own: PythonRound) -> bool:
        first = self._session.groups[0].surrogates
        return bool(
            first and self.is_surrogates(own) and not own.request.wanted[~first.holds].any()
        )

    def open(self, until: int, lag: float) -> PythonRound | None:
        """Another round, if one can be planned now. See `Demand`."""
        session = self._session
        if self.rounds and session.groups[0].is_closing:
            return None
        group, request = session.groups[0].ask(until, session.halt, self._check, lag)
        new = [] if request is None else [PythonRound(session, request, self._constraints)]
        session.groups[0], self.rounds = group, self.rounds + new
        return new[0] if new else None

    def share_early_results(self) -> None:
        """Let the surrogates see the points that are done, in rounds that are not."""
        groups = self._session.groups
        for own in filter(self.is_surrogates, self.rounds):
            if own.parts and (first := groups[0].surrogates) is not None:
                groups[0] = groups[0]._replace(surrogates=first.heard(own.request, *own.so_far()))

    def finish(self, own: PythonRound, errors: Mapping[int, str] | None = None) -> None:
        """The scenarios with `errors` stay as they were before this round, and are set aside."""
        session, summary = self._session, own.summary()
        if errors and (new := errors.keys() - session.errors.keys()):
            session.set_aside({seed: errors[seed] for seed in sorted(new)})
        session.groups[0] = session.groups[0].tell(own.request, summary, self._check)
        self.rounds.remove(own)
