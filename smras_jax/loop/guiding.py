"""The part of a run in which a surrogate chooses the points, and what it hands on."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, platforms, search
from smras_jax.answer import slopes
from smras_jax.answer.finalists import Entries, Shortlist
from smras_jax.control import select
from smras_jax.loop.planning import Round, kept_back, left_for_search
from smras_jax.loop.state import Limited, Run, Stage
from smras_jax.randomness import streams
from smras_jax.simulation.request import Summary
from smras_jax.surrogate import guide as surrogate
from smras_jax.surrogate import rare_losses, rows
from smras_jax.surrogate.findings import Findings
from smras_jax.surrogate.guide import Guide, Question
from smras_jax.tuning import guidance, multipliers, restarts
from smras_jax.tuning.rules import Rules

# Only a pool that the constraints have judged can be chosen from, and each is drawn about the best
# point of the last. So many after each iteration let the centre follow a constraint that binds.
CONSTRAINED_TURNS = 4
# The centre aims this many standard errors of the first test inside a limit.
INSET_ERRORS = 2
# Halves of the replications agree exactly if their gaps vary by less than this share of the scores.
EXACT_SHARE = 1e-4
# In first spreads: the narrowest distribution from which a search by ranks goes on.
LEAST_SPREAD = 1e-4


def turns(rules: Rules) -> int:
    """How often `consult` is called between two iterations."""
    return CONSTRAINED_TURNS if rules.is_constrained else 1


def after_iteration(
    before: Run, after: Run, rules: Rules, asked: Round, summary: Summary, plain: search.Observed
) -> Run:
    """`after` is the run as a search by ranks leaves it. A guided one keeps what that measured."""
    assert before.guide is not None and plain.halves is not None
    replications, is_new = asked.request.replications, asked.request.wanted
    values = -plain.scores[None]
    if before.limited is not None:
        found = multipliers.by_halves(summary, replications, rules.size)[1]
        values = found.at[0].multiply(-1)
    new = asked.proposal.points, values, is_new, replications, after.search.iteration
    seen = rows.added(before.guide.rows, *new)

    is_used = is_new & jnp.isfinite(plain.halves).all(axis=1)
    gaps = plain.halves[:, 0] - plain.halves[:, 1]
    # Noise that is the same for all points leaves their differences exact.
    noise = _range(gaps, is_used) if rules.common else jnp.where(is_used, jnp.abs(gaps), 0).max()
    is_exact = noise < EXACT_SHARE * _range(plain.scores, is_used)
    is_exact &= (is_used.sum() > 2) & (before.limited is None)
    guide = before.guide._replace(
        rows=seen, is_exact=jnp.where(replications > 1, is_exact, before.guide.is_exact)
    )
    guided = after._replace(
        stage=Stage.CONSULT.code,
        stop=jnp.where(summary.is_huge, after.stop, before.stop),
        search=before.search._replace(iteration=after.search.iteration),
        # Its samples are so wide that the noise at one far point would pass for a rare event.
        events=before.events._replace(size=after.events.size),
        watch=before.watch,
        restarts=before.restarts,
        scaling=before.scaling,
        shared=before.shared,
        limited=before.limited,
        guide=guide,
    )
    if before.limited is not None and after.limited is not None:
        learnt = before.limited.multipliers._replace(noise=after.limited.multipliers.noise)
        guided = guided._replace(limited=before.limited._replace(multipliers=learnt))
    return select(before.guide.is_active, guided, after)


def consult(run: Run, rules: Rules, violations: jax.Array | None, turn: jax.Array) -> Run:
    """If the run waits for that. `violations` are those of its guide's pool."""
    assert run.guide is not None
    space, state, is_due = rules.space, run.search, run.is_at(Stage.CONSULT)
    left = counts.clipped(left_for_search(run, rules)).astype(float)
    first = run.watch.first_mode, run.watch.first_spread
    begun = jnp.asarray(space.mode(state.smoothed), float), space.spread(state.smoothed)
    tested = kept_back(run, rules, counts.as_float(rules.budget)).estimate.clip(1).astype(float)
    question = Question(
        space,
        streams.pool_key(state.seed, state.iteration, turn),
        run.watch.first_spread,
        select(state.iteration == 0, begun, first),
        *guidance.pace(run.guide, rules, left),
        INSET_ERRORS / jnp.sqrt(tested),
        violations,
    )
    is_fresh = (state.iteration == 0) & (turn == 0)
    guide = run.guide._replace(centre=jnp.where(is_fresh, run.start.point, run.guide.centre))
    consulted = functools.partial(_consulted_if, rules.common)
    if platforms.current().loops_are_cheap:  # then a seed that is not due costs nothing
        consulted = jax.custom_batching.sequential_vmap(consulted)
    guide = consulted(is_due, guide, question)

    after = run._replace(guide=guide)
    after = select(turn == turns(rules) - 1, _concluded(after, rules, left), after)
    return select(is_due, after, run)


