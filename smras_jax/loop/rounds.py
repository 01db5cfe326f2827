"""Many rounds of a batch of seeds in one call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.control import each_seed
from smras_jax.loop import handover
from smras_jax.loop.planning import Orders, Round, ask
from smras_jax.loop.state import Entry, Run, Stage
from smras_jax.loop.updating import update
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import Summary
from smras_jax.tuning.rules import SIZE_GROWTH, Rules

# The length of the log, and so the most rounds in a call. A default run in 10 dimensions has 250.
MOST_ROUNDS = 256


class Log(NamedTuple):
    """Entries packed into two arrays. A round that was no iteration has the iteration 0."""

    integers: Any  # (rounds, seeds, numbers)
    floats: Any


class Glance(NamedTuple):
    """The little that the host must know of each seed between two calls."""

    stage: Any
    stop: Any
    iteration: Any
    sample_size: Any
    spent: Any


def glance_at(runs: Run) -> Glance:
    state = runs.search
    return Glance(runs.stage, runs.stop, state.iteration, state.sample_size, runs.ledger.spent)


# Jitted, as is `update_all`, so that a new simulator finds them traced already.
@jax.jit
def ask_all(runs: Run, rules: Rules, orders: Orders) -> tuple[Run, Round]:
    if rules.size_grows:
        # The padded size follows the batch's largest N, and rounding follows the padded size. With
        # the seeds in step, neither depends on where the host wakes.
        behind = jnp.where(is_searching(runs), runs.search.iteration, orders.until).min()
        orders = orders._replace(until=jnp.minimum(orders.until, behind + 1))
    return each_seed(lambda run: ask(run, rules, orders), runs)


@jax.jit
def update_all(runs: Run, rules: Rules, asked: Round, summary: Summary) -> tuple[Run, Log]:
    """The runs after a round, and its log."""
    runs = each_seed(lambda run, *own: update(run, rules, *own), runs, asked, summary)
    iteration = jnp.where(asked.plan.replications > 0, runs.latest.iteration, 0)
    return runs, _packed(runs.latest._replace(iteration=iteration))


def hand_over_all(runs: Run, rules: Rules, report: handover.Report) -> tuple[Run, Log]:
    """The runs after another solver's report, and a log that adds or corrects an entry of each."""
    runs = each_seed(lambda run, own: handover.updated(run, rules, own), runs, report)
    iteration = jnp.where(report.is_due, runs.latest.iteration, 0)
    return runs, _packed(runs.latest._replace(iteration=iteration))


def advance(
    runs: Run, rules: Rules, simulator: Simulator, orders: Orders, most: jax.Array
) -> tuple[Run, Log, Any]:
    """At most `most` rounds, until the host is needed; their log; and how many they were."""

    def goes_on(carry: tuple) -> jax.Array:
        runs, _, count = carry
        goes = (count < most) & can_move(glance_at(runs), rules, orders).any()
        if rules.size_grows:
            largest, smaller = runs.search.sample_size.max(), rules.size // SIZE_GROWTH
            goes &= largest < rules.size
            if rules.padded(smaller - 1) == smaller:
                goes &= largest >= smaller
        return goes

    def one_round(carry: tuple) -> tuple:
        runs, log, count = carry
        runs, asked = ask_all(runs, rules, orders)
        runs, new = update_all(runs, rules, asked, simulator.observe(asked.request))
        parts = zip(log, new, strict=True)
        log = Log(*(jax.lax.dynamic_update_slice_in_dim(*pair, count, 0) for pair in parts))
        return runs, log, count + 1

    shapes = jax.eval_shape(_packed, runs.latest)
    empty = Log(*(jnp.zeros((MOST_ROUNDS, *part.shape[1:]), part.dtype) for part in shapes))
    return jax.lax.while_loop(goes_on, one_round, (runs, empty, np.int32(0)))


def is_searching(runs: Run | Glance) -> Any:
    return (runs.stage <= Stage.SCAN.code) | (runs.stage == Stage.ELSEWHERE.code)


def can_move(glance: Glance, rules: Rules, orders: Orders) -> Any:
    """Whether each seed would do anything in another round."""
    stage, stop, iteration, *_ = glance
    is_ready = (iteration < orders.until) & (iteration < orders.schedules.end)
    will_stop = (stop != 0) | (iteration >= rules.max_iterations)
    is_idle = (stage == Stage.CHOOSE.code) | (stage == Stage.DONE.code)
    iterates = (stage == Stage.SEARCH.code) | (stage == Stage.ELSEWHERE.code)
    return ~is_idle & (is_ready | will_stop | ~iterates)


def unpacked(log: Log, like: Entry) -> Entry:
    """The entries of a NumPy log, with its leading axes. `like` has an axis of seeds."""
    fields, taken = [], [0, 0]
    for part in jax.tree.leaves(like):
        kind, width = int(part.dtype.kind == "f"), math.prod(part.shape[1:])
        columns = log[kind][..., taken[kind] : taken[kind] + width]
        fields.append(columns.reshape(*columns.shape[:-1], *part.shape[1:]))
        taken[kind] += width
    return Entry(*fields)


def _packed(entries: Entry) -> Log:
    parts = [part.reshape(1, len(part), -1) for part in jax.tree.leaves(entries)]
    return Log(*(jnp.concatenate([p for p in parts if p.dtype.kind == kind], 2) for kind in "if"))
