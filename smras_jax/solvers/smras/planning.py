"""Plan and propose: move a seed on to its next round, and say what that round observes."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import search
from smras_jax.randomness.streams import Purpose, label
from smras_jax.selection import race, shares
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import HALVES, Request
from smras_jax.solvers.evidence import trail
from smras_jax.solvers.smras import (
    pacing,
    plateau,
    rare_events,
    remedies,
    restarts,
    schedules,
    stopping,
)
from smras_jax.solvers.smras.rules import Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.support import counts
from smras_jax.support.control import select, when
from smras_jax.support.pytrees import Array


class Orders(NamedTuple):
    """What the host says to the loop. Waiting changes no result."""

    schedules: schedules.Schedules
    until: Any  # a seed waits once it has made this many iterations
    halt: Any  # a `Stop` with which every search is to end now, or zero
    is_idle: Any  # for each seed: whether it waits in any case


class Plan(NamedTuple):
    replications: Array  # of an iteration; zero if the round is none
    mixing: Array
    smoothing: Array | None


class Round(NamedTuple):
    """All that was asked of a seed, so that the answer to it has one meaning."""

    plan: Plan
    proposal: search.Proposal
    request: Request


def ask(run: Run, rules: Rules, orders: Orders) -> tuple[Run, Round]:
    """An iteration's sample, or a heat of a scan. A seed that waits asks nothing."""
    done = run.search.iteration
    scheduled, mixing, smoothing = schedules.look_up(orders.schedules, done)
    size, replications = pace(run, rules, scheduled)
    is_ready = may_move(run.stop, done, rules, orders)
    iterates = is_ready if run.scan is None else is_ready & run.scan.race.is_over

    stop = jnp.where(replications > 0, orders.halt, Stop.BUDGET.code)
    stop = jnp.where(done >= rules.max_iterations, Stop.ITERATIONS.code, stop)
    run = run._replace(stop=jnp.where(iterates, stop, run.stop))
    iterates &= stop == 0
    if run.scan is not None:
        cost = (size + 1).astype(float) * replications.astype(float)
        spare = counts.as_float(left_for_search(run, rules)) - cost
        facts = run.trail, run.latest, run.watch.first_spread, run.ledger.spent, spare
        scan = plateau.begun_if_due(run.scan, rules, iterates & ~run.restarts.is_due, *facts)
        run, iterates = run._replace(scan=scan), iterates & scan.race.is_over
    if rules.refine:
        run = _restarted_if(iterates & run.restarts.is_due, run, rules)
    state = run.search._replace(sample_size=jnp.where(iterates, size, run.search.sample_size))
    run = run._replace(search=state)

    asked = propose(run, rules, Plan(jnp.where(iterates, replications, 0), mixing, smoothing))
    if run.scan is not None:
        heat = _heat(run.scan.race, asked.request, done)
        asked = asked._replace(
            request=select(is_ready & ~run.scan.race.is_over, heat, asked.request)
        )
    return run, asked


def may_move(stop: Array, iteration: Array, rules: Rules, orders: Orders) -> Array:
    """Whether a seed would do anything in a round. Takes NumPy arrays with an axis of seeds too."""
    is_ready = (iteration < orders.until) & (iteration < orders.schedules.end)
    return (stop == 0) & ~orders.is_idle & (is_ready | (iteration >= rules.max_iterations))


def propose(run: Run, rules: Rules, plan: Plan) -> Round:
    """Step 1."""
    state, index = run.search, jnp.arange(rules.size, dtype=np.int32)
    proposal = search.propose(state, rules.space, settings_for(run, rules, plan), rules.size)
    points, wanted, size = proposal.points, proposal.wanted, state.sample_size
    if rules.settings.threshold_rises:
        # A spare lane costs less than a second request, so the point that step 3c may need
        # follows every sample. It is charged, and looked at, only if that step is taken.
        points = jnp.where((index == size)[:, None], state.anchor[None], points)
        wanted |= (index == size) & jnp.isfinite(state.threshold)
        size += 1
    stream, wanted = label(Purpose.OBSERVE, state.iteration), wanted & (plan.replications > 0)
    numbers = size, plan.replications, jnp.int32(HALVES)
    return Round(plan, proposal, Request(state.seed, stream, points, wanted, *numbers))


