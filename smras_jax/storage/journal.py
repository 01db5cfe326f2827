"""The calls of a Python simulator since the last checkpoint, in a file beside it.

Each line is JSON: the digest of a worksheet, the number of a task's first call in it, the shapes of
the outputs, and their rows. A resumed run asks the same worksheets, and finds them partly done.
"""

import json
import warnings
from pathlib import Path

import numpy as np

from smras_jax.simulation.worker import Observations
from smras_jax.storage.descriptions import rebuild_shapes


class Journal:
    def __init__(self, checkpoint: Path) -> None:
        self.path = checkpoint.with_name(f"{checkpoint.name}.calls")
        self._tasks: dict[str, dict[int, Observations]] = {}

    def read(self) -> None:
        for line in self.path.read_bytes().splitlines() if self.path.exists() else ():
            try:
                digest, begin, shapes, rows = json.loads(line)
                task = Observations(rebuild_shapes(shapes), np.array(rows, float))
            except (TypeError, ValueError):
                continue  # a kill cut it short, so those calls are made again
            self._tasks.setdefault(digest, {})[begin] = task

    def known(self, digest: str) -> dict[int, Observations]:
        return self._tasks.pop(digest, {})

    def add(self, digest: str, begin: int, task: Observations) -> None:
        try:
            with self.path.open("a") as file:
                file.write("\n" + json.dumps([digest, begin, task.shapes, task.rows.tolist()]))
        except OSError as error:
            warnings.warn(f"{self.path} could not be written ({error}).", stacklevel=2)

    def clear(self) -> None:
        """Once the checkpoint holds all the rounds so far. Later ones may still wait here."""
        if not self._tasks:
            self.remove()

    def remove(self) -> None:
        self._tasks.clear()
        self.path.unlink(missing_ok=True)
