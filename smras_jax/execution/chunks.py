"""A JAX simulator inside the loop: many rounds to a call, and groups of seeds side by side."""

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smras_jax.execution.groups import Group
from smras_jax.execution.session import Session
from smras_jax.execution.smras import Smras
from smras_jax.execution.solver import Demand
from smras_jax.simulation import sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import Request, no_request
from smras_jax.solvers.evidence import samples
from smras_jax.solvers.smras import rounds
from smras_jax.solvers.smras.planning import Orders
from smras_jax.solvers.smras.rounds import MOST_ROUNDS, Log
from smras_jax.solvers.smras.state import Run
from smras_jax.support import platforms, threads

# How often the host wakes to report, save or stop; and the least time that a group gets.
WAKE_SECONDS, LEAST_SECONDS = 1.0, 0.25
# Of a core, to size the first call. Later ones follow the clock.
OPERATIONS_A_SECOND = 2**32
# A group that is parked on the host moves for this many times as long as it takes to fetch.
MOVING_FOR_A_FETCH = 20


def parked_groups(count: int, devices: Sequence[Any]) -> set[int]:
    """Of so many: those of other hosts; and all, if memory has made more than one for a device."""
    if platforms.current().largest_group is None and count > len(devices):
        return set(range(count))
    return set(range(count)) - set(_own_groups(count, devices))


def _own_groups(count: int, devices: Sequence[Any]) -> list[int]:
    here = jax.process_index()
    return [index for index in range(count) if devices[index % len(devices)].process_index == here]