def _heat(own: race.Race, like: Request, iteration: jax.Array) -> Request:
    points = jnp.pad(own.entrants.point, ((0, len(like.points) - race.MOST_ENTRANTS), (0, 0)))
    wanted = np.arange(len(points), dtype=np.int32) < own.size
    stream = label(own.purpose, iteration)
    return Request(
        like.seed, stream, points, wanted, own.size, own.replications, np.int32(race.BATCHES)
    )


def settings_for(run: Run, rules: Rules, plan: Plan) -> search.Settings:
    settings, budget = copy.copy(rules.settings), counts.as_float(rules.budget)
    settings.mixing, settings.smoothing = plan.mixing, plan.smoothing
    is_plain, replications = ~run.restarts.is_careful, plan.replications.astype(float)
    if settings.follows_noise and rules.refine:
        # One outlier spoils the mean of two observations, but only one of their two ranks.
        settings.halves_vote = is_plain & (plan.replications == 2)
    spent = counts.as_float(run.ledger.spent)
    cost = run.search.sample_size.astype(float) * replications
    facts = run.latest.spread, replications, spent / budget, cost / budget
    settings.remedies = remedies.of(run.noise, is_plain, *facts)
    return settings


def pace(run: Run, rules: Rules, scheduled: jax.Array) -> tuple[jax.Array, jax.Array]:
    """N and M of the next iteration."""
    state, searches = run.search, run.restarts
    if rules.refine:
        first_size = jnp.asarray(rules.settings.sample_size).astype(np.int32)
        state = state._replace(
            sample_size=jnp.where(searches.is_due, first_size, state.sample_size)
        )
    left, spent = left_for_search(run, rules), counts.as_float(run.ledger.spent)
    aim = pacing.Aim(
        restarts.effort(searches, rules),
        searches.is_careful,
        is_new=searches.is_due,
        is_local=pacing.is_local(rules, run.latest.spread, run.watch.first_spread),
        progress=spent / (spent + counts.as_float(left).clip(1)),
    )
    return pacing.of(rules, run.pace, run.noise, aim, state, scheduled, left)


def need_of(run: Run, rules: Rules) -> shares.Need:
    in_doubt = (run.restarts.done > 0) | run.restarts.is_due | run.ledger.failed.any()
    in_doubt |= run.start.is_trusted
    if (learnt := run.multipliers) is not None:
        margins = learnt.level + jnp.sqrt(learnt.between), run.noise.variances[1:]
        in_doubt = shares.limits_are_in_doubt(
            rules.criteria, counts.as_float(rules.budget), *margins
        )
    # Short heats cannot weigh rare losses, so the search keeps its budget.
    has_losses = rare_events.of_the_score(run.noise.events, rules.common).matter
    share = jnp.minimum(rules.race_share, jnp.where(has_losses, shares.RACE_SHARE, 1))
    return shares.Need(share, in_doubt, run.noise.is_absent)


def kept_back(run: Run, rules: Rules) -> jax.Array:
    """As a count."""
    kept = shares.share_out(rules.criteria, counts.as_float(rules.budget), need_of(run, rules))
    return counts.add(counts.of(kept.heats + kept.second_test), counts.of(kept.first_test))


def left_for_search(run: Run, rules: Rules) -> jax.Array:
    return counts.subtract(run.ledger.left, kept_back(run, rules))


def _restarted_if(condition: jax.Array, run: Run, rules: Rules) -> Run:
    def restarted(_: tuple) -> tuple:
        end = settled(run, rules)[0]
        searches = restarts.take(run.restarts, end, run.latest.best)
        fresh = restarts.first_state(searches, rules, run.search, end)
        watches = stopping.restarted(run.watch), rare_events.restarted(run.noise.events)
        return fresh, *watches, searches, jnp.zeros((), np.int32)

    before = run.search, run.watch, run.noise.events, run.restarts, run.trail.length
    state, watch, events, searches, length = when(condition, restarted, before)
    path, noise = run.trail._replace(length=length), run.noise._replace(events=events)
    return run._replace(search=state, watch=watch, noise=noise, restarts=searches, trail=path)


def settled(run: Run, rules: Rules) -> tuple[jax.Array, jax.Array]:
    """The best guess of the present search, and the iteration of it from which that is averaged."""
    space, mode = rules.space, run.latest.mean
    if not rules.keeps_trail:
        return mode, run.trail.length
    is_careful = run.restarts.is_careful & ~run.restarts.is_due
    average, first = trail.settled(run.trail, mode, run.watch.first_spread, is_careful)
    average = jnp.where(space._averaged | space._sloped, average, mode)
    return space.snap(space._onto_near_faces(run.search.smoothed, average)), first