def shortlist(listed: Shortlist, guide: Guide) -> Shortlist:
    """While the search is guided, the surrogate's best point is the only finalist."""

    def replaced(entries: Entries, is_listed: jax.Array | bool) -> Entries:
        points = jnp.broadcast_to(guide.centre, entries.points.shape)
        own = Entries(points, jnp.broadcast_to(is_listed, entries.is_listed.shape))
        return select(guide.is_active, own, entries)

    others = {name: replaced(getattr(listed, name), False) for name in ("rivals", "peak", "uphill")}
    return listed._replace(favourites=replaced(listed.favourites, True), **others)


def _consulted_if(common: bool, is_due: jax.Array, guide: Guide, question: Question) -> Guide:
    consulted = functools.partial(surrogate.consulted, question=question, common=common)
    return jax.lax.cond(is_due, consulted, lambda guide: guide, guide)


def _concluded(run: Run, rules: Rules, left: jax.Array) -> Run:
    """Theta-hat follows the surrogate, so that ranks can go on from it at any time."""
    assert run.guide is not None
    guide, found, space = run.guide, run.guide.findings, rules.space
    spent, failed = counts.as_float(run.ledger.spent), counts.as_float(run.ledger.failed)
    failed_share = jnp.where(run.noise.is_flaky, failed / spent.clip(1), 0)
    has_failed = guidance.has_failed(guide, rules, left, failed_share)
    is_finished = guidance.is_finished(guide, rules, left) & ~has_failed

    first = run.watch.first_spread
    shrink = jnp.where(first > 0, found.spread / first, 1).clip(LEAST_SPREAD)
    # A search by ranks begins as wide as the surrogate's samples, unless the optimum must be near.
    is_vague = has_failed | (is_finished & ~guide.is_exact) | ~jnp.isfinite(shrink)
    shrink = jnp.where(is_vague, guide.reach, shrink)
    theta = space._about(guide.centre, shrink)
    theta = select(guide.rows.has_value.any(), theta, run.search.smoothed)
    mode, spread = jnp.asarray(space.mode(theta), float), jnp.asarray(space.spread(theta), float)
    # A finished search's answer enters the finals, as that of any search that has ended.
    ended = restarts.take(run.restarts, guide.centre, run.latest.best)

    # The search by ranks is told of the rare losses, so it need not wait to meet them again.
    losses = jnp.maximum(run.events.losses, jnp.where(has_failed, found.losses, 0))
    # The answer's interval must allow for one, though it struck far from the answer.
    largest = rare_losses.largest_anywhere(guide.rows, guide.memory, run.events.size)
    return run._replace(
        stage=Stage.SEARCH.code,
        search=run.search._replace(theta=theta, smoothed=theta),
        latest=run.latest._replace(mean=mode, spread=spread),
        restarts=select(is_finished, ended._replace(has_found=is_finished), run.restarts),
        events=run.events._replace(losses=losses, lone=jnp.maximum(run.events.lone, largest)),
        limited=run.limited and _with_findings(run.limited, found),
        guide=guide._replace(is_active=~(has_failed | is_finished), has_ended=is_finished),
    )


def _with_findings(limited: Limited, found: Findings) -> Limited:
    """The screen moves its candidates along the surrogate's slopes."""
    learnt, regression, _ = limited
    learnt = learnt._replace(
        level=found.margins,
        binding=found.binds.astype(float),
        noise=learnt.noise._replace(variance=found.noise),
    )
    products = jnp.pad(found.gradients.at[0].multiply(-1), ((0, 1), (0, 0)))
    regression = regression._replace(squares=jnp.eye(products.shape[1]), products=products)
    regression = slopes.with_ended(regression, np.int32(0))  # in case ranks take over
    return limited._replace(multipliers=learnt, regression=regression)


def _range(values: jax.Array, is_used: jax.Array) -> jax.Array:
    return jnp.where(is_used, values, -jnp.inf).max() - jnp.where(is_used, values, jnp.inf).min()
