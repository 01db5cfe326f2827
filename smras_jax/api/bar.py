"""The progress bar, for a terminal or a notebook."""

import sys
import warnings
from typing import Any

from smras_jax.support import checks

# Seconds from the first iteration, which compiles, until an unasked-for bar appears.
PATIENCE = 2.0


class Bar:
    """With `wanted` None, it appears only in a long run that somebody is watching."""

    def __init__(self, wanted: bool | None, budget: int) -> None:
        is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self.is_on = is_watched if wanted is None else checks.flag("progress", wanted)
        self._delay, self._budget = PATIENCE if wanted is None else 0, budget
        self._bar: Any = None
        self._first: float | None = None

    def show(self, seconds: float, spent: int, iteration: int) -> None:
        self._first = seconds if self._first is None else self._first
        if seconds - self._first < self._delay:
            return
        if self._bar is None:
            with warnings.catch_warnings(action="ignore"):  # about ipywidgets; text will do
                from tqdm.auto import tqdm
            self._bar = tqdm(total=self._budget, initial=spent, unit="obs", unit_scale=True)
        self._bar.set_postfix_str(f"iteration {iteration}", refresh=False)
        self._bar.update(spent - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
