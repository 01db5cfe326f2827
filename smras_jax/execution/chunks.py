"""A JAX simulator inside the loop: many rounds to a call, and groups of seeds side by side."""

import contextlib
import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smras_jax import threads
from smras_jax.execution.groups import Group
from smras_jax.execution.session import Session
from smras_jax.loop import rounds
from smras_jax.loop.rounds import MOST_ROUNDS, Log
from smras_jax.loop.state import Stage
from smras_jax.simulation import sharding
from smras_jax.simulation.device import Simulator
from smras_jax.tuning.rules import FEW_SEEDS

# On a CPU. With more seeds their samples leave the cache; with fewer, each of the search's many
# small kernels costs more to start than to run.
LARGEST_GROUP = 32
# How often the host wakes to report, save or stop; and the least time that a group gets.
WAKE_SECONDS, LEAST_SECONDS = 1.0, 0.25
# Of a core, to size the first call. Later ones follow the clock.
OPERATIONS_A_SECOND = 2**32


def group_size(seeds: int, devices: Sequence[Any]) -> int:
    """On a CPU it depends on the seeds alone, so cores, devices and hosts change no rounding."""
    if devices[0].platform != "cpu":
        return math.ceil(seeds / len(devices))
    if seeds <= FEW_SEEDS:
        return seeds
    return math.ceil(seeds / (2 * math.ceil(seeds / (2 * LARGEST_GROUP))))


class Chunks:
    def __init__(
        self, session: Session, simulator: Simulator, work: float, devices: Sequence[Any]
    ) -> None:
        """`work` is the operations of one seed's simulations in a round."""
        self._session, self._work = session, work * len(session.setup.seeds)
        self._spans_hosts = sharding.spans_hosts(devices)
        owners = [devices[index % len(devices)] for index in range(len(session.groups))]
        self._own = [
            i for i, device in enumerate(owners) if device.process_index == jax.process_index()
        ]
        used = {session.groups[index].device for index in self._own}
        placed = {device: jax.device_put(simulator, device) for device in used}
        self._simulators = {
            index: placed[session.groups[index].device].for_seeds(session.seeds_of_groups[index])
            for index in self._own
        }
        self._workers = max(simulator.cpu_threads if session.platform == "cpu" else len(used), 1)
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
        before = list(session.groups)
        threads.map_over(functools.partial(self._move, until, seconds), self._own, self._workers)
        if self._spans_hosts:
            self._share(before)

    def _move(self, until: int, seconds: float, index: int) -> None:
        session, deadline = self._session, time.perf_counter() + seconds
        check = functools.partial(violations, self._simulators[index])
        session.groups[index] = session.consulted(session.groups[index], check)
        while True:
            group, began = session.groups[index], time.perf_counter()
            if group.is_choosing:
                group = session.groups[index] = session.choose(group, check)
            if (orders := session.orders_for(group, until)) is None:
                return
            most = np.int32(np.clip(seconds / self._round_seconds, 1, MOST_ROUNDS))
            advance, arguments = self._call(index, orders, most)
            runs, news = advance(*arguments)
            glance, log, count = jax.device_get(news)
            log = Log(*(part[:count].copy() for part in log))
            session.groups[index] = group._replace(
                runs=runs, glance=glance, logs=(*group.logs, log)
            )
            if not np.isin(group.glance.stage, (Stage.SELECT, Stage.SCREEN)).any():
                self._round_seconds = (time.perf_counter() - began) / int(count)
            session.groups[index] = session.consulted(session.groups[index], check)
            if time.perf_counter() >= deadline:
                return

    def _call(self, index: int, orders: Any, most: np.int32) -> tuple:
        group, simulator = self._session.groups[index], self._simulators[index]
        rules = self._session.rules_for(group)
        advance = self._session.programs_for(rules, simulator, self._work).advance
        return advance, (group.runs, rules, simulator, orders, most)

    def _compile(self, index: int, until: int) -> None:
        """Tracing holds the interpreter, so the closing is traced while the loop compiles."""
        self._is_compiled, group = True, self._session.groups[index]
        stages = np.where(group.glance.stage == Stage.CONSULT, Stage.SEARCH, group.glance.stage)
        ready = group._replace(glance=group.glance._replace(stage=stages))
        if (orders := self._session.orders_for(ready, until)) is not None:
            advance, arguments = self._call(index, orders, np.int32(1))
            with contextlib.suppress(Exception):  # the call will meet it again, and can mend it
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
                placed = jax.device_put(runs, group.device)
                groups[index] = group._replace(
                    runs=placed, glance=rounds.glance_at(runs), logs=logs
                )


@jax.jit
def violations(simulator: Simulator, entries: Any) -> Any:
    return simulator.violations(entries.points)
