"""What the groups of one session share."""

from typing import Any

import jax
import numpy as np

from smras_jax.definition.config import scheduled
from smras_jax.execution import preparing, programs
from smras_jax.execution.preparing import Setup
from smras_jax.selection import shares
from smras_jax.solvers.smras import schedules
from smras_jax.solvers.smras.rules import Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.solvers.surrogate.pacing import START_SHARE
from smras_jax.support import platforms


class Context:
    """Each group has `size` seeds. The `setup` changes once a simulator has shown its outputs."""

    def __init__(self, setup: Setup, size: int) -> None:
        self.setup, self.size = setup, size
        self.first = preparing.first_distribution(setup)
        self.dtype = self.first.mode.dtype
        self._rules: dict[tuple, Rules] = {}
        self._schedules: dict[int, schedules.Schedules] = {}

    def learn(self, setup: Setup) -> None:
        self.setup = setup
        self._rules.clear()

    def rules(self, device: Any, capacity: int) -> Rules:
        """On that device, with room for so many points."""
        if (capacity, device) not in self._rules:
            self._rules[capacity, device] = jax.device_put(
                self.setup.rules.with_size(capacity), device
            )
        return self._rules[capacity, device]

    def programs(self, rules: Rules, *simulation: Any) -> programs.Programs:
        return programs.programs_for(rules, self.size, *simulation)

    def blank_runs(self) -> tuple[Run, Any]:
        """Of one group before iteration 0, with no seeds yet; and the facts of their budget."""
        table = schedules.tabulate(self.setup.config, 0, length=1)
        with np.errstate(over="ignore"):
            rules = jax.device_put(self.setup.rules)
        return programs.begin(platforms.current())(
            np.zeros((self.size, 2), np.uint32), rules, table
        )

    def require_budget(self) -> None:
        """For a first iteration, beside what is kept back for the answer."""
        config, rules = self.setup.config, self.setup.rules
        if self.setup.has_surrogate:
            need = shares.Need(START_SHARE * rules.space._has_start, np.False_, np.False_)
            kept = sum(map(int, shares.share_out(rules.criteria, np.float64(config.budget), need)))
            size, affordable = 1, config.budget - kept
        else:
            size, affordable, kept = jax.device_get(self.blank_runs()[1]).tolist()
        if affordable < (replications := int(scheduled(config, "replications", 0) or 1)):
            needed = (size + rules.settings.threshold_rises) * replications
            raise ValueError(
                f"budget is {config.budget:,}, too small for one iteration: that takes "
                f"{needed:,} observations, and {kept:,} are kept back for the answer. Raise "
                "budget, or lower sample_size, replications or final_observations."
            )

    def schedules(self, iteration: int) -> schedules.Schedules:
        """The table that holds it."""
        first = 0
        while True:
            if first not in self._schedules:
                self._schedules[first] = schedules.tabulate(self.setup.config, first)
            if iteration < self._schedules[first].end:
                return self._schedules[first]
            first = int(self._schedules[first].end)
