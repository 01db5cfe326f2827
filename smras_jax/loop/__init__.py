"""The whole self-tuning search as pure functions of one pytree, to `jit`, `vmap` and `scan`.

A `step` is one round of observations, which is usually an iteration. Once the search has stopped,
further steps change nothing. `finish` chooses the answer and values it.

>>> import jax, smras_jax as sm
>>> from smras_jax import loop
>>> problem = sm.Problem(lambda key, x: (x - 3) ** 2 + jax.random.normal(key), sm.Real(0.0, 5.0))
>>> task = loop.Task.of(problem, sm.Config(budget=2_000))
>>> def solve(key):
...     run = loop.init(key, task)
...     run, _ = jax.lax.scan(lambda run, _: (loop.step(run, task), None), run, length=200)
...     return loop.finish(run, task)
>>> answers = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 2))
>>> answers.x.round(2).tolist(), answers.ok.tolist()
([3.0, 3.0], [True, True])
"""

from smras_jax.loop.single import Answer, Task, finish, init, is_searching, step
from smras_jax.loop.state import Run

__all__ = ["Answer", "Run", "Task", "finish", "init", "is_searching", "step"]
