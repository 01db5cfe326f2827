"""A group of seeds on its way: through a surrogate, through SMRAS, and through the closing."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax.execution import handover, open_rounds
from smras_jax.execution.context import Context
from smras_jax.execution.smras import Smras
from smras_jax.execution.solver import Check, Demand, Progress, Solver
from smras_jax.execution.surrogates import Role, Surrogates
from smras_jax.results.history import Row, without_outputs
from smras_jax.selection import closing, neighbours, shortlist
from smras_jax.selection.closing import Closing, Stage
from smras_jax.selection.shortlist import Entries, Findings, Shortlist
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import Request, Summary
from smras_jax.solvers.surrogate.pacing import LARGEST_SIZE
from smras_jax.support import counts, threads
from smras_jax.support.arrays import either


class Group(NamedTuple):
    """It is replaced whole, so Ctrl-C cannot leave it half updated."""

    context: Context
    device: Any
    seeds: np.ndarray
    surrogates: Surrogates | None  # if the run began with them
    smras: Smras | None  # once a seed has needed it
    closing: Closing
    is_out: np.ndarray  # padding, and scenarios that are set aside
    logs: tuple[Row, ...] = ()  # entries of the history, each with axes of rounds and seeds

    def of_solver(self, read: Callable[[Any], Any]) -> Any:
        """For each seed, what is `read` from the `Solver` that has it."""
        first, second = self.surrogates, self.smras
        if first is None or not first.holds.any():
            return read(second)
        return read(first) if first.holds.all() else either(first.holds, read(first), read(second))

    @property
    def progress(self) -> Progress:
        return self.of_solver(lambda solver: solver.progress)

    @property
    def is_searching(self) -> np.ndarray:
        return (self.progress.stop == 0) & ~self.is_out

    @property
    def is_done(self) -> bool:
        return bool(np.all((self.closing.stage == Stage.DONE) | self.is_out))

    @property
    def is_closing(self) -> bool:
        return bool(np.any((self.closing.stage == Stage.RUNNING) & ~self.is_out))

    @property
    def capacity(self) -> int:
        """The points in each seed's part of a request."""
        rules = self.context.setup.rules if self.smras is None else self.smras.rules
        return max(rules.size, LARGEST_SIZE * (self.surrogates is not None))

    def ask(
        self, until: int, halt: Stop, check: Check, lag: float = 0
    ) -> tuple[Self, Request | None]:
        """The next round, if there is one to make now: see `Demand`."""
        group, request, is_free = self, None, self.smras is None or self.smras.asked is None
        if self.surrogates is not None:
            demand = Demand(until, halt, self.is_out, check, lag, is_free)
            first, request = self.surrogates.ask(demand)
            group = self._replace(surrogates=first)
            if (is_leaving := self.surrogates.holds & ~first.holds).any():
                group = group._replace(
                    smras=handover.taken_over(self.smras, self.device, first, is_leaving)
                )
        if request is None and (group := group.with_closing(check)).is_closing:
            return group, group.closing_request()
        if request is None and group.smras is not None and is_free:
            second, request = group.smras.ask(Demand(until, halt, group.is_idle, check))
            group = group._replace(smras=second)
        return group, None if request is None else request.with_room(group.capacity)

    @property
    def is_idle(self) -> np.ndarray:
        """For SMRAS."""
        return self.is_out if self.surrogates is None else self.is_out | self.surrogates.holds

    def tell(self, request: Request, summary: Summary, check: Check) -> Self:
        group, demand = self, Demand(0, Stop.NOT_YET, self.is_out, check)
        if self.surrogates and open_rounds.place_of(self.surrogates.open, request) is not None:
            first, log = self.surrogates.tell(request, summary, demand)
            group = group._replace(surrogates=first, logs=(*group.logs, log))
            if not request.replications[~first.holds].any():
                return group
        elif self.is_closing:
            criteria = self.context.setup.rules.criteria
            after = threads.over_seeds(
                lambda own, *told: closing.tell(own, criteria, *told),
                self.closing,
                request,
                summary,
            )
            return self._replace(closing=either(self.is_out, self.closing, after))
        if self.smras is not None and self.smras.asked is not None:
            second, log = self.smras.tell(request, summary, demand._replace(is_idle=self.is_idle))
            group = group._replace(smras=second, logs=(*group.logs, log))
        return group

    def closing_request(self) -> Request:
        return closing.ask(
            self.closing, self.seeds, self.progress.iteration, self.capacity
        ).without(self.is_out)

    def with_closing(self, check: Check) -> Self:
        """Once every search has stopped, those that wait begin theirs."""
        is_due = (self.closing.stage == Stage.WAITING) & ~self.is_out
        has_open_rounds = self.surrogates is not None and self.surrogates.open
        if not is_due.any() or self.is_searching.any() or has_open_rounds:
            return self
        if (first := self.surrogates) is not None:
            seeds = np.flatnonzero(first.holds & is_due).tolist()
            self = self._replace(surrogates=first.up_to_date(seeds, check))
        begun = self.of_solver(lambda solver: self._begun(solver, check))
        begun = begun._replace(failed=self.closing.failed)
        return self._replace(closing=either(is_due, begun, self.closing))

    def _begun(self, solver: Solver, check: Check) -> Closing:
        setup, progress, (listed, found) = self.context.setup, solver.progress, solver.shortlist()
        criteria = setup.rules.criteria
        if setup.scenarios is not None and setup.scenarios.limit is not None:
            listed = self._with_neighbours(listed, found)
        if setup.rules.is_constrained:
            listed = shortlist.allowed(listed, check(*shortlist.joined(*listed)[:2]))
        most = closing.most_finalists(criteria)
        field, is_start = threads.over_seeds(lambda own: shortlist.finalists(own, most), listed)
        field = self._with_carried(self._trusting_the_first_solver(field, found.unseen > 0))
        # A start that rests on more than this whole budget keeps its place unless it is beaten.
        outweighs = is_start.any(axis=1) & (found.vouched > setup.config.budget)
        field = field._replace(is_trusted=either(outweighs, is_start, field.is_trusted))
        is_start &= self.closing.size[:, None] == 0
        total = closing.worth(
            criteria, found.stop, np.float64(setup.config.budget), progress.spent * 1.0
        )
        left = (progress.left - self.closing.spent).clip(0, counts.LARGEST_INT32).astype(np.int32)
        return closing.begin(criteria, field, is_start, found, total, left, self.closing.spent)

    def _with_neighbours(self, listed: Shortlist, found: Findings) -> Shortlist:
        """Of a trade-off. Each level's own favourite is still among its rivals."""
        setup, ground, points = self.context.setup, found.ground, listed.favourites.points.copy()
        assert ground is not None and setup.scenarios is not None and setup.rules.terms is not None
        rows = 1 + setup.scenarios.places(setup.rules.terms)
        is_used = ~self.is_out & (found.stop <= Stop.CONVERGED) & ground.binds[:, rows - 1].any(1)
        if is_used.any():
            spreads, slopes = (ground.spread * ground.unit), ground.gradients[:, rows].sum(axis=1)
            known = points[is_used, 0], spreads[is_used], slopes[is_used], ground.unit[0]
            points[is_used, 0] = neighbours.smoothed(setup.space, *known)
        return listed._replace(favourites=listed.favourites._replace(points=points))

    def _trusting_the_first_solver(self, field: Entries, is_overruled: np.ndarray) -> Entries:
        """An answer that stands pools more observations than any race has, so all must beat it."""
        if self.surrogates is None or self.context.setup.rules.has_limits:
            return field
        told = self.surrogates.reports
        is_its = np.all(field.points == told.answers()[:, None], axis=2) & field.is_listed
        stands = (self.surrogates.roles == Role.STANDS) & is_its.any(axis=1)
        stands &= ~is_overruled | (told.losses().weighed >= 1)
        return field._replace(is_trusted=either(stands, is_its, field.is_trusted))

    def _with_carried(self, field: Entries) -> Entries:
        """A file from other rules names the finalists that were still in the race."""
        points, size = self.closing.points, self.closing.size
        is_listed = np.arange(points.shape[1]) < size[:, None]
        return either(size > 0, Entries(points, is_listed, is_listed, is_listed), field)

    def with_learnt_shapes(self) -> Self:
        """For outputs of other shapes than were guessed."""

        def refitted(own: Any, blank: Any) -> Any:
            return jax.tree.map(lambda old, new: old if old.shape == new.shape else new, own, blank)

        context, first, second, count = self.context, self.surrogates, self.smras, len(self.seeds)
        if first is not None:
            searches = first.centred, first.start, first.progress, without_outputs(first.entry)
            first = Surrogates.of(context, first.each, first.roles, *searches, first.open)
        if second is not None:
            blank, asked = jax.device_put(context.blank_runs()[0], self.device), second.asked
            asked = asked and asked._replace(runs=refitted(asked.runs, blank))
            second = second._replace(runs=refitted(second.runs, blank), asked=asked)
        waiting = closing.waiting(context.setup.rules.criteria, count, context.dtype)
        parts = {
            "closing": refitted(self.closing, waiting),
            "logs": tuple(map(without_outputs, self.logs)),
        }
        return self._replace(surrogates=first, smras=second, **parts)

    def favourites(self) -> np.ndarray:
        """Each seed's answer so far."""
        setup = self.context.setup

        def of(solver: Solver) -> np.ndarray:
            try:
                points, is_listed, *_ = solver.shortlist()[0].favourites
            except Exception:
                # The very failure that has ended the run must not lose its result too.
                return np.asarray(setup.space.snap(solver.latest()["mean"]), self.context.dtype)
            # With constraints, only a point that was observed is known to be allowed.
            place = -1 if setup.rules.is_constrained else is_listed.argmax(axis=1)
            return points[np.arange(len(points)), place]

        return self.of_solver(of)
