"""Between the search and the finals: list the finalists, and share out what is left."""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts
from smras_jax.answer import contest, evidence, finalists, incumbent, pooling, start
from smras_jax.answer.contest import WIDE_MARGIN
from smras_jax.answer.finalists import Shortlist
from smras_jax.control import select
from smras_jax.loop import limiting
from smras_jax.loop.planning import kept_back, settled, unseen_event
from smras_jax.loop.state import Run, Stage
from smras_jax.tuning import rare_events, restarts, stopping
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.shares import least_each, whole
from smras_jax.tuning.stopping import Stop

# However late the path settled, a model gets the evidence from this share of it onwards.
LATEST_MODELLED_START = 0.7
# A search that ended early closes as if its budget were twice what it spent, and at least this.
LEAST_CLOSING_BUDGET = 100
# A polynomial can misread a cliff or a plateau. Its usual gain is too small for a race to see, so
# it is dropped only on evidence: a one-sided test at the 10% level.
MODEL_MARGIN = 1.28
# Of a discrete race, if there is a model.
MODEL_DUEL_SHARE = 1 / 3
# Iterations of a careful search. In fewer, a model would rest on a handful of rare events.
FEWEST_MODELLED = 16
# Of a full race.
TURNS = contest.ENTRANTS.bit_length() - 1


def shortlist(run: Run, rules: Rules) -> Shortlist:
    """The finalists. Nothing is simulated, and the constraints are not yet checked."""
    space, mode = rules.space, run.latest.mean
    seen = evidence.unpacked(run.evidence, run.search.iteration)
    seen, margins = (
        seen._replace(points=seen.points[..., : len(mode)]),
        seen.points[..., len(mode) :],
    )
    if not rules.refine or (rules.has_limits and not space._averaged.any()):
        listed = _unrefined(run, rules, seen)
    elif not space._averaged.any():
        earlier = restarts.best_first(run.restarts)
        listed = finalists.among_discrete(
            space, settled(run, rules)[0], earlier, seen, rules.common
        )
    else:
        listed = _averaged(run, rules, seen)
    listed = listed._replace(start=_start(run))

    if rules.has_limits:
        listed = limiting.with_sampled(listed, run, rules, seen, jnp.moveaxis(margins, 2, 0))
    if run.incumbent is not None:
        listed = incumbent.shortlist(listed, run.incumbent)

    # Padding is set to the mode, since `constraints` need not even end on any other point.
    def snapped(entries: finalists.Entries) -> finalists.Entries:
        points = jnp.where(entries.is_listed[:, None], entries.points, mode[None])
        return entries._replace(points=space.snap(points))

    return Shortlist(*map(snapped, listed))


def settled_shortlist(run: Run, rules: Rules) -> Shortlist:
    """What `shortlist` comes to if the run `is_settled`, with no model fitted in vain."""
    assert run.incumbent is not None
    listed = finalists.as_in_the_paper(rules.space.snap(run.incumbent.point), None, False)
    return listed._replace(start=_start(run))


def _start(run: Run) -> finalists.Entries:
    return finalists.Entries(run.start.point[None], run.start.is_given[None])


def _unrefined(run: Run, rules: Rules, seen: evidence.Evidence) -> Shortlist:
    """The point that `Config.answer` names. Under limits, the best score is no favourite."""
    mode, best = run.latest.mean, None
    if rules.answer == "last_fit":
        mode = rules.space.mode(run.search.theta).astype(float)
    if rules.answer == "all_samples":
        # Only points that repeat can show how lucky each sample was.
        fits_luck = rules.common and not rules.space.continuous.any()
        best = finalists.Entries(*pooling.best(seen, fits_luck))
    elif rules.keeps_evidence:
        best = finalists.Entries(*pooling.best(seen.last_sample()))
    listed = finalists.as_in_the_paper(mode, best, rules.answer_is_sampled and not rules.has_limits)
    return listed._replace(rivals=restarts.best_first(run.restarts)) if rules.has_limits else listed


def _averaged(run: Run, rules: Rules, seen: evidence.Evidence) -> Shortlist:
    """The search's average, a model's correction of it, and the ends of earlier searches."""
    space, earlier = rules.space, restarts.best_first(run.restarts)
    average, late = _settled(run, rules, seen)
    facts = run.ledger.failed.any(), rules.is_constrained
    listed = finalists.about_average(space, average, earlier, seen, late, *facts)
    if rules.has_limits:  # no model of the scores alone has a say
        return listed
    if not rules.is_biased:  # a model would pool the scores of small M, and their bias
        listed = finalists.with_model(listed, space, late, rules.common, rules.is_constrained)
    is_trusted = restarts.trusts_last(run.restarts)
    error = run.latest.spread / jnp.sqrt(jnp.maximum(run.trail.length, 1).astype(float))
    listed = finalists.with_nearby_end(listed, space, earlier, jnp.where(is_trusted, error, 0))
    is_too_short = is_trusted & (run.trail.length < FEWEST_MODELLED)
    has_outliers = rare_events.go_both_ways(run.events, rules.common) | run.noise.is_flaky
    return finalists.without_model(listed, is_too_short | has_outliers)


def _settled(run: Run, rules: Rules, seen: evidence.Evidence) -> tuple:
    """The average of the present search, and its late evidence."""
    average, settled_from = settled(run, rules)
    latest = (LATEST_MODELLED_START * run.trail.length.astype(float)).astype(np.int32)
    first = run.search.iteration - run.trail.length + jnp.minimum(settled_from, latest)
    return average, seen.where((seen.iteration > first)[:, None])


def points_of(listed: Shortlist) -> finalists.Entries:
    """All its entries in one list, to be checked against the constraints."""
    return finalists.joined(*listed)


