"""The whole self-tuning search as pure functions of one pytree, to `jit`, `vmap` and `scan`.

A `step` is one round of observations, which is usually an iteration. Once the search has stopped,
further steps change nothing. `finish` chooses the answer and values it.
docs/scaling.md has an example.
"""

from smras_jax.loop.single import Answer, Task, finish, init, is_searching, step
from smras_jax.loop.state import Run

__all__ = ["Answer", "Run", "Task", "finish", "init", "is_searching", "step"]
