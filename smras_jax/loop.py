"""The whole self-tuning search as pure functions of one pytree, to `jit`, `vmap` and `scan`.

A `step` is one round of observations, which is usually an iteration. Once the search has stopped,
further steps change nothing. `finish` chooses the answer and values it.
docs/scaling.md has an example.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.definition.config import SCHEDULES, Config
from smras_jax.definition.problem import Problem, require_problem
from smras_jax.selection import answers, closing, shares, shortlist
from smras_jax.selection.closing import Closing, Stage
from smras_jax.selection.stops import Stop
from smras_jax.simulation import objectives
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import MOST_BATCHES, Request, Summary, batch_sizes
from smras_jax.solvers.smras import planning, schedules, shortlisting, state, updating
from smras_jax.solvers.smras.rules import Rules, load_of
from smras_jax.solvers.smras.state import Run
from smras_jax.support import checks, counts, limits
from smras_jax.support.arrays import broadcasting
from smras_jax.support.control import as_batch, as_single

__all__ = ["Answer", "Run", "Task", "finish", "init", "is_searching", "step"]


class Task(NamedTuple):
    """A problem and a config as a pytree."""

    rules: Rules
    simulator: Simulator
    orders: planning.Orders
    sign: Any  # that turns a score into the objective

    @classmethod
    def of(cls, problem: Problem, config: Config) -> Self:
        """Shapes must be fixed, so N may not grow, and a schedule needs `max_iterations`."""
        require_problem(problem)
        if problem._backend != "jax":
            raise TypeError("problem has a Python simulator, which JAX cannot trace. Use run.")
        checks.instance("config", config, Config, "Config(budget=10_000)")
        simulator = Simulator.traced(problem, config.confidence)
        rules = Rules(config, problem.space, problem.constraints is not None, 1, simulator.terms)
        shares.require_enough(config, simulator.terms)
        for name in ("sample_growth", "min_improvement", "max_seconds", "surrogate"):
            if getattr(config, name):
                raise ValueError(f"config sets {name}, which needs the host. Unset it, or use run.")
        has_schedule = any(callable(getattr(config, name)) for name in SCHEDULES)
        if has_schedule and config.max_iterations is None:
            raise ValueError("config has a schedule, whose table needs an end. Set max_iterations.")
        length = config.max_iterations if has_schedule and config.max_iterations else 1
        table = schedules.tabulate(config, 0, length)
        if table.end < length:
            schedules.tabulate(config, int(table.end), 1)  # raises, if that is why it ended
        simulator = simulator.tiled_for(load_of(config, rules, 1))
        orders = planning.Orders(table, np.int32(limits.ITERATIONS + 1), np.int32(0), np.False_)
        return cls(rules, simulator, orders, 1.0 if problem.maximize else -1.0)


class Answer(NamedTuple):
    x: Any
    value: jax.Array  # the mean of fresh observations at x; NaN if there is no finite one
    observations: jax.Array  # a float, since a count may pass int32
    ok: jax.Array  # whether the answer can be used


def init(key: Any, task: Task) -> Run:
    """The run before its first iteration."""
    return state.init(key, task.rules)


@jax.jit
def step(run: Run, task: Task) -> Run:
    """Plan, propose, observe and update. `run.latest` is the last iteration's entry."""
    run, asked = planning.ask(run, task.rules, task.orders)
    return updating.update(run, task.rules, asked, _observed(task, asked.request))


def is_searching(run: Run) -> jax.Array:
    return run.stop == 0


@jax.jit
def finish(run: Run, task: Task) -> Answer:
    """End the search if it has not ended, choose the answer, and estimate its value."""
    closed = _closed(run._replace(stop=jnp.where(run.stop == 0, Stop.STOPPED.code, run.stop)), task)
    answer, replications = closed.answer, closed.answer.replications
    summary = Summary(answer.means, answer.failures, answer.worst, None, None)
    means, failures = objectives.batch_means(summary, replications, 1, MOST_BATCHES)
    weights = batch_sizes(replications, MOST_BATCHES).astype(float) / replications.astype(float)
    score = means[0, 0] + jnp.sum(weights * (means[0] - means[0, 0]))
    score = jnp.where(jnp.isnan(answer.quantile[1]), score, answer.quantile[1])
    return Answer(
        x=task.rules.space.decode(closed.points[0]),
        value=jnp.where(failures[0] < replications, task.sign * score, jnp.nan),
        observations=counts.as_float(run.ledger.spent) + closed.spent.astype(float),
        ok=(answers.status(answer) <= Stop.CONVERGED.code) & (run.search.iteration > 0),
    )


def _observed(task: Task, request: Request) -> Summary:
    return as_single(task.simulator.observe(as_batch(request)))


@broadcasting
def _closed(run: Run, task: Task) -> Closing:
    rules, criteria = task.rules, task.rules.criteria
    listed, found = shortlisting.of(run, rules)
    if rules.is_constrained:
        violations = task.simulator.violations(shortlist.joined(*listed).points[None])
        listed = shortlist.allowed(listed, as_single(violations))
    field, is_start = shortlist.finalists(listed, closing.most_finalists(criteria))
    total = closing.worth(
        criteria, found.stop, *map(counts.as_float, (rules.budget, run.ledger.spent))
    )

    def one_round(own: Closing) -> Closing:
        request = closing.ask(own, run.search.seed, run.search.iteration, rules.size)
        return closing.tell(own, criteria, request, _observed(task, request))

    first = closing.begin(criteria, field, is_start, found, total, counts.clipped(run.ledger.left))
    return jax.lax.while_loop(lambda own: own.stage == Stage.RUNNING.value, one_round, first)
