"""Many rounds of a batch of seeds in one call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.selection.race import MOST_ENTRANTS
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import MOST_BATCHES, Request, Summary, no_summary
from smras_jax.solvers.entry import Entry
from smras_jax.solvers.smras.ledger import Ledger
from smras_jax.solvers.smras.planning import Orders, Round, ask, may_move
from smras_jax.solvers.smras.rules import SIZE_GROWTH, Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.solvers.smras.updating import update
from smras_jax.support.arrays import either
from smras_jax.support.control import each_seed

# The log has room for the rounds of a call. A default run in 10 dimensions has 250. But the host
# fetches all of it after each call, so that of a large batch is cut to so many numbers.
FEWEST_ROUNDS, MOST_ROUNDS, LOG_NUMBERS = 8, 256, 2**21


class Log(NamedTuple):
    """Entries packed into two arrays. A round that was no iteration has the iteration 0."""

    integers: Any  # (rounds, seeds, numbers)
    floats: Any


class Glance(NamedTuple):
    """The little that the host must know of each seed between two calls."""

    stop: Any
    iteration: Any
    sample_size: Any
    ledger: Ledger


def glance_at(runs: Run) -> Glance:
    state = runs.search
    return Glance(runs.stop, state.iteration, state.sample_size, runs.ledger)


# Jitted, as is `update_all`, so that a new simulator finds them traced already.
@jax.jit
def ask_all(runs: Run, rules: Rules, orders: Orders) -> tuple[Run, Round]:
    if rules.size_grows:
        # The padded size follows the batch's largest N, and rounding follows the padded size. With
        # the seeds in step, neither depends on where the host wakes.
        behind = jnp.where(
            (runs.stop == 0) & ~orders.is_idle, runs.search.iteration, orders.until
        ).min()
        orders = orders._replace(until=jnp.minimum(orders.until, behind + 1))
    return each_seed(
        lambda run, own: ask(run, rules, orders._replace(is_idle=own)), runs, orders.is_idle
    )


@jax.jit
def update_all(runs: Run, rules: Rules, asked: Round, summary: Summary) -> tuple[Run, Log]:
    """The runs after a round, and its log."""
    runs = each_seed(lambda run, *own: update(run, rules, *own), runs, asked, summary)
    iteration = jnp.where(asked.plan.replications > 0, runs.latest.iteration, 0)
    return runs, _packed(runs.latest._replace(iteration=iteration))


def advance(
    runs: Run, rules: Rules, simulator: Simulator, orders: Orders, most: jax.Array, given: Request
) -> tuple[Run, Log, Any, Summary]:
    """At most `most` rounds, until the host is needed; their log; and how many they were.

    The host may have `given` a request of its own for seeds that are idle, so that the simulator is
    compiled only once. Last comes the summary of that.
    """
    is_given = given.replications > 0

    def goes_on(carry: tuple) -> jax.Array:
        runs, log, count, _ = carry
        goes = count < jnp.minimum(most, len(log.floats))
        goes &= may_move(runs.stop, runs.search.iteration, rules, orders).any()
        if rules.size_grows:
            largest, smaller = runs.search.sample_size.max(), rules.size // SIZE_GROWTH
            goes &= largest < rules.size
            if rules.padded(smaller - 1) == smaller:
                goes &= largest >= smaller
        return goes | ((count == 0) & is_given.any())

    def one_round(carry: tuple) -> tuple:
        runs, log, count, _ = carry
        runs, asked = ask_all(runs, rules, orders)
        summary = simulator.observe(either(is_given, given, asked.request))
        runs, new = update_all(runs, rules, asked, summary)
        parts = zip(log, new, strict=True)
        log = Log(*(jax.lax.dynamic_update_slice_in_dim(*pair, count, 0) for pair in parts))
        return runs, log, count + 1, _for_the_host(summary)

    shapes, seeds = jax.eval_shape(_packed, runs.latest), len(is_given)
    length = _log_length(sum(part.size for part in shapes))
    empty = Log(*(jnp.zeros((length, *part.shape[1:]), part.dtype) for part in shapes))
    none = no_summary(
        seeds, rules.criteria.limits, None if rules.terms is None else rules.terms.width
    )
    if rules.is_constrained:
        none = none._replace(violations=jnp.zeros((seeds, MOST_ENTRANTS)))
    first = runs, empty, np.int32(0), none
    runs, log, count, summary = jax.lax.while_loop(goes_on, one_round, first)
    return runs, log, count, summary._replace(bounds=simulator.bounds)


def _log_length(numbers: int) -> int:
    """In rounds, of so many numbers each."""
    return min(max(LOG_NUMBERS // numbers, FEWEST_ROUNDS), MOST_ROUNDS)


def _for_the_host(summary: Summary) -> Summary:
    """Its requests are heats and tests, which have no more cells than these."""
    cells, violations = (summary.means, summary.failures, summary.readings), summary.violations
    means, failures, readings = jax.tree.map(lambda part: part[..., :MOST_BATCHES], cells)
    violations = None if violations is None else violations[:, :MOST_ENTRANTS].astype(float)
    return Summary(means, failures, summary.worst, None, violations, readings)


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
