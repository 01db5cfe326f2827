"""Update: take in the summary of a round."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, objectives, search
from smras_jax.answer import contest, evidence, trail
from smras_jax.answer.contest import Contest
from smras_jax.control import select, when
from smras_jax.loop import limiting
from smras_jax.loop.planning import Round, left_for_search, settings_for
from smras_jax.loop.state import CORRELATED, Entry, Limited, Run, Stage
from smras_jax.search import Observed
from smras_jax.search.ranking import Ranks, usable_scores
from smras_jax.search.step import update_with_ranks
from smras_jax.search.threshold import STEP_3C
from smras_jax.simulation.request import HALVES, MOST_BATCHES, Readings, Summary, cells_for
from smras_jax.tuning import (
    cooling,
    ledger,
    multipliers,
    pacing,
    plateau,
    rare_events,
    restarts,
    scaling,
    shared_noise,
    stopping,
)
from smras_jax.tuning.rules import Rules


class Scored(NamedTuple):
    sample: Observed  # as the search ranks it
    plain: Observed  # before the points that often fail are demoted
    failures: jax.Array  # of each point
    limited: Limited | None  # after an iteration with this sample


def update(run: Run, rules: Rules, asked: Round, summary: Summary) -> Run:
    """A round that was an iteration leaves its entry in `run.latest`."""
    chex.assert_shape(asked.request.points, (rules.size, rules.space.dimension))
    chex.assert_shape([summary.means, summary.failures], (cells_for(rules.size),))
    scored = _scored(run, rules, asked, summary)
    run = _after_iteration(run, rules, asked, summary, scored)
    if run.limited is not None:
        run = limiting.before_restart(run, rules, asked.plan.replications > 0)
        run = limiting.after_round(run, rules, asked, summary)
    elif rules.refine:
        is_heat = run.is_at(Stage.SCAN) | run.is_at(Stage.SELECT)
        after_heat = functools.partial(_after_heat, run, rules, asked, summary, scored.plain)
        run = run._replace(contest=when(is_heat, after_heat, run.contest))
    closing = run.closing._replace(
        means=summary.means[:MOST_BATCHES],
        failures=summary.failures[:MOST_BATCHES],
        worst=summary.worst,
    )
    if summary.violations is not None:  # constraints with noise may refuse what they had allowed
        is_refused = (summary.violations[0] > 0) & (closing.replications > 0)
        closing = closing._replace(
            is_allowed=closing.is_allowed & ~is_refused,
            replications=jnp.where(is_refused, 0, closing.replications),
        )
    if summary.readings is not None:
        _, outputs, failures, quantiles = summary.readings
        kept = outputs[:, :MOST_BATCHES], failures[:, :MOST_BATCHES], quantiles[:1]
        closing = closing._replace(readings=Readings(None, *kept))
    return select(
        run.is_at(Stage.ESTIMATE), run._replace(stage=Stage.DONE.code, closing=closing), run
    )


def needs_anchor(run: Run, rules: Rules, asked: Round, summary: Summary) -> jax.Array:
    """Whether this round will take step 3c, and so needs the last point of its request."""
    sample = _scored(run, rules, asked, summary).sample
    needed = search.needs_recheck(run.search, rules.settings, asked.proposal, sample)
    return needed & (asked.plan.replications > 0)


def _scored(run: Run, rules: Rules, asked: Round, summary: Summary) -> Scored:
    replications, limited = asked.request.replications, None
    if run.limited is not None:
        summary, limited = limiting.with_merits(run, rules, asked, summary)
    plain, failures = objectives.observed(summary, replications, rules.size)
    if rules.settings.threshold_rises:
        plain = plain._replace(recheck=plain.scores[run.search.sample_size])
        failures = jnp.where(asked.proposal.counted, failures, 0)
    sample = objectives.demoted(plain, failures, replications, asked.proposal)
    return Scored(sample, plain, failures, limited)


def _after_heat(
    run: Run, rules: Rules, asked: Round, summary: Summary, plain: Observed, before: Contest
) -> Contest:
    after = contest.update(before, summary, plain, asked.request.replications)
    if not plateau.applies(rules):
        return after
    return select(run.is_at(Stage.SCAN), plateau.zoomed(before, after, plain.scores), after)


def _after_iteration(run: Run, rules: Rules, asked: Round, summary: Summary, scored: Scored) -> Run:
    """Steps 2 to 5 and the tuning rules, if the round was an iteration. Any round is paid for."""
    (plan, proposal, request), space = asked, rules.space
    is_iteration, replications = plan.replications > 0, request.replications
    (sample, plain, failures, limited), was_careful = scored, run.restarts.is_careful
    settings = settings_for(run, rules, plan)
    state, record, ranks = update_with_ranks(run.search, space, settings, proposal, sample)
    if (mirroring := run.mirroring) is not None:
        spent = counts.as_float(run.ledger.spent)
        cost = request.size.astype(float) * replications.astype(float)
        mirroring = cooling.update(mirroring, proposal, plain)
        theta = cooling.cooled(rules, run.search.smoothed, state, (spent, spent + cost), mirroring)
        state = state._replace(smoothed=theta)
    if rules.refine:
        state, record = _restrained(run, rules, state, record)

    is_charged, failed_cells = request.wanted, summary.failures
    if summary.violations is not None:
        is_charged &= summary.violations <= 0
    if rules.settings.threshold_rises:
        skips_anchor = is_iteration & (record.step != STEP_3C)
        skipped = jnp.where(skips_anchor, run.search.sample_size, -1)
        is_charged &= np.arange(len(is_charged), dtype=np.int32) != skipped
        is_paid = np.arange(len(failed_cells), dtype=np.int32) // HALVES != skipped
        failed_cells = jnp.where(is_paid, failed_cells, 0)
    charged = is_charged.sum(dtype=np.int32)
    run = run._replace(ledger=ledger.charge(run.ledger, charged, replications, failed_cells))

    after = _with_noise(run, rules, asked, plain, failures, is_charged, record, ranks)
    after = _with_verdict(after, rules, state, record, charged, summary.is_huge & failures.any())
    latest = _entry(run, rules, state, record, replications)
    if summary.readings is not None:
        is_sampled = is_charged & proposal.counted
        latest = latest._replace(outputs=objectives.output_means(summary, replications, is_sampled))
    after = after._replace(search=state, latest=latest, limited=limited, mirroring=mirroring)
    if run.shared is not None:
        facts = replications, run.latest.spread, state.reliability
        after = after._replace(shared=shared_noise.update(run.shared, proposal, plain, *facts))

    # The large buffers are written in place, which choosing between two whole runs would prevent.
    run = select(is_iteration, after, run)
    if rules.refine and (space._averaged | space._sloped).any():
        # A careful search stands still until something happens, which is no sign of settling.
        is_step = is_iteration & (run.watch.saw_order | ~was_careful)
        path = with_entry(run.trail, latest, run.watch.first_spread, is_step, was_careful)
        run = run._replace(trail=path)
    if rules.keeps_evidence:
        new = _as_evidence(rules, asked, summary, plain, ranks, state.iteration)
        run = run._replace(
            evidence=evidence.record(run.evidence, new, is_iteration, rules.may_overflow)
        )
    return run


def _as_evidence(
    rules: Rules,
    asked: Round,
    summary: Summary,
    plain: Observed,
    ranks: Ranks,
    iteration: jax.Array,
) -> evidence.Evidence:
    proposal, replications = asked.proposal, asked.request.replications
    points = rules.space.snap(proposal.points)
    scores = jnp.where(proposal.wanted, usable_scores(proposal, plain), -jnp.inf)
    if rules.has_limits:
        rows = multipliers.by_halves(summary, replications, rules.size)[1]
        points = jnp.hstack([points, rows[1:].T])
        scores = jnp.where(jnp.isfinite(scores), rows[0], scores)
    tags = evidence.tags_of(ranks.better, proposal.counted.sum(dtype=np.int32), proposal.explores)
    return evidence.Evidence(iteration, replications, points, scores, tags)


def _with_noise(
    run: Run,
    rules: Rules,
    asked: Round,
    plain: Observed,
    failures: jax.Array,
    is_charged: jax.Array,
    record: search.Record,
    ranks: Ranks,
) -> Run:
    """Take in what the two halves of the replications say of the noise."""
    assert plain.halves is not None
    proposal, replications = asked.proposal, asked.request.replications
    gaps = jnp.abs(plain.halves[:, 0] - plain.halves[:, 1])
    differ = jnp.any(is_charged & (gaps > 0))
    is_flaky = jnp.any((failures > 0) & (failures < replications))
    facts = record.agreement, differ, is_flaky, is_charged.sum(dtype=np.int32)
    noise = pacing.update(run.noise, rules, run.search, replications, *facts)
    is_ordinary = is_charged & proposal.counted & ~proposal.explores & (failures == 0)
    events = rare_events.update(
        run.events, plain, is_ordinary, ranks, replications, run.search.reliability, rules.common
    )
    trend = run.scaling
    if rules.settings.follows_noise:
        spread = jnp.where(rules.space.continuous, run.latest.spread, 0)
        trend = scaling.update(trend, spread, jnp.where(is_ordinary, gaps, 0), replications)
    return run._replace(noise=noise, events=events, scaling=trend)


def _with_verdict(
    run: Run,
    rules: Rules,
    state: search.State,
    record: search.Record,
    charged: jax.Array,
    overflowed: jax.Array,
) -> Run:
    """Decide whether the search goes on, gives way to another, or ends the run."""
    watch = stopping.update(run.watch, rules, state, record, run.latest.mean, charged)
    has_converged = stopping.has_converged(watch, rules, state, record, run.restarts.is_careful)
    is_misled = rare_events.mislead_ranks(run.events, rules.common, has_converged)
    if run.limited is not None:
        is_misled = run.limited.multipliers.noise.misleads_ranks
    elif rules.is_biased:
        is_misled = jnp.zeros((), bool)  # a tail is made of rare events, and has set M already
    signs = restarts.Signs(
        has_converged=has_converged,
        is_flat=stopping.is_flat(watch, state),
        saw_order=watch.saw_order,
        saw_noise=run.noise.is_seen,
        is_misled=is_misled,
    )
    spent, left = map(counts.as_float, (run.ledger.spent, left_for_search(run, rules)))
    searches, is_final = restarts.update(run.restarts, rules, signs, spent, left)
    stop = stopping.verdict(watch, rules, record, is_final, searches.has_found, overflowed)
    return run._replace(stop=stop, watch=watch, restarts=searches)


def _restrained(run: Run, rules: Rules, state: search.State, record: search.Record) -> tuple:
    """The state and the record of an iteration, within what its kind of search allows."""
    theta = restarts.restrained(run.restarts, rules, run.search.smoothed, state)
    spread = jnp.where(jnp.isfinite(record.spread), rules.space.spread(theta), record.spread)
    record = record._replace(mode=rules.space.mode(theta), spread=spread)
    return state._replace(smoothed=theta), record


def with_entry(
    path: trail.Trail,
    entry: Entry,
    first_spread: jax.Array,
    is_new: jax.Array,
    is_rough: jax.Array | bool = False,
) -> trail.Trail:
    effort = entry.sample_size.astype(float) * entry.replications.astype(float)
    effort *= jnp.where(is_rough, trail.precision(entry.spread, first_spread), 1)
    step = trail.Stretch(
        jnp.full_like(entry.mean, effort), entry.mean, jnp.zeros_like(entry.mean), entry.spread
    )
    return trail.record(path, step, first_spread, is_new)


def _entry(
    run: Run, rules: Rules, state: search.State, record: search.Record, replications: jax.Array
) -> Entry:
    shown = min(rules.space.dimension, CORRELATED)
    return Entry(
        iteration=state.iteration,
        observations=run.ledger.spent,
        failures=run.ledger.failed,
        threshold=state.threshold,
        best=record.best,
        elite_fraction=state.elite_fraction,
        sample_size=run.search.sample_size,
        replications=replications,
        step=record.step.astype(np.int32),
        effective_size=record.effective_size,
        reliability=state.reliability,
        restarts=run.restarts.done,
        mean=record.mode.astype(float),
        spread=record.spread.astype(float),
        correlation=rules.space.correlation(state.smoothed, shown).astype(float),
    )
