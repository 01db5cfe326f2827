"""What a run with limits does in place of the finals, and what it learns for that meanwhile."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer import candidates, finalists, incumbent, pooling, screening, slopes, verdict
from smras_jax.answer.candidates import Ground
from smras_jax.answer.contest import ENTRANTS
from smras_jax.answer.evidence import Evidence
from smras_jax.answer.finalists import Entries, Shortlist
from smras_jax.control import select, when
from smras_jax.loop.planning import Round
from smras_jax.loop.state import Limited, Run, Stage
from smras_jax.simulation.request import Summary
from smras_jax.tuning import multipliers
from smras_jax.tuning.restarts import MOST_RESTARTS
from smras_jax.tuning.rules import Rules

# The sampled points that enter the screen: so many of the best whose margins are at least so many
# standard errors below zero. Among reals the average is moved, and these are mere fallbacks.
DISCRETE_TIERS = ((0, 6), (2, 4), (-1, 5), (1, 5), (4, 2))
REAL_TIERS = ((2, 1), (4, 1))


def with_merits(run: Run, rules: Rules, asked: Round, summary: Summary) -> tuple[Summary, Limited]:
    """A sample's summary as the search is to rank it, and what the run learns from it."""
    assert run.limited is not None
    (_, proposal, request), sloped = asked, rules.space._sloped
    violations = jnp.zeros(rules.size) if summary.violations is None else summary.violations
    is_drawn = proposal.wanted & ~proposal.explores
    learnt, regression, _ = run.limited
    if sloped.any():
        unit = jnp.where(run.watch.first_spread > 0, run.watch.first_spread, 1)
        points = ((rules.space.snap(proposal.points) - run.latest.mean[None]) / unit[None])[
            :, sloped
        ]
        rows = multipliers.by_halves(summary, request.replications, rules.size)[1]
        regression = slopes.update(regression, points, rows, violations, is_drawn)
    is_ordinary, is_discrete = is_drawn & (violations <= 0), not rules.space._averaged.any()
    merits, learnt = multipliers.penalised(
        learnt, summary, is_ordinary, request.replications, rules.common, is_discrete
    )
    return merits, run.limited._replace(multipliers=learnt, regression=regression)


def before_restart(run: Run, rules: Rules, is_iteration: jax.Array) -> Run:
    """Keep the slopes of a search that has just ended."""
    assert run.limited is not None
    if not rules.space._sloped.any():
        return run

    def closed(regression: slopes.Regression) -> slopes.Regression:
        return slopes.with_ended(regression, run.restarts.done)._replace(age=jnp.zeros(()))

    regression = when(is_iteration & run.restarts.is_due, closed, run.limited.regression)
    return run._replace(limited=run.limited._replace(regression=regression))


def rescaled(limited: Limited, factor: jax.Array) -> Limited:
    """For scores that are `factor` times what they were, during the search."""
    learnt, regression, _ = limited

    def scaled(rows: jax.Array) -> jax.Array:
        return rows.at[..., 0, :].multiply(factor)

    return limited._replace(
        multipliers=learnt._replace(
            values=learnt.values * factor, score_noise=learnt.score_noise * factor
        ),
        regression=regression._replace(
            products=scaled(regression.products), ended=jax.tree.map(scaled, regression.ended)
        ),
    )


def with_sampled(
    listed: Shortlist, run: Run, rules: Rules, seen: Evidence, margins: jax.Array
) -> Shortlist:
    """Add the start, and the best points that seem feasible with more and less certainty."""
    assert run.limited is not None
    learnt = run.limited.multipliers
    tiers = REAL_TIERS if rules.space._averaged.all() else DISCRETE_TIERS
    noise = learnt.score_noise, jnp.sqrt(learnt.noise.variance)
    sampled = Entries(*pooling.seemingly_feasible(seen, margins, *noise, rules.common, tiers))
    return listed._replace(rivals=finalists.joined(listed.start, sampled, listed.rivals))


def entered(
    run: Run, rules: Rules, points: jax.Array, count: jax.Array, allowance: Any, tests: Any
) -> Limited:
    """The screen of the first `count` of the `points`, the favourite first."""
    assert run.limited is not None
    space, regression = rules.space, run.limited.regression
    index = np.arange(ENTRANTS, dtype=np.int32)
    is_end = jnp.all(points[:, None] == space.snap(run.restarts.ends)[None], axis=2)
    has_ended = np.arange(MOST_RESTARTS, dtype=np.int32) < run.restarts.done
    is_end &= has_ended[None] & (index > 0)[:, None]
    search = jnp.where(is_end.any(axis=1), is_end.argmax(axis=1).astype(np.int32), MOST_RESTARTS)
    # Sampled points matter unless all is averaged. Half of them stay put, in case slopes mislead.
    moves = (index == 0) | is_end.any(axis=1) | ((index % 2 == 0) & ~space._averaged.all())
    if space._sloped.any():
        regression = slopes.with_ended(regression, np.int32(MOST_RESTARTS))
        # The favourite also enters as it is.
        is_copy = index == count.clip(1, ENTRANTS - 1)
        points, moves = jnp.where(is_copy[:, None], points[:1], points), moves & ~is_copy
        count += (count > 0).astype(np.int32)
    limits = len(run.limited.multipliers.values)
    unobserved = jax.vmap(functools.partial(candidates.unobserved, limits=limits))
    is_favourite = jnp.asarray((index == 0) & space._averaged.any())
    entrants = unobserved(points, index < count, is_favourite, search, moves)
    if run.incumbent is not None:
        learnt = run.limited.multipliers
        entrants = incumbent.foreseen(entrants, run.incumbent, learnt.level, learnt.noise.variance)
    screen = screening.begin(entrants, *select(count > 0, (allowance, tests), (0, 0 * tests)))
    return run.limited._replace(regression=regression, screen=screen)


def after_round(run: Run, rules: Rules, asked: Round, summary: Summary) -> Run:
    """If the round was a heat of the screen or a test. The last test is also the estimate."""
    assert run.limited is not None and rules.terms is not None
    (learnt, regression, before), terms = run.limited, rules.terms
    ground = Ground(
        rules.space,
        run.watch.first_spread,
        run.latest.spread,
        regression.ended,
        multipliers.binds(learnt),
    )

    def screened(_: tuple) -> tuple:
        screen, is_refused = screening.observed(
            before, summary, learnt.noise.variance, learnt.noise.event
        )
        own = terms.with_bounds(summary.bounds)
        found = verdict.of(own, summary, asked.request.replications, learnt.noise.event)
        screen = screen._replace(verdict=found)
        is_last = screen.is_met.all() | (screen.attempts > 1) | (screen.tests[1] == 0)
        is_done = before.is_testing & ~is_refused & is_last
        return select(is_done, screen, screening.ranked(screen, ground, terms.reach)), is_done

    unchanged = before, jnp.zeros((), bool)
    with jax.named_scope("screen"):
        screen, is_done = when(run.is_at(Stage.SCREEN), screened, unchanged, has_loops=True)
    closing = run.closing._replace(replications=asked.request.replications)
    contest = run.contest._replace(points=before.moved.point)
    done = run._replace(stage=Stage.ESTIMATE.code, closing=closing, contest=contest)
    return select(is_done, done, run)._replace(limited=run.limited._replace(screen=screen))
