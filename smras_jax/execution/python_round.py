"""A round as single calls of a Python simulator, whose values may come in a few at a time."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from smras_jax.definition import outputs
from smras_jax.execution.session import Session
from smras_jax.execution.solver import Check
from smras_jax.randomness.streams import Purpose, label, purpose_of
from smras_jax.simulation.request import HALVES, Request, Summary
from smras_jax.simulation.worker import Observations, joined
from smras_jax.simulation.worksheet import Worksheet, violations_of
from smras_jax.spaces import Space


class PythonRound:
    """The point that step 3c may need is a sheet of its own, which is empty if it is not needed."""

    def __init__(self, session: Session, request: Request, constraints: Callable | None) -> None:
        self.request, self.told = request, Observations(None, np.zeros((0, 1)))
        self._session, self._rules = session, session.setup.rules
        self._check = checker(session, constraints)
        self._has_anchor = (request.replications > 0) & (
            purpose_of(request.stream) == Purpose.OBSERVE
        )
        self._has_anchor &= self._rules.settings.threshold_rises
        is_last = np.arange(request.wanted.shape[1]) == request.size[:, None] - 1
        request = request._replace(wanted=request.wanted & ~(is_last & self._has_anchor[:, None]))
        self.sample = Worksheet(request, self._rules.space, constraints, self._rules.common)

    @classmethod
    def next(cls, session: Session, until: int, constraints: Callable | None) -> Self | None:
        session.groups[0], request = session.groups[0].ask(
            until, session.halt, checker(session, constraints)
        )
        return None if request is None else cls(session, request, constraints)

    def open_sheet(self) -> tuple[Worksheet, int] | None:
        """The sheet that wants more values, and how many it has. None once all are told."""
        done = len(self.told.rows) - len(self.sample)
        if done < 0:
            return self.sample, len(self.told.rows)
        if self._has_anchor.any() and done < len(self._anchors):
            return self._anchors, done
        return None

    def enter(self, new: Observations, source: str) -> None:
        session = self._session
        if new.shapes is not None and session.setup.shapes is None:
            session.learn(new.shapes)
        elif new.shapes is not None:
            outputs.require_same(session.shapes, new.shapes, source)
        self.told = joined([self.told, new], source)

    def finish(self, errors: Mapping[int, str] | None = None) -> None:
        """The scenarios with `errors` stay as they were before this round, and are set aside."""
        summary = self._sample_summary
        if self._has_anchor.any() and len(self._anchors):
            again = self._summary(self._anchors, self.told.rows[len(self.sample) :])
            seeds, halves = self._anchors.seeds[:, None], np.arange(HALVES)
            cells = HALVES * (self.request.size[seeds] - 1) + halves
            for whole, part in zip(_by_cell(summary), _by_cell(again), strict=True):
                whole[seeds, ..., cells] = part[seeds, ..., halves]
            summary = summary._replace(worst=np.minimum(summary.worst, again.worst))
        session = self._session
        if errors and (new := errors.keys() - session.errors.keys()):
            session.set_aside({seed: errors[seed] for seed in sorted(new)})
        session.groups[0] = session.groups[0].tell(self.request, summary, self._check)

    def _summary(self, sheet: Worksheet, rows: np.ndarray) -> Summary:
        setup = self._session.setup
        bounds = setup.scenarios and setup.scenarios.bounds(setup.rules.terms)
        return sheet.summary(rows, setup.rules.terms, setup.maximize, bounds)

    @functools.cached_property
    def _sample_summary(self) -> Summary:
        return self._summary(self.sample, self.told.rows[: len(self.sample)])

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
