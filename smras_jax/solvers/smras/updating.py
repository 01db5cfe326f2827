"""Update: take in the summary of a round."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import search
from smras_jax.search import Observed
from smras_jax.search.ranking import Ranks, usable_scores
from smras_jax.search.step import update_with_ranks
from smras_jax.search.threshold import STEP_3C
from smras_jax.simulation import objectives
from smras_jax.simulation.request import HALVES, Summary, cells_for
from smras_jax.solvers.entry import CORRELATED, Entry
from smras_jax.solvers.evidence import samples, trail
from smras_jax.solvers.smras import (
    ledger,
    multipliers,
    noise,
    pacing,
    plateau,
    rare_events,
    remedies,
    restarts,
    stopping,
)
from smras_jax.solvers.smras.planning import Round, left_for_search, settings_for
from smras_jax.solvers.smras.rules import Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.support import counts
from smras_jax.support.control import select, when


class Scored(NamedTuple):
    sample: Observed  # as the search ranks it
    plain: Observed  # before the points that often fail are demoted
    halves: jax.Array  # of the score and of each margin, as in a `noise.Sample`
    failures: jax.Array  # of each point
    noise: noise.Noise  # these two as far as the penalties of limits have updated them
    multipliers: multipliers.Multipliers | None


def update(run: Run, rules: Rules, asked: Round, summary: Summary) -> Run:
    """A round that was an iteration leaves its entry in `run.latest`. Any round is paid for."""
    chex.assert_shape(asked.request.points, (rules.size, rules.space.dimension))
    chex.assert_shape([summary.means, summary.failures], (cells_for(rules.size),))
    (plan, proposal, request), scored = asked, _scored(run, rules, asked, summary)
    settings, is_iteration = settings_for(run, rules, plan), plan.replications > 0
    state, record, ranks = update_with_ranks(
        run.search, rules.space, settings, proposal, scored.sample
    )
    if rules.refine:
        state, record = _restrained(run, rules, state, record)
    run, is_charged = _charged(run, rules, asked, summary, record)

    sample = noise.Sample(
        state.iteration,
        proposal,
        run.latest.spread,
        request.replications,
        scored.halves,
        scored.failures,
        is_charged,
        scored.plain,
        ranks,
        record.agreement,
        state.reliability,
        run.search.blind > 0,
        run.restarts.is_careful,
    )
    is_usual = is_charged & proposal.counted & ~proposal.explores
    means = _sample_means(scored.halves, request.replications, is_usual)
    latest = _entry(run, rules, state, record, request.replications, means)
    if summary.readings is not None:
        is_sampled = is_charged & proposal.counted
        latest = latest._replace(
            outputs=objectives.output_means(summary, request.replications, is_sampled)
        )
    after = run._replace(
        noise=noise.update(scored.noise, rules, sample),
        pace=pacing.update(run.pace, rules, run.search.sample_size, sample),
        multipliers=scored.multipliers,
    )
    has_overflowed = summary.is_huge & scored.failures.any()
    after = _with_verdict(
        after, rules, state, record, is_charged.sum(dtype=np.int32), has_overflowed
    )

    # The large buffers are written in place, which choosing between two whole runs would prevent.
    was_careful = run.restarts.is_careful
    run = select(is_iteration, after._replace(search=state, latest=latest), run)
    if rules.keeps_trail:
        # A careful search stands still until something happens, which is no sign of settling.
        is_step = is_iteration & (run.watch.saw_order | ~was_careful)
        run = run._replace(
            trail=with_entry(run.trail, latest, run.watch.first_spread, is_step, was_careful)
        )
    if rules.keeps_evidence:
        new = _as_evidence(rules, asked, scored, ranks, state.iteration)
        run = run._replace(
            evidence=samples.record(run.evidence, new, is_iteration, rules.may_overflow)
        )
    return run if run.scan is None else _after_heat(run, rules, asked, summary, is_charged)


def needs_anchor(run: Run, rules: Rules, asked: Round, summary: Summary) -> jax.Array:
    """Whether this round will take step 3c, and so needs the last point of its request."""
    sample = _scored(run, rules, asked, summary).sample
    needed = search.needs_recheck(run.search, rules.settings, asked.proposal, sample)
    return needed & (asked.plan.replications > 0)


def _scored(run: Run, rules: Rules, asked: Round, summary: Summary) -> Scored:
    proposal, replications, learnt = asked.proposal, asked.request.replications, run.multipliers
    halves, record = objectives.by_halves(summary, replications, rules.size), run.noise
    failures = summary.failures[: HALVES * rules.size].reshape(-1, HALVES).sum(1, dtype=np.int32)
    if learnt is not None:
        is_ordinary = proposal.wanted & ~proposal.explores
        if summary.violations is not None:
            is_ordinary &= summary.violations <= 0
        record = noise.with_variances(record, halves, is_ordinary, replications, rules.common)
        facts = is_ordinary, replications, record.variances[1:]
        summary, after = multipliers.penalised(learnt, rules, summary, halves, *facts)
        # The result says which limits bind. One that a later, wider search has touched may not.
        is_trusted = restarts.is_trusted(run.restarts)
        learnt = after._replace(binding=jnp.where(is_trusted, after.binding, learnt.binding))
    plain = objectives.observed(summary, replications, rules.size)
    if rules.settings.threshold_rises:
        plain = plain._replace(recheck=plain.scores[run.search.sample_size])
        failures = jnp.where(proposal.counted, failures, 0)
    sample = objectives.demoted(plain, failures, replications, proposal)
    return Scored(sample, plain, halves, failures, record, learnt)


def _charged(
    run: Run, rules: Rules, asked: Round, summary: Summary, record: search.Record
) -> tuple[Run, jax.Array]:
    """Also which points were paid for."""
    is_charged, replications = asked.request.wanted, asked.request.replications
    failed_cells = jnp.where(replications > 0, summary.failures, 0)
    if summary.violations is not None:
        is_charged &= summary.violations <= 0
    if rules.settings.threshold_rises:
        skips_anchor = (asked.plan.replications > 0) & (record.step != STEP_3C)
        skipped = jnp.where(skips_anchor, run.search.sample_size, -1)
        is_charged &= np.arange(len(is_charged), dtype=np.int32) != skipped
        is_paid = np.arange(len(failed_cells), dtype=np.int32) // HALVES != skipped
        failed_cells = jnp.where(is_paid, failed_cells, 0)
    after = ledger.charge(run.ledger, is_charged.sum(dtype=np.int32), replications, failed_cells)
    return run._replace(ledger=after), is_charged


def _after_heat(
    run: Run, rules: Rules, asked: Round, summary: Summary, is_charged: jax.Array
) -> Run:
    """If the round was a heat of a scan. The search goes on from the winner of the last one."""
    assert run.scan is not None
    replications, latest = asked.request.replications, run.latest

    def scanned(before: tuple) -> tuple:
        scan = plateau.after_heat(before[0], summary, is_charged, replications)
        shift, shrink = plateau.jump(scan, latest)
        # The path that led elsewhere must not be averaged. A later scan needs its first step.
        length = jnp.where(shift.any(), before[2].clip(max=1), before[2])
        return scan, rules.space._moved(before[1], shift, shrink), length

    is_heat = ~run.scan.race.is_over & (replications > 0)
    scan, theta, length = when(is_heat, scanned, (run.scan, run.search.smoothed, run.trail.length))
    state, path = run.search._replace(smoothed=theta), run.trail._replace(length=length)
    return run._replace(scan=scan, search=state, trail=path)


def _as_evidence(
    rules: Rules, asked: Round, scored: Scored, ranks: Ranks, iteration: jax.Array
) -> samples.Evidence:
    proposal, replications, plain = asked.proposal, asked.request.replications, scored.plain
    points = rules.space.snap(proposal.points)
    scores = jnp.where(proposal.wanted, usable_scores(proposal, plain), -jnp.inf)
    if rules.has_limits:
        rows = objectives.over_halves(scored.halves, replications)
        points = jnp.hstack([points, rows[1:].T])
        scores = jnp.where(jnp.isfinite(scores), rows[0], scores)
    is_forbidden = False if plain.violations is None else proposal.wanted & (plain.violations > 0)
    count = proposal.counted.sum(dtype=np.int32)
    tags = samples.tags_of(ranks.better, count, proposal.explores, is_forbidden)
    return samples.Evidence(iteration, replications, points, scores, tags)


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
    events = run.noise.events, rules.common
    signs = restarts.Signs(
        length=run.trail.length,
        has_converged=has_converged,
        is_flat=stopping.is_flat(watch, state),
        saw_order=watch.saw_order,
        saw_noise=run.noise.is_seen,
        is_misled=rare_events.mislead_ranks(*events),
        has_losses=rare_events.of_the_score(*events).matter,
        rate_to_meet=rare_events.rate_to_meet(*events),
    )
    spent, left = map(counts.as_float, (run.ledger.spent, left_for_search(run, rules)))
    searches, is_final = restarts.update(run.restarts, rules, signs, spent, left)
    stop = stopping.verdict(watch, rules, record, is_final, searches.has_found, overflowed)
    return run._replace(stop=stop, watch=watch, restarts=searches)


def _restrained(run: Run, rules: Rules, state: search.State, record: search.Record) -> tuple:
    """The state and the record of an iteration, within what its kind of search allows."""
    theta = restarts.restrained(run.restarts, rules, run.search.smoothed, state)
    if rules.follows_tilt:
        agreement = jnp.where(run.noise.last_repeat == 0, record.agreement, np.nan)
        facts = run.search.smoothed, theta, run.watch.first_spread, agreement
        theta = remedies.drawn_in(rules.space, *facts)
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


def _sample_means(halves: jax.Array, replications: jax.Array, is_used: jax.Array) -> jax.Array:
    """Of the score and of each margin. They are minus infinity if no point has a value."""
    rows = objectives.over_halves(halves, replications)
    is_used = is_used[None] & jnp.isfinite(rows)
    count = is_used.sum(axis=1, keepdims=True).astype(float)
    return jnp.where(count[:, 0] > 0, jnp.where(is_used, rows / count, 0).sum(axis=1), -np.inf)


def _entry(
    run: Run,
    rules: Rules,
    state: search.State,
    record: search.Record,
    replications: jax.Array,
    means: jax.Array,
) -> Entry:
    shown = min(rules.space.dimension, CORRELATED)
    return Entry(
        iteration=state.iteration,
        observations=run.ledger.spent,
        failures=run.ledger.failed,
        threshold=state.threshold,
        best=record.best,
        objective=means[0],
        margins=means[1:] if rules.has_limits else None,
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
