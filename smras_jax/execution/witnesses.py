"""How a checkpoint knows its simulator again: by its program in JAX, and by two calls in Python."""

import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

import smras_jax
from smras_jax.definition.problem import Problem
from smras_jax.definition.signatures import digest
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.job import Crash
from smras_jax.simulation.worker import Calls, Observations
from smras_jax.simulation.worksheet import Worksheet, violations_of

# Another machine may round otherwise, and a simulator may print few digits.
TOLERANCE = 1e-6
# A call that differs is made so many times in all. If those agree, it was no chance.
TRIES = 3


class Witness(Protocol):
    def described(self) -> dict[str, Any]:
        """As plain data."""

    def is_same(self, saved: dict[str, Any]) -> bool | None:
        """Whether the simulator is the one that was `described`. None if that cannot be told."""


class OfProgram:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def described(self) -> dict[str, Any]:
        return self._description

    @functools.cached_property
    def _description(self) -> dict[str, Any]:
        own = self._simulator
        parts = [(own.program, own.inputs), (own.constraints, own.constraint_inputs)]
        text = repr([(p.signature, list(map(digest, given[0]))) for p, given in parts if p])
        found = hashlib.sha256(re.sub(r" at 0x\w+", "", text).encode()).hexdigest()
        versions = [jax.__version__, smras_jax.__version__]
        return {"program": found, "versions": versions}

    def is_same(self, saved: dict[str, Any]) -> bool | None:
        """Other versions may trace the same code into another program."""
        now = self.described()
        if now["program"] == saved["program"]:
            return True
        return False if now["versions"] == saved["versions"] else None


class OfCalls:
    """The run's first finite call, which is far from the answer, and its latest, which is near.

    The `constraints` are known by their violations at some `points`.
    """

    def __init__(self, problem: Problem, perform: Callable, points: np.ndarray) -> None:
        self._problem, self._perform, self._points = problem, perform, points
        self._calls: list[dict[str, Any]] = []
        self._violations: list[float] | None = None

    @property
    def has_calls(self) -> bool:
        return bool(self._calls)

    def note(self, sheet: Worksheet, seen: Observations, is_sweep: bool, begin: int = 0) -> None:
        """Of what was `seen` in the sheet's calls from that one on."""
        for place in np.flatnonzero(np.isfinite(seen.rows).any(axis=1))[-1:]:
            index, request = begin + place, sheet.request
            (own,) = sheet.locate(index, index + 1)[0]
            call = {
                "point": request.points[sheet.seeds[own], sheet.candidates[own]].tolist(),
                "precision": request.points.dtype.name,
                "entropy": sheet.calls(index, index + 1).entropy.tolist(),
                "scenario": int(sheet.seeds[own]) * is_sweep,
                "outputs": seen.rows[place].tolist(),
            }
            self._calls = [*self._calls[:1], call]

    def disowns(self, sheet: Worksheet, seen: Observations, is_sweep: bool, begin: int) -> bool:
        """Whether another simulator made those calls. If not, it knows this one by them."""
        self.note(sheet, seen, is_sweep, begin)
        is_other = any(self._repeats(call) is False for call in self._calls)
        self._calls *= not is_other
        return is_other

    def described(self) -> dict[str, Any]:
        if self._violations is None and (constraints := self._problem.constraints) is not None:
            xs = self._problem.space.present(self._points)
            self._violations = violations_of(constraints, xs, len(self._points)).tolist()
        return {"calls": self._calls, "violations": self._violations or []}

    def is_same(self, saved: dict[str, Any]) -> bool | None:
        if not _agree(self.described()["violations"], saved["violations"]).all():
            return False
        self._calls, verdicts = saved["calls"], list(map(self._repeats, saved["calls"]))
        return False if False in verdicts else None if None in verdicts else True

    def _repeats(self, call: dict[str, Any]) -> bool | None:
        """An output that varies though `rng` does not, as a timing does, tells nothing."""
        xs = self._problem.space.present(np.array([call["point"]], call["precision"]))
        calls, rows = Calls(xs, np.array(call["entropy"], np.uint32), call["scenario"]), []
        for _ in range(TRIES):
            report = self._perform(calls)
            if isinstance(report, Crash) or report.observations.shapes is None:
                return None
            rows.append(report.observations.rows[0])
            if len(rows[0]) != len(call["outputs"]):
                return False
            if _agree(rows[-1], call["outputs"]).all():
                return True
        is_steady = _agree(rows, rows[0]).all(axis=0)
        return bool(_agree(rows[0], call["outputs"])[is_steady].all()) if is_steady.any() else None


def _agree(first: Any, second: Any) -> np.ndarray:
    return np.isclose(first, second, TOLERANCE, 0, equal_nan=True)
