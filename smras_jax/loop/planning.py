"""Plan and propose: move a seed on to its next round, and say what that round observes.

Every change of stage up to the estimate happens here, so `updating` only takes in observations.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, limits, search
from smras_jax.answer import contest, screening, start, trail
from smras_jax.control import select, when
from smras_jax.loop.state import Run, Stage
from smras_jax.pytrees import Array
from smras_jax.randomness.streams import Purpose, label
from smras_jax.search.settings import Remedies
from smras_jax.simulation.request import HALVES, MOST_BATCHES, Request
from smras_jax.tuning import (
    pacing,
    plateau,
    restarts,
    scaling,
    schedules,
    shared_noise,
    shares,
    stopping,
)
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.stopping import Stop


class Orders(NamedTuple):
    """What the host says to the loop. Waiting changes no result."""

    schedules: schedules.Schedules
    until: Any  # a seed waits once it has made this many iterations
    halt: Any  # a `Stop` with which every search is to end now, or zero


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
    run, planned = plan(run, rules, orders)
    return run, propose(run, rules, planned)


def plan(run: Run, rules: Rules, orders: Orders) -> tuple[Run, Plan]:
    if run.limited is None:
        run = _leave_contest(run, rules)
    done, is_searching = run.search.iteration, run.is_at(Stage.SEARCH)
    scheduled, mixing, smoothing = schedules.look_up(orders.schedules, done)
    size, replications = pace(run, rules, scheduled)

    is_ready = done < jnp.minimum(orders.until, orders.schedules.end)
    stop = jnp.where(is_ready, jnp.where(replications > 0, orders.halt, Stop.BUDGET.code), 0)
    stop = jnp.where(done >= rules.max_iterations, Stop.ITERATIONS.code, stop)
    stop = jnp.where(is_searching & (run.stop == 0), stop, run.stop)
    stage = jnp.where(is_searching & (stop != 0), Stage.CHOOSE.code, run.stage)
    run = run._replace(stage=stage, stop=stop)

    if plateau.applies(rules):
        cost = (size + 1).astype(float) * replications.astype(float)
        may_scan = run.is_at(Stage.SEARCH) & is_ready & ~run.restarts.is_due
        run = _scan_if_due(
            run, rules, may_scan, counts.as_float(left_for_search(run, rules)) - cost
        )
    iterates = run.is_at(Stage.SEARCH) & is_ready
    if rules.refine:
        run = restarted_if(iterates & run.restarts.is_due, run, rules)
    state = run.search._replace(sample_size=jnp.where(iterates, size, run.search.sample_size))
    return run._replace(search=state), Plan(jnp.where(iterates, replications, 0), mixing, smoothing)


def propose(run: Run, rules: Rules, plan: Plan) -> Round:
    """Step 1; or else the points of a contest, or the answer. A seed that waits asks nothing."""
    state, index = run.search, jnp.arange(rules.size, dtype=np.int32)
    proposal = search.propose(state, rules.space, settings_for(run, rules, plan), rules.size)
    points, wanted, size = proposal.points, proposal.wanted, state.sample_size
    if rules.settings.threshold_rises:
        # A spare lane costs less than a second request, so the point that step 3c may need
        # follows every sample. It is charged, and looked at, only if that step is taken.
        points = jnp.where((index == size)[:, None], state.anchor[None], points)
        wanted |= (index == size) & jnp.isfinite(state.threshold)
        size += 1
    observing = np.int32(HALVES), np.int32(Purpose.OBSERVE)
    sample = contest.Heat(points, size, plan.replications, *observing)

    estimating = np.int32(MOST_BATCHES), np.int32(Purpose.ESTIMATE)
    heat = contest.Heat(run.contest.points, np.int32(1), run.closing.replications, *estimating)
    if run.limited is not None:
        heat = screening.next_heat(run.limited.screen)
    elif rules.refine:
        heat = select(run.is_at(Stage.ESTIMATE), heat, contest.next_heat(run.contest))
    heat = heat._replace(points=jnp.pad(heat.points, ((0, rules.size - contest.ENTRANTS), (0, 0))))
    is_heat = run.is_at(Stage.SCAN) | run.is_at(Stage.SELECT) | run.is_at(Stage.ESTIMATE)
    is_heat = is_heat if run.limited is None else run.is_at(Stage.SCREEN)
    points, size, replications, batches, purpose = select(is_heat, heat, sample)
    wanted = jnp.where(is_heat, index < size, wanted) & (replications > 0)
    stream = label(purpose, state.iteration)
    return Round(
        plan, proposal, Request(state.seed, stream, points, wanted, size, replications, batches)
    )


def settings_for(run: Run, rules: Rules, plan: Plan) -> search.Settings:
    settings = copy.copy(rules.settings)
    settings.mixing, settings.smoothing = plan.mixing, plan.smoothing
    if settings.follows_noise and rules.refine:
        is_careful = run.restarts.is_careful
        # One outlier spoils the mean of two observations, but only one of their two ranks.
        settings.halves_vote = ~is_careful & (plan.replications == 2)
        if rules.space.continuous.any():
            restraint = jnp.where(is_careful, 1, scaling.restraint(run.scaling))
            settings.remedies = Remedies(restraint)
    if run.shared is not None:
        budget, noise = counts.as_float(rules.budget), run.shared._replace(disorder=_disorder(run))
        cost = run.search.sample_size.astype(float) * plan.replications.astype(float)
        spent = counts.as_float(run.ledger.spent)
        settings.remedies = shared_noise.remedies(
            noise, run.latest.spread, plan.replications.astype(float), spent / budget, cost / budget
        )
    return settings


def _disorder(run: Run) -> jax.Array:
    """None of it counts in a careful search, which has its own rules, or before a search begins."""
    if run.shared is None:
        return jnp.zeros(())
    return jnp.where(run.restarts.is_careful | run.restarts.is_due, 0, run.shared.disorder)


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
        pacing.is_local(rules, run.latest.spread, run.watch.first_spread) & ~searches.is_due,
        spent / (spent + counts.as_float(left).clip(1)),
        _disorder(run),
    )
    return pacing.pace(rules, run.noise, aim, state, scheduled, left)


def kept_back(run: Run, rules: Rules, total: jax.Array) -> shares.Shares:
    if run.limited is not None:
        learnt = run.limited.multipliers
        return shares.under_limits(
            rules, total, learnt.level + jnp.sqrt(learnt.between), learnt.noise.variance
        )
    has_rivals = (run.restarts.done > 0) | run.restarts.is_due | run.ledger.failed.any()
    has_start = run.start.is_given
    if run.incumbent is not None:
        has_start &= ~(run.is_settled & run.incumbent.beats_start)
    facts = run.noise.is_absent, has_rivals, has_start, restarts.trusts_last(run.restarts)
    return shares.share_out(rules, total, *facts, run.is_settled)


def left_for_search(run: Run, rules: Rules) -> jax.Array:
    kept = kept_back(run, rules, counts.as_float(rules.budget))
    return shares.left_for_search(run.ledger.left, kept)


def restarted_if(condition: jax.Array, run: Run, rules: Rules) -> Run:
    def restarted(_: tuple) -> tuple:
        end = settled(run, rules)[0]
        searches = restarts.take(run.restarts, end, run.latest.best)
        fresh = restarts.first_state(searches, rules, run.search, end)
        return fresh, stopping.restarted(run.watch), searches, jnp.zeros((), np.int32)

    before = run.search, run.watch, run.restarts, run.trail.length
    state, watch, searches, length = when(condition, restarted, before)
    path = run.trail._replace(length=length)
    return run._replace(search=state, watch=watch, restarts=searches, trail=path)


def settled(run: Run, rules: Rules) -> tuple[jax.Array, jax.Array]:
    """The best guess of the present search, and the iteration of it from which that is averaged."""
    space, mode = rules.space, run.latest.mean
    is_averaged = space._averaged | space._sloped
    if not is_averaged.any():
        return mode, run.trail.length
    is_careful = run.restarts.is_careful & ~run.restarts.is_due
    average, first = trail.settled(run.trail, mode, run.watch.first_spread, is_careful)
    average = space._onto_near_faces(run.search.smoothed, jnp.where(is_averaged, average, mode))
    return space.snap(average), first


def unseen_event(run: Run, rules: Rules) -> jax.Array:
    """The size of an event that the few observations of a duel may well miss, or zero."""
    return jnp.where(restarts.trusts_last(run.restarts), run.events.size, 0)


def _leave_contest(run: Run, rules: Rules) -> Run:
    """After a scan the search goes on from its winner, and after the finals that is valued."""
    is_over = contest.is_over(run.contest)
    if plateau.applies(rules):
        shift, shrink = plateau.jump(run.scans, run.contest, run.latest.mean, run.latest.spread)
        state = run.search._replace(smoothed=rules.space._moved(run.search.smoothed, shift, shrink))
        after_scan = run._replace(stage=Stage.SEARCH.code, search=state)
        run = select(run.is_at(Stage.SCAN) & is_over, after_scan, run)

    if rules.refine:
        finals_are_over = run.is_at(Stage.SELECT) & is_over
        compared, duel = start.after_contest(run.start, run.contest, unseen_event(run, rules))
        run = select(finals_are_over, run._replace(start=compared, contest=duel), run)
        is_over = contest.is_over(run.contest)

    replications = run.closing.replications
    if rules.final_observations is None:
        rest = jnp.minimum(counts.clipped(run.ledger.left), limits.REPLICATIONS)
        replications = jnp.where(run.stop == Stop.BUDGET.code, rest, replications)
    closing = run.closing._replace(replications=jnp.where(run.closing.is_allowed, replications, 0))
    after_finals = run._replace(stage=Stage.ESTIMATE.code, closing=closing)
    return select(run.is_at(Stage.SELECT) & is_over, after_finals, run)


def _scan_if_due(run: Run, rules: Rules, may_scan: jax.Array, spare: jax.Array) -> Run:
    is_due = may_scan & plateau.is_due(run.scans, rules, run.ledger.spent)
    widths = run.latest.spread, run.watch.first_spread
    allowance = plateau.allowance(rules, *widths, spare)
    begins = is_due & (allowance > 0)
    begun, step = when(
        begins,
        lambda _: plateau.begin(rules, run.trail, run.latest.mean, *widths, allowance),
        (run.contest, run.scans.step),
    )
    return run._replace(
        stage=jnp.where(begins, Stage.SCAN.code, run.stage),
        scans=plateau.Scans(run.scans.done + is_due.astype(np.int32), step),
        contest=begun,
    )