class Chunks:
    def __init__(
        self, session: Session, simulator: Simulator, work: float, devices: Sequence[Any]
    ) -> None:
        """`work` is the operations of one seed's simulations in a round."""
        self._session, self._work = session, work * len(session.setup.seeds)
        self._spans_hosts = sharding.spans_hosts(devices)
        self._own = _own_groups(len(session.groups), devices)
        used = {session.groups[index].device for index in self._own}
        placed = {device: jax.device_put(simulator, device) for device in used}
        self._simulators = {
            index: placed[session.groups[index].device].for_seeds(session.padded_groups[index])
            for index in self._own
        }
        self._platform = platforms.current()
        self._workers = simulator.cpu_threads if self._platform.uses_threads else max(len(used), 1)
        dimension = session.setup.space.dimension
        searching = session.context.size * dimension**2 * (dimension + session.setup.rules.size)
        self._round_seconds = (work * session.context.size + searching) / OPERATIONS_A_SECOND
        if session.setup.config.max_seconds:
            self._round_seconds = math.inf
        self._is_compiled = False
        self._no_requests: dict[tuple, Request] = {}

    def advance(self, until: int) -> None:
        """Move every group on, for about `WAKE_SECONDS` in all."""
        session = self._session
        turns = max(math.ceil(len(self._own) / self._workers), 1)
        seconds = max(WAKE_SECONDS / turns, LEAST_SECONDS)
        if (most := session.setup.config.max_seconds) and not session.halt:
            seconds = min(seconds, (most - session.seconds) / turns / 2)
        if self._own and not self._is_compiled:
            self._compile(self._own[0], until)
        before, move = list(session.groups), functools.partial(self._visit, until, seconds)
        # No device gets a second group while it has one. Ctrl-C must not strike between a call
        # that overwrites a group and the storing of its result.
        wave = max(len(self._own), 1) if self._platform.uses_threads else self._workers
        for first in range(0, len(self._own), wave):
            indices = self._own[first : first + wave]
            threads.map_over(move, indices, self._workers, is_shielded=self._platform.donates)
        if self._spans_hosts:
            self._share(before)

    def _visit(self, until: int, seconds: float, index: int) -> None:
        session, groups, began = self._session, self._session.groups, time.perf_counter()
        if index not in session.parked:
            return self._move(until, seconds, index)
        if groups[index].is_done:
            return None
        self._replace(index, jax.block_until_ready(self._smras(index).on_device().runs))
        if not session.setup.config.max_seconds:
            seconds = max(seconds, MOVING_FOR_A_FETCH * (time.perf_counter() - began))
        try:
            return self._move(until, seconds, index)
        finally:
            self._replace(index, self._smras(index).on_host().runs)

    def _smras(self, index: int) -> Smras:
        own = self._session.groups[index].smras
        assert own is not None
        return own

    def _replace(self, index: int, runs: Run) -> None:
        groups = self._session.groups
        groups[index] = groups[index]._replace(smras=self._smras(index)._replace(runs=runs))

    def _move(self, until: int, seconds: float, index: int) -> None:
        groups, deadline = self._session.groups, time.perf_counter() + seconds
        check = functools.partial(violations, self._simulators[index])
        while True:
            group = groups[index] = groups[index].with_closing(check)
            orders, began = self._orders(index, until), time.perf_counter()
            if group.is_closing:
                request = group.closing_request()
                waiting = orders._replace(is_idle=np.ones_like(orders.is_idle))
                summary = jax.device_get(self._run_loop(index, waiting, 1, request)[1])
                groups[index] = groups[index].tell(request, summary, check)
            elif self._smras(index).can_move(orders):
                most = int(np.clip(seconds / self._round_seconds, 1, MOST_ROUNDS))
                count = self._run_loop(index, orders, most)[0]
                self._round_seconds = (time.perf_counter() - began) / count
            else:
                return
            if time.perf_counter() >= deadline:
                return

    def _orders(self, index: int, until: int) -> Orders:
        check = functools.partial(violations, self._simulators[index])
        session = self._session
        return self._smras(index).orders(
            Demand(until, session.halt, session.groups[index].is_out, check)
        )

    def _run_loop(
        self, index: int, orders: Orders, most: int, given: Request | None = None
    ) -> tuple[int, Any]:
        """The rounds that the loop has made, and the summary of the request that it was given."""
        groups, before = self._session.groups, self._smras(index)
        advance, arguments = self._call(index, before, orders, most, given)
        try:
            runs, news, summary = advance(*arguments)
            if given is not None:  # no search has moved
                self._replace(index, jax.block_until_ready(runs))
                return 0, summary
            glance, log, count = jax.device_get(news)
        except Exception:
            self._replace_lost_evidence(index)
            raise
        after, entries = before.after(runs, glance, Log(*(part[:count].copy() for part in log)))
        groups[index] = groups[index]._replace(smras=after, logs=(*groups[index].logs, entries))
        return int(count), summary

    def _replace_lost_evidence(self, index: int) -> None:
        runs = self._smras(index).runs
        if isinstance(runs.evidence, jax.Array) and runs.evidence.is_deleted():
            empty = np.zeros(runs.evidence.shape, runs.evidence.dtype)
            empty[..., samples.SCORES, :] = -np.inf
            self._session.is_whole = False
            self._replace(index, runs._replace(evidence=empty))

    def _call(
        self, index: int, own: Smras, orders: Orders, most: int, given: Request | None
    ) -> tuple:
        """The loop's program, and its arguments."""
        simulator, rules, context = self._simulators[index], own.rules, self._session.context
        if (place := (own.device, rules.size)) not in self._no_requests:
            none = no_request(context.size, rules.size, rules.space.dimension, context.dtype)
            self._no_requests[place] = jax.device_put(none, own.device)
        given = self._no_requests[place] if given is None else jax.device_put(given, own.device)
        advance = context.programs(rules, simulator, self._work).advance
        rest = own.runs._replace(evidence=None)
        return advance, (own.runs.evidence, rest, rules, simulator, orders, np.int32(most), given)

    def _compile(self, index: int, until: int) -> None:
        """Tracing holds the interpreter, so the shortlist is traced while the loop compiles."""
        self._is_compiled, own = True, self._smras(index)
        if own.can_move(orders := self._orders(index, until)):
            own = own.on_device() if index in self._session.parked else own
            advance, arguments = self._call(index, own, orders, 1, None)
            lowered = advance.lower(*arguments)
            own.compile_shortlist_meanwhile()
            lowered.compile()

    def _share(self, before: list[Group]) -> None:
        """Give every host the groups that the others have moved."""
        groups, arrays = self._session.groups, {}
        for index in self._own:
            if (group := groups[index]) is not before[index]:
                news = self._smras(index).runs, group.closing, group.logs[len(before[index].logs) :]
                arrays[index] = jax.device_get(jax.tree.leaves(news))
        for index, leaves in sharding.from_all_hosts(arrays).items():
            if index not in self._own:
                own, group = self._smras(index), groups[index]
                state, entry = (own.runs, group.closing), own.latest()
                count = (len(leaves) - len(jax.tree.leaves(state))) // len(entry)
                runs, closing, logs = jax.tree.unflatten(
                    jax.tree.structure((*state, (entry,) * count)), leaves
                )
                own = own._replace(runs=runs, glance=rounds.glance_at(runs))
                groups[index] = group._replace(smras=own, closing=closing, logs=group.logs + logs)


def violations(simulator: Simulator, points: np.ndarray, _is_listed: Any = None) -> np.ndarray:
    """With its simulator bound this is a `Check`, which judges even the points not listed."""
    return np.asarray(_violations(simulator, points))


_violations = jax.jit(Simulator.violations)
