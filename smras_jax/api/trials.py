"""Which calls of the open rounds a user has been handed, and by which ids."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from smras_jax.execution.pipeline import Pipeline
from smras_jax.execution.python_round import PythonRound
from smras_jax.simulation import worker
from smras_jax.simulation.worker import Observations


class Trial(NamedTuple):
    """Observe `x` once. Drawing from `rng` gives common random numbers."""

    x: Any
    rng: np.random.Generator
    seed: int  # the same stream as a 32-bit number, for a simulator outside Python
    id: str  # for a job queue: `tell` takes it in place of the trial


def runs_of(calls: np.ndarray) -> list[np.ndarray]:
    """The places of each run of consecutive numbers."""
    runs = np.split(np.arange(len(calls)), np.flatnonzero(np.diff(calls) != 1) + 1)
    return [own for own in runs if len(own)]


class Desk:
    """The calls of each round go out in their order. An id names the round and the call."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.pending: dict[str, tuple[PythonRound, int]] = {}
        self.again: dict[str, None] = {}  # those of them that a file held, until they are reissued

    @property
    def has_trials_out(self) -> bool:
        return len(self.pending) > len(self.again)

    def trials(self, ids: Sequence[str]) -> list[Trial]:
        found = {}
        for own, begin, places in self._runs(ids):
            xs, entropies, _ = own.calls(begin, begin + len(places))
            for index, (place, entropy) in enumerate(zip(places, entropies, strict=True)):
                seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
                x, rng = worker.take(xs, index), worker.generator(entropy)
                found[place] = Trial(x, rng, seed, ids[place])
        return [found[place] for place in range(len(ids))]

    def hand_out(self, most: int) -> list[str]:
        ids = list(self.again)[:most]
        for name in ids:
            del self.again[name]
        for own in self.pipeline.rounds:
            ids += self._issued(own, min(own.handed + most - len(ids), own.size))
        return ids

    def restore(self, own: PythonRound, handed: int) -> None:
        """Those of its first so many calls that are not told are pending."""
        self.again |= dict.fromkeys(self._issued(own, handed))

    def _issued(self, own: PythonRound, end: int) -> list[str]:
        calls = np.setdiff1d(np.arange(own.handed, end), own.told_calls(own.handed), True).tolist()
        new = {f"{own.name}-{call}": (own, call) for call in calls}
        self.pending |= new
        own.handed = end
        return list(new)

    def ids_of(self, trials: Any) -> list[str]:
        """Of pending trials, each given once."""
        if isinstance(trials, Trial | str) or not hasattr(trials, "__iter__"):
            raise TypeError("trials is not a list. Pass one, as in tell([value], trials=[trial]).")
        ids = [own.id if isinstance(own, Trial) else own for own in trials]
        for name in ids:
            if not isinstance(name, str) or name not in self.pending:
                raise ValueError(
                    f"Trial {name!r} is not pending: it has been told already, or it is not of "
                    "this optimizer. Nothing was taken, so tell the others again without it."
                )
        if len(set(ids)) < len(ids):
            ((name, _),) = collections.Counter(ids).most_common(1)
            raise ValueError(f"Trial {name!r} is given twice. Nothing was taken: tell each once.")
        return ids

    def take(self, ids: Sequence[str], observed: Observations) -> None:
        for own, begin, places in self._runs(ids):
            own.enter(begin, observed._replace(rows=observed.rows[places]), "values has")
            for place in places:
                del self.pending[ids[place]]
                self.again.pop(ids[place], None)

    def _runs(self, ids: Sequence[str]) -> Iterator[tuple[PythonRound, int, list[int]]]:
        """Calls in a row of one sheet: their round, the first one's number, and their places."""
        by_round = collections.defaultdict(list)
        for place, name in enumerate(ids):
            own, call = self.pending[name]
            by_round[own].append((call, place))
        for own, pairs in by_round.items():
            calls, places = np.array(sorted(pairs)).T
            for run in runs_of(calls):
                yield own, int(calls[run[0]]), places[run].tolist()
