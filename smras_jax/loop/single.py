"""The loop for one seed and a JAX simulator, with no host at all."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import checks, counts, limits, objectives
from smras_jax.config import SCHEDULES, Config
from smras_jax.control import as_batch, as_single, when
from smras_jax.loop import choosing, planning, rounds, state, updating
from smras_jax.loop.state import Run, Stage
from smras_jax.problem import Problem, require_problem
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import MOST_BATCHES, Summary, batch_sizes
from smras_jax.tuning import schedules, shares
from smras_jax.tuning.rules import Rules, load_of
from smras_jax.tuning.stopping import Stop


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
        orders = planning.Orders(table, np.int32(limits.ITERATIONS + 1), np.int32(0))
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
    summary = as_single(task.simulator.observe(as_batch(asked.request)))
    return updating.update(run, task.rules, asked, summary)


def is_searching(run: Run) -> jax.Array:
    return rounds.is_searching(run)


@jax.jit
def finish(run: Run, task: Task) -> Answer:
    """End the search if it has not ended, choose the answer, and estimate its value."""
    table = task.orders.schedules._replace(end=task.orders.until)
    task = task._replace(orders=planning.Orders(table, task.orders.until, Stop.STOPPED.code))

    def choose(run: Run) -> Run:
        listed = choosing.shortlist(run, task.rules)
        violations = as_single(task.simulator.violations(choosing.points_of(listed).points[None]))
        return run._replace(**choosing.enter(run, task.rules, listed, violations))

    def close(run: Run) -> Run:
        return step(when(run.is_at(Stage.CHOOSE), choose, run), task)

    run = jax.lax.while_loop(lambda run: ~run.is_at(Stage.DONE), close, run)

    closing, replications = run.closing, run.closing.replications
    summary = Summary(closing.means, closing.failures, closing.worst, None, None)
    means, failures = objectives.batch_means(summary, replications, 1, MOST_BATCHES)
    weights = batch_sizes(replications, MOST_BATCHES).astype(float) / replications.astype(float)
    score = means[0, 0] + jnp.sum(weights * (means[0] - means[0, 0]))
    if closing.readings is not None:
        quantile = closing.readings.quantiles[0, 0, 1]
        score = jnp.where(jnp.isnan(quantile), score, quantile)
    return Answer(
        x=task.rules.space.decode(run.contest.points[0]),
        value=jnp.where(failures[0] < replications, task.sign * score, jnp.nan),
        observations=counts.as_float(run.ledger.spent),
        ok=(choosing.status(run) <= Stop.CONVERGED.code) & (run.search.iteration > 0),
    )
