"""A JAX simulator inside the loop: many rounds to a call, and groups of seeds side by side."""

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smras_jax import platforms, threads
from smras_jax.answer import evidence
from smras_jax.execution.groups import Group
from smras_jax.execution.session import Session
from smras_jax.loop import rounds
from smras_jax.loop.rounds import MOST_ROUNDS, Log
from smras_jax.loop.state import Stage
from smras_jax.simulation import sharding
from smras_jax.simulation.device import Simulator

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
            index: placed[session.groups[index].device].for_seeds(session.seeds_of_groups[index])
            for index in self._own
        }
        self._platform = platforms.current()
        self._workers = simulator.cpu_threads if self._platform.uses_threads else max(len(used), 1)
        dimension = session.setup.space.dimension
        searching = session.size * dimension**2 * (dimension + session.setup.rules.size)
        self._round_seconds = (work * session.size + searching) / OPERATIONS_A_SECOND
        if session.setup.config.max_seconds:
            self._round_seconds = math.inf
        self._is_compiled = False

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
        if np.all(groups[index].glance.stage == Stage.DONE):
            return None
        groups[index] = jax.block_until_ready(groups[index].on_device())
        if not session.setup.config.max_seconds:
            seconds = max(seconds, MOVING_FOR_A_FETCH * (time.perf_counter() - began))
        try:
            return self._move(until, seconds, index)
        finally:
            groups[index] = groups[index].on_host()

    def _move(self, until: int, seconds: float, index: int) -> None:
        session, deadline = self._session, time.perf_counter() + seconds
        check = functools.partial(violations, self._simulators[index])
        while True:
            group, began = session.groups[index], time.perf_counter()
            if group.is_choosing:
                group = session.groups[index] = session.choose(group, check)
            if (orders := session.orders_for(group, until)) is None:
                return
            most = np.int32(np.clip(seconds / self._round_seconds, 1, MOST_ROUNDS))
            advance, arguments = self._call(index, group, orders, most)
            try:
                runs, news = advance(*arguments)
                glance, log, count = jax.device_get(news)
            except Exception:
                self._replace_lost_evidence(index)
                raise
            log = Log(*(part[:count].copy() for part in log))
            session.groups[index] = group._replace(
                runs=runs, glance=glance, logs=(*group.logs, log)
            )
            if not np.isin(group.glance.stage, (Stage.SELECT, Stage.SCREEN)).any():
                self._round_seconds = (time.perf_counter() - began) / int(count)
            if time.perf_counter() >= deadline:
                return

    def _replace_lost_evidence(self, index: int) -> None:
        group = self._session.groups[index]
        if isinstance(ring := group.runs.evidence, jax.Array) and ring.is_deleted():
            empty = np.zeros(ring.shape, ring.dtype)
            empty[..., evidence.SCORES, :] = -np.inf
            self._session.is_whole = False
            self._session.groups[index] = group._replace(runs=group.runs._replace(evidence=empty))

    def _call(self, index: int, group: Group, orders: Any, most: np.int32) -> tuple:
        simulator, rules = self._simulators[index], self._session.rules_for(group)
        advance = self._session.programs_for(rules, simulator, self._work).advance
        rest = group.runs._replace(evidence=None)
        return advance, (group.runs.evidence, rest, rules, simulator, orders, most)

    def _compile(self, index: int, until: int) -> None:
        """Tracing holds the interpreter, so the closing is traced while the loop compiles."""
        self._is_compiled, group = True, self._session.groups[index]
        if (orders := self._session.orders_for(group, until)) is not None:
            group = group.on_device() if index in self._session.parked else group
            advance, arguments = self._call(index, group, orders, np.int32(1))
            lowered = advance.lower(*arguments)
            self._session.compile_closing_meanwhile(group)
            lowered.compile()

    def _share(self, before: list[Group]) -> None:
        """Give every host the groups that the others have moved."""
        groups, arrays = self._session.groups, {}
        for index in self._own:
            logs = groups[index].logs[len(before[index].logs) :]
            if groups[index] is not before[index]:
                arrays[index] = jax.device_get(jax.tree.leaves((groups[index].runs, logs)))
        for index, leaves in sharding.from_all_hosts(arrays).items():
            if index not in self._own:
                group = groups[index]
                like, structure = jax.tree.flatten(group.runs)
                runs = jax.tree.unflatten(structure, leaves[: len(like)])
                parts = leaves[len(like) :]
                logs = (*group.logs, *map(Log, parts[::2], parts[1::2]))
                groups[index] = group._replace(runs=runs, glance=rounds.glance_at(runs), logs=logs)


@jax.jit
def violations(simulator: Simulator, entries: Any) -> Any:
    return simulator.violations(entries.points)
