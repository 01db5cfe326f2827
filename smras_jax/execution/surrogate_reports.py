"""What the surrogates of a group tell the closing, and SMRAS if it goes on from them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.execution import choice
from smras_jax.execution.context import Context
from smras_jax.execution.solver import Progress
from smras_jax.results.history import Row
from smras_jax.selection import shares
from smras_jax.selection.intervals import Event
from smras_jax.selection.losses import Losses
from smras_jax.selection.shortlist import Findings, Ground, Shortlist, entries
from smras_jax.selection.stops import Stop
from smras_jax.solvers.evidence.samples import Evidence
from smras_jax.solvers.smras.state import Start
from smras_jax.solvers.smras.stopping import is_running_away
from smras_jax.solvers.surrogate import reports
from smras_jax.solvers.surrogate.pacing import LARGEST_SIZE, START_SHARE, holds_its_own
from smras_jax.solvers.surrogate.solver import Surrogate


class Reports(NamedTuple):
    context: Context
    each: tuple[Surrogate, ...]
    progress: Progress
    start: Start
    entry: Row  # the latest

    def answers(self) -> np.ndarray:
        return np.array([own.findings.answer for own in self.each], self.context.dtype)

    def shortlist(self) -> Shortlist:
        answers, has_limits = self.answers()[:, None], self._limits > 0
        none = rivals = entries(answers[:, :0])
        start = entries(
            self.start.point[:, None], self.start.is_given[:, None], self._trusts_start()[:, None]
        )
        if has_limits:  # the answer enters both to be moved and as it is
            fallbacks = np.array([[own.findings.fallback] for own in self.each], answers.dtype)
            rivals = entries(np.hstack([fallbacks, answers]))
        return Shortlist(entries(answers, True, True, has_limits), none, none, start, rivals)

    def findings(self) -> Findings:
        first, stop = self.context.first, self.progress.stop
        is_lost = is_running_away(
            first.mode, first.spread, self.entry["mean"], self.entry["spread"]
        )
        events, averaged = self.events(), self.entry["replications"] * 1.0
        return Findings(
            np.where(is_lost & (stop <= Stop.STOPPED), Stop.DIVERGED.code, stop),
            self._need(),
            events,
            self.losses(),
            averaged,
            # A process discounts a row that lies some units off, as ranks do.
            finest=averaged * [own.units[:1].sum() for own in self.each],
            # Its heats are so short that they may miss any noise.
            unseen=np.maximum(events.size[:, 0], [reports.hidden_noise(own) for own in self.each]),
            vouched=self.start.observations,
            ground=self._ground() if self._limits else None,
        )

    def kept_back(self) -> shares.Shares:
        """The observations that the closing will need."""
        return shares.share_out(self.context.setup.rules.criteria, self._budget(), self._need())

    def losses(self) -> Losses:
        return _stacked([own.findings.tally for own in self.each])

    def events(self) -> Event:
        common = self.context.setup.rules.common
        return _stacked([reports.events(own, self._limits, common) for own in self.each])

    def evidence(self) -> Evidence:
        shape = max(self.progress.iteration.max(), 1), LARGEST_SIZE, self._limits
        return _stacked([reports.as_evidence(own.rows, *shape) for own in self.each])

    @property
    def _limits(self) -> int:
        return self.context.setup.rules.criteria.limits

    def _budget(self) -> np.ndarray:
        return np.full(len(self.each), float(self.context.setup.config.budget))

    def _trusts_start(self) -> np.ndarray:
        """Under limits, the best losses may be of points that break them."""
        pairs = zip(self.each, self.start.point, strict=True)
        is_good = np.array([holds_its_own(own.rows, point) for own, point in pairs])
        is_plain = not self.context.setup.rules.has_limits
        return self.start.is_trusted | (is_good & self.start.is_given & is_plain)

    def _need(self) -> shares.Need:
        setup = self.context.setup
        pacing, pairs = choice.pacing(setup), zip(self.each, self.start.point, strict=True)
        is_ruled_out = np.array([pacing.rules_out(own.rows, point) for own, point in pairs])
        in_doubt = self._trusts_start()
        if self._limits:
            known = _stacked([reports.of_limits(own, self._limits) for own in self.each])
            in_doubt = shares.limits_are_in_doubt(
                setup.rules.criteria, self._budget(), known.margins, known.noise
            )
        return shares.Need(
            START_SHARE * (self.start.is_given & ~is_ruled_out), in_doubt, in_doubt & False
        )

    def _ground(self) -> Ground:
        first, is_ordered = self.context.first, self.context.setup.space._sloped
        unit = np.where(first.spread > 0, first.spread, 1)
        pairs = zip(self.each, self.entry["spread"], strict=True)
        return _stacked(
            [
                reports.as_ground(own, self._limits, is_ordered, unit, spread)
                for own, spread in pairs
            ]
        )


def _stacked(trees: list) -> Any:
    return jax.tree.map(lambda *parts: np.array(parts), *trees)
