"""The loop behind both `run` and `Optimizer`: it asks for observations and is told them."""

import time
from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from smras_jax import limits
from smras_jax.driver import closing, iteration, pacing
from smras_jax.driver.progress import Progress, Setup
from smras_jax.results.result import Result
from smras_jax.results.status import Status
from smras_jax.search import Settings
from smras_jax.simulation.request import Reply, Request


class Session:
    """`progress`, `halted` and `journal` say exactly where it stands, even within an iteration."""

    def __init__(self, setup: Setup, progress: Progress, seconds: float = 0.0) -> None:
        self.setup, self.progress = setup, progress
        self.halted: Status | None = None  # why every seed is to stop now
        self.journal: list[Reply] = []  # the replies since `progress`
        self.result: Result | None = None
        self._settings = Settings(setup.config, setup.space)
        self._on_device = jax.device_put((setup.space, self._settings))
        self._started = time.perf_counter() - seconds
        self._phase: Generator[Request, Reply, Any] | None = None
        self._request: Request | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def is_late(self) -> bool:
        return self.seconds >= (self.setup.config.max_seconds or np.inf)

    def request(self) -> Request:
        """What is to be observed next."""
        if self._request is None:
            plan = pacing.plan_iteration(self.setup, self._settings, self.progress)
            is_live = plan.replications > 0
            if is_live.any() and self.halted is None:
                self._phase = iteration.iterate(self.setup, self._on_device, self.progress, plan)
            else:
                self._phase = closing.close(self.setup, self.progress, self._statuses(is_live))
            self._request = next(self._phase)
        return self._request

    def answer(self, reply: Reply) -> bool:
        """Take the reply to `request`, and say whether it completed an iteration."""
        assert self._phase is not None
        self.journal.append(reply)
        try:
            self._request = self._phase.send(reply)
        except StopIteration as end:
            self._request = None
            if isinstance(end.value, Result):
                self.result = end.value
                return False
            self.progress, self.journal = end.value, []
            return True
        return False

    def replay(self, journal: list[Reply]) -> None:
        for reply in journal:
            self.request()
            self.answer(reply)

    def _statuses(self, is_live: np.ndarray) -> np.ndarray:
        verdict, done = self.progress.gauges.verdict, self.progress.last["iteration"]
        most = self.setup.config.max_iterations or limits.ITERATIONS
        return np.select(
            [verdict != "", done >= most, is_live],
            [verdict, Status.ITERATIONS, self.halted or ""],
            Status.BUDGET,
        )
