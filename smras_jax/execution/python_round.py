"""A round as single calls of a Python simulator, whose values may come in any order."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from smras_jax.definition import outputs
from smras_jax.execution.session import Session
from smras_jax.execution.solver import Check
from smras_jax.randomness.streams import Purpose, label, purpose_of
from smras_jax.simulation.request import HALVES, Request, Summary
from smras_jax.simulation.worker import Calls, Observations, in_order
from smras_jax.simulation.worksheet import Worksheet, violations_of
from smras_jax.spaces import Space

# Of a round's digest: enough that no two rounds of any runs share a name.
NAME_LENGTH = 12


class PythonRound:
    """Its calls are numbered: those of its `sample`, and then those of its `anchors`.

    Attributes:
        parts: what has been told, by the number of each part's first call.
        handed: how many calls an `Optimizer` has handed out.
    """

    def __init__(self, session: Session, request: Request, constraints: Callable | None) -> None:
        self.request, self.parts = request, dict[int, Observations]()
        self.handed = self._told = 0
        self._session, self._rules = session, session.setup.rules
        self._has_anchor = (request.replications > 0) & (
            purpose_of(request.stream) == Purpose.OBSERVE
        )
        self._has_anchor &= self._rules.settings.threshold_rises
        is_last = np.arange(request.wanted.shape[1]) == request.size[:, None] - 1
        request = request._replace(wanted=request.wanted & ~(is_last & self._has_anchor[:, None]))
        self.sample = Worksheet(request, self._rules.space, constraints, self._rules.common)

    @functools.cached_property
    def name(self) -> str:
        return self.sample.digest()[:NAME_LENGTH]

    @property
    def anchors(self) -> Worksheet | None:
        """The points that step 3c needs, which are known only once the sample is told."""
        is_known = self._has_anchor.any() and self._told >= len(self.sample)
        return self._anchors if is_known else None

    @property
    def size(self) -> int:
        """The calls that are known."""
        return len(self.sample) + len(self.anchors or ())

    @property
    def is_complete(self) -> bool:
        return self._told == self.size

    def calls(self, begin: int, end: int) -> Calls:
        """Of one of the two sheets."""
        if begin < (count := len(self.sample)):
            return self.sample.calls(begin, end)
        return self._anchors.calls(begin - count, end - count)

    def told_calls(self, first: int = 0) -> np.ndarray:
        """Their numbers, in the parts from the `first` call on."""
        spans = sorted((b, b + len(own.rows)) for b, own in self.parts.items() if b >= first)
        return np.concatenate([np.zeros(0, int), *(np.arange(*own) for own in spans)])

    def rows(self, count: int) -> np.ndarray:
        """Of the first so many calls. Those that are not told are NaN."""
        return in_order(self.parts, count, "values has").rows

    def enter(self, begin: int, new: Observations, source: str) -> None:
        session = self._session
        if new.shapes is not None and session.setup.shapes is None:
            session.learn(new.shapes)
        elif new.shapes is not None:
            outputs.require_same(session.shapes, new.shapes, source)
        self.parts[begin], self._told = new, self._told + len(new.rows)

    def so_far(self) -> tuple[Summary, np.ndarray]:
        """A summary that holds for some of the points, and whether each is one of them."""
        sheet, is_done = self.sample, np.zeros_like(self.request.wanted)
        told = np.diff(np.searchsorted(self.told_calls(), sheet.starts))
        is_done[sheet.seeds, sheet.candidates] = told == np.diff(sheet.starts)
        return self._summary(sheet, self.rows(len(sheet))), is_done

    def summary(self) -> Summary:
        """Once it is complete."""
        summary = self._sample_summary
        if anchors := self.anchors:
            again = self._summary(anchors, self.rows(self.size)[len(self.sample) :])
            seeds, halves = anchors.seeds[:, None], np.arange(HALVES)
            cells = HALVES * (self.request.size[seeds] - 1) + halves
            for whole, part in zip(_by_cell(summary), _by_cell(again), strict=True):
                whole[seeds, ..., cells] = part[seeds, ..., halves]
            summary = summary._replace(worst=np.minimum(summary.worst, again.worst))
        return summary

    def _summary(self, sheet: Worksheet, rows: np.ndarray) -> Summary:
        setup = self._session.setup
        bounds = setup.scenarios and setup.scenarios.bounds(setup.rules.terms)
        return sheet.summary(rows, setup.rules.terms, setup.maximize, bounds)

    @functools.cached_property
    def _sample_summary(self) -> Summary:
        return self._summary(self.sample, self.rows(len(self.sample)))

    @functools.cached_property
    def _anchors(self) -> Worksheet:
        request, own = self.request, self._session.groups[0].smras
        assert own is not None and own.asked is not None
        state, is_needed = own.asked.runs.search, own.needs_anchor(request, self._sample_summary)
        wanted = is_needed[:, None] & (np.arange(request.wanted.shape[1]) == 0)
        points = np.broadcast_to(np.asarray(state.anchor)[:, None], request.points.shape)
        request = request._replace(points=points, wanted=wanted)
        if not self._rules.common:
            request = request._replace(stream=label(Purpose.RECHECK, np.asarray(state.iteration)))
        return Worksheet(request, self._rules.space, None, self._rules.common)


def _by_cell(summary: Summary) -> tuple:
    own = summary.readings
    cells = () if own is None else (own.margins, own.outputs, own.failures, own.margin_failures)
    return summary.means, summary.failures, *cells


def checker(session: Session, constraints: Callable | None) -> Check:
    return functools.partial(_violations, session.setup.space, constraints)


def _violations(
    space: Space, constraints: Any, points: np.ndarray, is_listed: np.ndarray
) -> np.ndarray:
    violations = np.zeros(is_listed.shape, points.dtype)
    xs = space.present(points[is_listed])
    violations[is_listed] = violations_of(constraints, xs, int(is_listed.sum())) > 0
    return violations
