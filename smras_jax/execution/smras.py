"""SMRAS as a `Solver`: the host's handle on a group's runs, which lie on a device."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax.execution import programs, units
from smras_jax.execution.context import Context
from smras_jax.execution.solver import Demand, Progress
from smras_jax.execution.units import Units
from smras_jax.results.history import Row, as_row, in_full
from smras_jax.search import Proposal, State
from smras_jax.selection.shortlist import Findings, Shortlist
from smras_jax.simulation.request import Request, Summary
from smras_jax.solvers.evidence import samples
from smras_jax.solvers.smras import planning, rounds
from smras_jax.solvers.smras.planning import Orders, Plan, Round
from smras_jax.solvers.smras.rounds import Glance, Log
from smras_jax.solvers.smras.rules import Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.support import counts, limits
from smras_jax.support.arrays import either

NO_LIMIT = limits.ITERATIONS + 1


class Asked(NamedTuple):
    """A round that is not yet answered, and the runs as it left them."""

    runs: Run
    plan: Plan
    proposal: Proposal


class Smras(NamedTuple):
    context: Context
    device: Any
    runs: Run
    glance: Glance  # in NumPy
    units: Units
    asked: Asked | None = None

    @property
    def progress(self) -> Progress:
        stop, iteration, _, ledger = self.glance
        return Progress(iteration, stop, *map(counts.to_numpy, ledger))

    @property
    def rules(self) -> Rules:
        """With room for its samples."""
        rules, largest = self.context.setup.rules, int(self.glance.sample_size.max())
        return self.context.rules(
            self.device, rules.padded(largest) if rules.size_grows else rules.size
        )

    def orders(self, demand: Demand) -> Orders:
        (stop, iteration, *_), rules = self.glance, self.context.setup.rules
        going = iteration[(stop == 0) & ~demand.is_idle & (iteration < rules.max_iterations)]
        first = int(going.min()) if len(going) else 0
        until = NO_LIMIT if demand.halt else demand.until
        table = self.context.schedules(first if first < until else 0)
        return Orders(table, np.int32(until), demand.halt.code, demand.is_idle)

    def can_move(self, orders: Orders) -> bool:
        return planning.may_move(*self.glance[:2], self.context.setup.rules, orders).any()

    def ask(self, demand: Demand) -> tuple[Self, Request | None]:
        if not self.can_move(orders := self.orders(demand)):
            return self, None
        # Planning does not touch the evidence, which would only be copied.
        rest, rules = self.runs._replace(evidence=None), self.rules
        runs, (plan, proposal, request) = self.context.programs(rules).ask(rest, rules, orders)
        self.compile_shortlist_meanwhile()
        asked = Asked(runs._replace(evidence=self.runs.evidence), plan, proposal)
        return self._replace(asked=asked), jax.device_get(request)

    def tell(self, request: Request, summary: Summary, demand: Demand) -> tuple[Self, Row]:
        """The `request` may hold the points of another solver's seeds too."""
        rules, runs, asked, summary = self._round(request, summary, demand.is_idle)
        own, change = self.units, None
        if self.context.setup.on_host:
            summary, own, change = units.narrowed(
                summary, own, rules, np.asarray(asked.plan.replications) > 0
            )
        runs, news = self.context.programs(rules).update(runs, rules, asked, summary, change)
        return self._replace(units=own).after(runs, *jax.device_get(news))

    def needs_anchor(self, request: Request, summary: Summary) -> np.ndarray:
        """Whether each seed will take step 3c, and so needs the last point of its request."""
        rules, runs, asked, summary = self._round(
            request, summary, np.zeros(len(request.size), bool)
        )
        summary = units.narrowed(summary, self.units, rules, request.replications > 0)[0]
        return np.asarray(self.context.programs(rules).needs_anchor(runs, rules, asked, summary))

    def _round(
        self, request: Request, summary: Summary, is_idle: np.ndarray
    ) -> tuple[Rules, Run, Round, Summary]:
        assert self.asked is not None
        (runs, plan, proposal), capacity = self.asked, self.asked.proposal.points.shape[1]
        request = request._replace(
            points=request.points[:, :capacity], wanted=request.wanted[:, :capacity]
        )
        if summary.violations is not None:
            summary = summary._replace(violations=summary.violations[:, :capacity])
        if is_idle.any():
            runs = either(is_idle, *jax.device_get((self.runs, runs)))
            plan = plan._replace(replications=np.asarray(plan.replications) * ~is_idle)
            request = request.without(is_idle)
            runs, plan = jax.device_put((runs, plan), self.device)
        return (
            self.context.rules(self.device, capacity),
            runs,
            Round(plan, proposal, request),
            summary,
        )

    def after(self, runs: Run, glance: Glance, log: Log) -> tuple[Self, Row]:
        """After the rounds of that log."""
        entries = self.units.widened(as_row(rounds.unpacked(log, runs.latest)))
        return self._replace(runs=runs, glance=glance, asked=None), entries

    def compile_shortlist_meanwhile(self) -> None:
        rules = self.context.rules(self.device, self.context.setup.rules.size)
        programs.compile_meanwhile(self.context.programs(rules).shortlist, self.runs, rules)

    def shortlist(self) -> tuple[Shortlist, Findings]:
        rules = self.context.rules(self.device, self.context.setup.rules.size)
        listed, found = jax.device_get(self.context.programs(rules).shortlist(self.runs, rules))
        return listed, self.units.of_findings(found)

    def latest(self) -> Row:
        return self.units.widened(in_full(as_row(jax.device_get(self.runs.latest))))

    def state(self) -> State:
        return jax.device_get(self.runs.search)

    def evidence(self) -> samples.Evidence:
        return samples.unpacked(np.asarray(self.runs.evidence), self.glance.iteration)

    def on_device(self) -> Self:
        return self._replace(runs=jax.device_put(self.runs, self.device, may_alias=False))

    def on_host(self) -> Self:
        return self._replace(runs=jax.device_get(self.runs))