def enter(run: Run, rules: Rules, listed: Shortlist, violations: jax.Array | None) -> dict:
    """The fields of the run with which a seed that was waiting goes on."""
    if violations is not None:
        ends = np.cumsum([len(entries.points) for entries in listed])[:-1]
        parts = zip(listed, jnp.split(violations <= 0, ends), strict=True)
        listed = Shortlist(*(own._replace(is_listed=own.is_listed & met) for own, met in parts))
    points, count, modelled = finalists.field(listed)

    budget, is_early = counts.as_float(rules.budget), run.stop != Stop.BUDGET.code
    spent = jnp.maximum(2 * counts.as_float(run.ledger.spent), LEAST_CLOSING_BUDGET)
    # Limits must be tested however soon the search converged.
    is_early &= ~jnp.isin(run.stop, np.array([Stop.CONVERGED, Stop.FLAT], np.int32)) | (
        not rules.has_limits
    )
    shares = kept_back(run, rules, jnp.where(is_early, jnp.minimum(spent, budget), budget))
    left = counts.clipped(run.ledger.left)
    for_estimate = jnp.minimum(shares.estimate, left)
    for_duel = jnp.minimum(shares.duel, left - for_estimate)
    has_start = listed.start.is_listed[0]
    for_start = jnp.where(has_start, jnp.minimum(shares.start, left - for_estimate - for_duel), 0)
    spare = left - for_estimate - for_duel - for_start
    for_race = jnp.where(is_early | (shares.race == 0), jnp.minimum(shares.race, spare), spare)

    closing = run.closing._replace(
        before=run.ledger, is_allowed=count > 0, replications=for_estimate
    )
    after: dict = {"closing": closing, "start": start.entered(run.start, for_start)}
    if rules.has_limits:
        tests = jnp.stack([for_estimate, for_duel])
        limited = limiting.entered(run, rules, points, count, for_race, tests)
        after |= {"stage": Stage.SCREEN.code, "limited": limited}
    else:
        if rules.tail < 1:
            count = jnp.minimum(count, whole(for_race.astype(float) / (TURNS * least_each(rules))))
        if rules.space._averaged.any():
            finals = _finals(run, rules, points, count, modelled, for_race, for_duel)
        else:
            has_model = listed.peak.is_listed.any()
            if run.incumbent is not None:
                modelled = jnp.where(run.incumbent.stands, run.incumbent.point, modelled)
                has_model |= run.incumbent.stands
            finals = _discrete_finals(points, count, modelled, has_model, for_race)
        after |= {"stage": Stage.SELECT.code, "contest": finals}
    return select(run.is_at(Stage.CHOOSE), after, {name: getattr(run, name) for name in after})


def _finals(
    run: Run,
    rules: Rules,
    points: jax.Array,
    count: jax.Array,
    modelled: jax.Array,
    for_race: jax.Array,
    for_duel: jax.Array,
) -> contest.Contest:
    """The race, and who must then prove better than whom.

    The model corrects the favourite, so it has no say if a rival wins. After a restart, the
    favourite is an unfinished search's, and must beat the best end. But if rare events have misled
    ranks, every end must beat it. So must the rivals of a lone average, which are mere fallbacks.
    A standing incumbent pools more observations than any duel has, so all must beat that.
    """
    is_trusted = restarts.trusts_last(run.restarts)
    is_unfinished = (run.restarts.done > 0) & (count > 1) & ~is_trusted
    holder = jnp.where(is_unfinished, points[1], modelled)
    is_alone = (run.restarts.done == 0) & rules.space._averaged.all()
    must_duel = (jnp.arange(contest.ENTRANTS) == 0) | is_trusted | is_alone
    margin = jnp.where(is_trusted | is_unfinished, WIDE_MARGIN, MODEL_MARGIN)
    if run.incumbent is not None:
        stands = run.incumbent.stands & ~is_trusted
        holder, must_duel = jnp.where(stands, run.incumbent.point, holder), must_duel | stands
        margin = jnp.where(stands, WIDE_MARGIN, margin)
    test = margin, unseen_event(run, rules)
    return contest.begin(points, count, for_race, must_duel, holder, for_duel, *test)


def _discrete_finals(
    points: jax.Array,
    count: jax.Array,
    modelled: jax.Array,
    has_model: jax.Array,
    observations: jax.Array,
) -> contest.Contest:
    """A model pools far more observations than the race has, so the winner must beat its point."""
    for_duel = jnp.where(has_model, whole(MODEL_DUEL_SHARE * observations.astype(float)), 0)
    must_duel, for_race = jnp.full(contest.ENTRANTS, has_model), observations - for_duel
    return contest.begin(points, count, for_race, must_duel, modelled, for_duel, WIDE_MARGIN)


def status(run: Run) -> jax.Array:
    """The `Stop` of a finished run. Takes NumPy arrays with a leading axis of seeds too."""
    closing, xp = run.closing, run.stop.__array_namespace__()
    failures = closing.failures.sum(axis=-1, dtype=np.int32)
    has_failed = (failures == closing.replications) & (closing.replications > 0)
    has_failed |= xp.isnan(closing.means).any(axis=-1)  # a ratio with nothing below the line
    is_lost = stopping.is_running_away(run.watch, run.latest.mean, run.latest.spread)
    stop = xp.where(is_lost & (run.stop == Stop.BUDGET.code), Stop.DIVERGED.code, run.stop)
    if run.limited is not None:
        stop = xp.where(run.limited.screen.is_met.all(axis=-1), stop, Stop.INFEASIBLE.code)
    stop = xp.where(has_failed, Stop.FAILED.code, stop)
    return xp.where(closing.is_allowed, stop, Stop.INFEASIBLE.code)
