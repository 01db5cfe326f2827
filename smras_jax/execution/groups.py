"""Seeds that one call of the loop advances, and what the host knows of them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.loop import rounds
from smras_jax.loop.rounds import Glance, Log
from smras_jax.loop.state import Run, Stage
from smras_jax.storage.snapshots import Units
from smras_jax.surrogate.solver import Surrogate


class Group(NamedTuple):
    """It is replaced whole, so Ctrl-C cannot leave it half updated."""

    device: Any
    runs: Run
    glance: Glance  # in NumPy
    logs: tuple[Log, ...]  # in NumPy
    units: Units
    surrogates: tuple[Surrogate, ...]  # one for each seed, if the run began with them

    @property
    def is_choosing(self) -> bool:
        """Whether every search has stopped, and some wait for their finalists."""
        stage = self.glance.stage
        return bool(np.any(stage == Stage.CHOOSE) and not rounds.is_searching(self.glance).any())

    @property
    def is_settled(self) -> bool:
        """Whether another solver's answer is the only finalist of every seed."""
        return bool(np.all(self.runs.is_settled))

    def on_device(self) -> "Group":
        return self._replace(runs=jax.device_put(self.runs, self.device, may_alias=False))

    def on_host(self) -> "Group":
        return self._replace(runs=jax.device_get(self.runs))

    def after(self, runs: Run, news: tuple[Glance, Log]) -> "Group":
        """After one round. Its scores are logged in the user's units."""
        glance, log = jax.device_get(news)
        log = Log(log.integers, log.floats.astype(np.float64))
        entry = rounds.unpacked(log, runs.latest)
        for scores in (entry.threshold, entry.best):
            scores[0] = self.units.widened(scores[0])
        return self._replace(runs=runs, glance=glance, logs=(*self.logs, log))
