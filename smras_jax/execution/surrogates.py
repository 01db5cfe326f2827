"""The seeds of a group that surrogates search: what they ask, and when they hand over.

The loop pays for their rounds as for any other, but leaves their points and their meaning to them.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer.finalists import Entries
from smras_jax.answer.incumbent import Role
from smras_jax.execution import solvers, translating
from smras_jax.execution.groups import Group
from smras_jax.execution.session import Session
from smras_jax.execution.translating import Turn
from smras_jax.loop.handover import Allowance
from smras_jax.loop.planning import Round
from smras_jax.loop.state import Stage
from smras_jax.simulation.request import Request, Summary
from smras_jax.surrogate import solver
from smras_jax.surrogate.candidates import Cloud
from smras_jax.surrogate.coordinates import Coordinates
from smras_jax.surrogate.pacing import Pacing
from smras_jax.tuning.stopping import Stop

# The centre aims this many standard errors of the first test inside a limit.
INSET_ERRORS = 2


class Surrogates:
    """`check` gives the violations of `Entries`."""

    def __init__(self, session: Session, check: Callable) -> None:
        self._session, self._check = session, check
        config, rules = session.setup.config, session.setup.rules
        self._pacing = Pacing(
            config.budget,
            solvers.surrogates_share(config),
            int(rules.least_round),
            int(rules.least_size),
            has_ratio=rules.is_biased,
            common=rules.common,
            probes=solvers.probes(session.setup),
        )

    def settled(self, group: Group, until: int) -> Group:
        """Those that are to make no further iteration go on to SMRAS, or to the closing."""
        if stale := [seed for seed in _seeds(group) if not group.surrogates[seed].is_current]:
            group = self._consulted(group, dict.fromkeys(stale, Turn()))
        left = self._allowance(group).left.tolist()
        turns = {seed: self._next_turn(group, seed, left[seed], until) for seed in _seeds(group)}
        leaving = {seed: own for seed, own in turns.items() if own.stage != Stage.ELSEWHERE}
        return self._reported(translating.with_evidence(group, leaving), leaving)

    def _next_turn(self, group: Group, seed: int, left: int, until: int) -> Turn:
        session, own, iteration = (
            self._session,
            group.surrogates[seed],
            group.glance.iteration[seed],
        )
        stop = Stop(group.glance.stop[seed])
        if iteration >= session.setup.rules.max_iterations:
            stop = stop or Stop.ITERATIONS
        if stop := stop or session.halt:
            return Turn(Stage.CHOOSE, stop=stop)
        if iteration >= until:
            return Turn()
        if self._pacing.has_failed(own, left) or solvers.has_too_many_limits(session.setup):
            return Turn(Stage.SEARCH, Role.NONE)
        if self._pacing.is_finished(own.rows, left):
            return Turn(Stage.SEARCH, Role.STANDING)
        can_pay = self._pacing.affordable(own, left)[1] > 0
        return Turn() if can_pay else Turn(Stage.CHOOSE, stop=Stop.BUDGET)

    def filled(self, group: Group, asked: Round, until: int) -> Round:
        """The loop's round, with the queue of each surrogate that is not waiting."""
        request = jax.tree.map(np.array, asked.request)
        left, index = self._allowance(group).left.tolist(), np.arange(request.wanted.shape[1])
        for seed in _seeds(group):
            if group.glance.iteration[seed] < until:
                own = group.surrogates[seed]
                size, request.replications[seed] = self._pacing.affordable(own, left[seed])
                request.points[seed] = own.queue[index.clip(max=len(own.queue) - 1)]
                request.wanted[seed], request.size[seed] = index < size, size
        return asked._replace(request=jax.device_put(request, group.device))

    def told(self, group: Group, request: Request, summary: Summary) -> Group:
        """After the loop has had its part of the round. Both are in NumPy and the user's units."""
        surrogates, turns = list(group.surrogates), {}
        for seed in _seeds(group):
            if request.replications[seed] > 0:
                iteration = group.glance.iteration[seed] + 1
                asked, observed = jax.tree.map(operator.itemgetter(seed), (request, summary))
                rows, turns[seed] = translating.as_iteration(asked, observed, iteration)
                surrogates[seed] = solver.told(surrogates[seed], rows)
        return self._consulted(group._replace(surrogates=tuple(surrogates)), turns)

    def _consulted(self, group: Group, turns: dict[int, Turn]) -> Group:
        setup, surrogates = self._session.setup, list(group.surrogates)
        left, estimate, mode, spread = self._allowance(group)
        first = jax.device_get((group.runs.watch.first_mode, group.runs.watch.first_spread))
        axes = Coordinates(setup.space, first[1][0], jnp.result_type(float))
        allows = functools.partial(_allows, self._check) if setup.rules.is_constrained else None
        for seed in turns:
            rows = surrogates[seed].rows
            wide = first if surrogates[seed].has_fit else (mode, spread)
            question = solver.Question(
                axes,
                setup.rules.common,
                np.random.default_rng([*setup.seeds[seed], rows.size]),
                Cloud(*(part[seed].astype(float) for part in wide)),
                *self._pacing.pace(rows, int(left[seed])),
                INSET_ERRORS / np.sqrt(max(estimate[seed], 1)),
                self._pacing.probes,
                allows,
            )
            surrogates[seed] = solver.consulted(surrogates[seed], question)
        return self._reported(group._replace(surrogates=tuple(surrogates)), turns)

    def _reported(self, group: Group, turns: dict[int, Turn]) -> Group:
        if not turns:
            return group
        rules = self._session.rules_for(group)
        if self._session.setup.on_host:
            group = translating.with_units(group, turns)
        report = translating.as_report(group, turns, self._pacing)
        return group.after(*self._session.programs_for(rules).hand_over(group.runs, rules, report))

    def _allowance(self, group: Group) -> Allowance:
        rules = self._session.rules_for(group)
        return jax.device_get(self._session.programs_for(rules).allowance(group.runs, rules))


def _seeds(group: Group) -> list[int]:
    return np.flatnonzero(group.glance.stage == Stage.ELSEWHERE).tolist()


def _allows(check: Callable, points: np.ndarray) -> np.ndarray:
    entries = Entries(points[None].astype(jnp.result_type(float)), np.ones((1, len(points)), bool))
    return np.asarray(check(entries))[0] <= 0
