"""Once the search has stopped: the points that might be the answer, and what it has found."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.selection import shortlist
from smras_jax.selection.race import MOST_ENTRANTS
from smras_jax.selection.shortlist import Entries, Findings, Ground, Shortlist, entries
from smras_jax.selection.stops import Stop
from smras_jax.solvers.evidence import additive_model, corrections, pooling, samples, slopes
from smras_jax.solvers.evidence.samples import MODELLED, Evidence
from smras_jax.solvers.smras import multipliers, rare_events, restarts, stopping
from smras_jax.solvers.smras.planning import need_of, settled
from smras_jax.solvers.smras.rules import Rules
from smras_jax.solvers.smras.state import Run

# However late the path settled, a model gets the evidence from this share of it onwards.
LATEST_MODELLED_START = 0.7
# Iterations of a careful search. In fewer, a model would rest on a handful of rare events.
FEWEST_MODELLED = 16
# An optimum on a constraint puts the average just outside it, and the elite are all inside. These
# are the shares of the way from the one to the other that are tried.
INWARDS = np.linspace(0, 1, 65) ** 2
# The sampled points that enter under limits: so many of the best whose margins are at least so many
# standard errors below zero. Among reals the average is moved, and these are mere fallbacks.
DISCRETE_TIERS = ((0, 6), (2, 4), (-1, 5), (1, 5), (4, 2))
REAL_TIERS = ((2, 1), (4, 1))
# So many ends of earlier searches enter before those.
FIRST_ENDS = 2


def of(run: Run, rules: Rules) -> tuple[Shortlist, Findings]:
    """Nothing is simulated, and the constraints are not yet checked."""
    space, mode = rules.space, run.latest.mean
    seen = samples.unpacked(run.evidence, run.search.iteration)
    margins = jnp.moveaxis(seen.points[..., len(mode) :], 2, 0)
    seen = seen._replace(points=seen.points[..., : len(mode)])
    if not rules.refine or (rules.has_limits and not space._averaged.any()):
        listed = _unrefined(run, rules, seen)
    elif space._averaged.any():
        listed = _averaged(run, rules, seen)
    else:
        listed = _discrete(run, rules, seen)
    if rules.has_limits:
        listed = _under_limits(listed, run, rules, seen, margins)

    # Padding is set to the mode, since `constraints` need not even end on any other point.
    def snapped(own: Entries) -> Entries:
        return own._replace(
            points=space.snap(jnp.where(own.is_listed[:, None], own.points, mode[None]))
        )

    return Shortlist(*map(snapped, listed)), _findings(run, rules, seen, margins)


def _listed(run: Run, favourites: Entries, *rivals: Entries) -> Shortlist:
    none = entries(run.latest.mean[None][:0])
    start = entries(run.start.point[None], run.start.is_given, run.start.is_trusted)
    return Shortlist(favourites, none, none, start, shortlist.joined(none, *rivals))


def _unrefined(run: Run, rules: Rules, seen: Evidence) -> Shortlist:
    """The point that `Config.answer` names. Under limits, the best score is no favourite."""
    mode = run.latest.mean
    if rules.answer == "last_fit":
        mode = rules.space.mode(run.search.theta).astype(float)
    if not rules.keeps_evidence:
        return _listed(run, entries(mode[None]))
    if rules.answer == "all_samples":
        # Only points that repeat can show how lucky each sample was.
        best = entries(*pooling.best(seen, rules.common and not rules.space.continuous.any()))
    else:
        best = entries(*pooling.best(seen.last_sample()))
    is_preferred = rules.answer_is_sampled and not rules.has_limits
    centre = entries(mode[None], is_trusted=restarts.trusts_last(run.restarts))
    favourites = shortlist.joined(*[best] * is_preferred, centre, best)
    return _listed(
        run, favourites, *[entries(*restarts.best_first(run.restarts))] * rules.has_limits
    )


def _discrete(run: Run, rules: Rules, seen: Evidence) -> Shortlist:
    """The best points by their pooled means, the mode, and a model's improvement.

    Among rare losses the best means are of points that met none, so they must beat the mode.
    """
    is_plain = ~rare_events.of_the_score(run.noise.events, rules.common).matter
    pool = entries(
        *pooling.most_promising(seen, rules.common, MOST_ENTRANTS - 1), is_trusted=is_plain
    )
    best = jax.tree.map(lambda part: part[:1], pool)
    mode = entries(settled(run, rules)[0][None], is_trusted=True)
    ends = entries(*restarts.best_first(run.restarts), is_trusted=is_plain)
    first = jnp.where(best.is_listed[0], best.points[0], mode.points[0])
    improved, has_model = additive_model.improved(rules.space, first, seen)
    preferred = best._replace(is_listed=best.is_listed & is_plain)
    listed = _listed(run, shortlist.joined(preferred, mode, best), mode, ends, pool)
    return listed._replace(peak=entries(improved[None], has_model & is_plain))


def _averaged(run: Run, rules: Rules, seen: Evidence) -> Shortlist:
    """The search's average, a model's correction of it, and the ends of earlier searches.

    After a restart the average is an unfinished search's, and must prove better than those ends.
    But if rare events have misled ranks, they must prove better than it.
    """
    space, trusts_last = rules.space, restarts.trusts_last(run.restarts)
    average, settled_from = settled(run, rules)
    latest = (LATEST_MODELLED_START * run.trail.length.astype(float)).astype(np.int32)
    first = run.search.iteration - run.trail.length + jnp.minimum(settled_from, latest)
    late = seen.where((seen.iteration > first)[:, None])
    is_trusted = restarts.is_trusted(run.restarts)

    last, may_move = seen.last_sample(), rules.has_limits and not space._averaged.all()
    centres = entries(*pooling.centres_of_settings(space._averaged, late), may_move=may_move)
    fallback = entries(last.points[:, jnp.argmax(last.scores[0])], last.is_usable.any(axis=1))
    favourites = [entries(average[None])]
    if rules.is_constrained:
        centre, shares = centres.points[:1], jnp.asarray(INWARDS, float)[:, None]
        between = average[None] + shares * (centre - average[None])
        favourites.append(
            entries(jnp.where(space._averaged[None], between, centre), centres.is_listed[0])
        )
    chosen = shortlist.joined(*favourites, fallback)
    chosen = entries(chosen.points, chosen.is_listed, is_trusted)
    if space._averaged.all():  # then these serve only where the average may lie where points fail
        needs_fallback = run.ledger.failed.any() | rules.is_constrained
        centres, fallback = (
            own._replace(is_listed=own.is_listed & needs_fallback) for own in (centres, fallback)
        )
    ends = entries(
        *restarts.best_first(run.restarts), is_trusted=~is_trusted, may_move=rules.has_limits
    )
    listed = _listed(run, chosen, ends, centres, fallback)
    # A model of the scores alone knows nothing of limits, and would pool the bias of a small M.
    if rules.is_gradual or space.dimension > MODELLED:
        return listed

    has_outliers = rare_events.go_both_ways(run.noise.events, rules.common) | run.noise.is_flaky
    is_believed = is_trusted & ~has_outliers & ~(trusts_last & (run.trail.length < FEWEST_MODELLED))
    points, has_moved = corrections.of(space, average, late, rules.common, rules.is_constrained)
    peak = entries(points[:1], has_moved[0] & is_believed)
    return listed._replace(peak=peak, uphill=entries(points[1:], has_moved[-1] & is_believed))


def _under_limits(
    listed: Shortlist, run: Run, rules: Rules, seen: Evidence, margins: jax.Array
) -> Shortlist:
    """Add the best points that seem feasible, with more and less certainty.

    The slopes may mislead, so the favourite and the best earlier end enter both to be moved and as
    they are. Where sampled points matter, half of them stay put too.
    """
    space, deviations = rules.space, jnp.sqrt(run.noise.variances)
    tiers = REAL_TIERS if space._averaged.all() else DISCRETE_TIERS
    found = pooling.seemingly_feasible(
        seen, margins, deviations[0], deviations[1:], rules.common, tiers
    )
    is_even = np.arange(len(found[1])) % 2 == 0
    sampled = entries(*found, may_move=is_even & space._sloped.any() & ~space._averaged.all())
    favourites, first_end = listed.favourites, restarts.best_first(run.restarts)[0][:1]
    points = jnp.where(_has_strayed(run), first_end, favourites.points)
    favourites = favourites._replace(points=points)
    ends, others = (
        jax.tree.map(itemgetter(own), listed.rivals) for own in np.s_[:FIRST_ENDS, FIRST_ENDS:]
    )
    as_they_are = (entries(own.points[:1], own.is_listed[:1]) for own in (favourites, ends))
    return listed._replace(
        favourites=entries(*favourites[:3], may_move=bool(space._sloped.any())),
        rivals=shortlist.joined(ends, sampled, *as_they_are, others),
    )


def _is_running_away(run: Run) -> jax.Array:
    first = run.watch.first_mode, run.watch.first_spread
    return stopping.is_running_away(*first, run.latest.mean, run.latest.spread)


def _has_strayed(run: Run) -> jax.Array:
    """Whether a restart is lost outside the limits, where it learns nothing of the objective."""
    if run.multipliers is None:
        return jnp.zeros((), bool)
    is_outside = jnp.any(run.multipliers.level > 0)
    return _is_running_away(run) & is_outside & ~restarts.is_trusted(run.restarts)


def _findings(run: Run, rules: Rules, seen: Evidence, margins: jax.Array) -> Findings:
    watch, ground, has_strayed = run.watch, None, _has_strayed(run)
    is_lost = _is_running_away(run) & ~has_strayed
    stop = jnp.where(is_lost & (run.stop <= Stop.STOPPED.code), Stop.DIVERGED.code, run.stop)
    if run.multipliers is not None:
        unit = jnp.where(watch.first_spread > 0, watch.first_spread, 1)
        found = slopes.fitted(seen, margins, jnp.where(rules.space._sloped, 1 / unit, 0))
        gradients, directions = (jnp.where(has_strayed, 0, own) for own in found)
        level, noise = run.multipliers.level, run.noise.variances[1:]
        facts = multipliers.binds(run.multipliers), noise, level, jnp.full_like(level, np.inf)
        ground = Ground(unit, run.latest.spread / unit, gradients, directions, *facts)
    events = run.noise.events
    losses = rare_events.of_the_score(events, rules.common)
    losses = losses._replace(weighed=jnp.where(rare_events.are_counts(events), 1, losses.weighed))
    is_wary = restarts.trusts_last(run.restarts) | losses.matter
    averaged = run.latest.replications.astype(float)
    return Findings(
        stop,
        need_of(run, rules),
        rare_events.largest(events),
        losses,
        averaged=jnp.where(rare_events.go_both_ways(events, rules.common), np.inf, averaged),
        finest=jnp.nan_to_num(events.finest[0], posinf=0),
        unseen=jnp.where(is_wary, jnp.maximum(events.size, events.largest)[0], 0),
        vouched=run.start.observations,
        ground=ground,
    )
