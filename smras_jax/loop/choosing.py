"""Between the search and the finals: list the finalists, and share out what is left."""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts
from smras_jax.answer import contest, evidence, finalists, trail
from smras_jax.answer.finalists import Shortlist
from smras_jax.control import select
from smras_jax.loop.planning import kept_back
from smras_jax.loop.state import Closing, Run, Stage
from smras_jax.tuning import restarts
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.stopping import Stop

# However late the path settled, a model gets the evidence from this share of it onwards.
LATEST_MODELLED_START = 0.7
# A search that ended early closes as if its budget were twice what it spent, and at least this.
LEAST_CLOSING_BUDGET = 100
# A polynomial can misread a cliff or a plateau. Its usual gain is too small for a race to see, so
# it is dropped only on evidence: a one-sided test at the 10% level.
MODEL_MARGIN = 1.28


def shortlist(run: Run, rules: Rules) -> Shortlist:
    """The finalists. Nothing is simulated, and the constraints are not yet checked."""
    space, mode = rules.space, run.latest.mean
    seen = evidence.unpacked(run.evidence, run.search.iteration)
    if not rules.refine:
        kept = seen if rules.keeps_evidence else None
        listed = finalists.as_in_the_paper(mode, kept, rules.prefers_sample)
    elif not space.continuous.any():
        earlier = restarts.best_first(run.restarts)
        listed = finalists.among_discrete(space, mode, earlier, seen, rules.common)
    else:
        average, settled = trail.settled(run.trail, mode, run.watch.first_spread)
        average = space.snap(jnp.where(space.continuous, average, mode))
        latest = (LATEST_MODELLED_START * run.trail.length.astype(float)).astype(np.int32)
        first = run.search.iteration - run.trail.length + jnp.minimum(settled, latest)
        late = seen.where((seen.iteration > first)[:, None])
        earlier = restarts.best_first(run.restarts)
        facts = run.ledger.failed.any(), rules.common, rules.is_constrained
        listed = finalists.about_average(space, average, earlier, seen, late, *facts)

    # Padding is set to the mode, since `constraints` need not even end on any other point.
    def snapped(entries: finalists.Entries) -> finalists.Entries:
        points = jnp.where(entries.is_listed[:, None], entries.points, mode[None])
        return entries._replace(points=space.snap(points))

    return Shortlist(*map(snapped, listed))


def points_of(listed: Shortlist) -> finalists.Entries:
    """All its entries in one list, to be checked against the constraints."""
    return finalists.joined(*listed)


def enter(
    run: Run, rules: Rules, listed: Shortlist, violations: jax.Array | None
) -> tuple[jax.Array, contest.Contest, Closing]:
    """The stage, contest and closing with which a seed that was waiting goes on."""
    if violations is not None:
        ends = np.cumsum([len(entries.points) for entries in listed])[:-1]
        parts = zip(listed, jnp.split(violations <= 0, ends), strict=True)
        listed = Shortlist(*(own._replace(is_listed=own.is_listed & met) for own, met in parts))
    points, count, modelled = finalists.field(listed)

    budget, is_early = counts.as_float(rules.budget), run.stop != Stop.BUDGET.code
    spent = jnp.maximum(2 * counts.as_float(run.ledger.spent), LEAST_CLOSING_BUDGET)
    shares = kept_back(run, rules, jnp.where(is_early, jnp.minimum(spent, budget), budget))
    left = counts.clipped(run.ledger.left)
    for_estimate = jnp.minimum(shares.estimate, left)
    for_duel = jnp.minimum(shares.duel, left - for_estimate)
    spare = left - for_estimate - for_duel
    for_race = jnp.where(is_early | (shares.race == 0), jnp.minimum(shares.race, spare), spare)

    # The model corrects the favourite, so it has no say if a rival wins.
    is_favourite = jnp.arange(contest.ENTRANTS) == 0
    finals = contest.begin(points, count, for_race, is_favourite, modelled, for_duel, MODEL_MARGIN)
    closing = run.closing._replace(
        before=run.ledger, is_allowed=count > 0, replications=for_estimate
    )
    after, before = (Stage.SELECT.code, finals, closing), (run.stage, run.contest, run.closing)
    return select(run.is_at(Stage.CHOOSE), after, before)


def status(run: Run) -> jax.Array:
    """The `Stop` of a finished run. Takes NumPy arrays with a leading axis of seeds too."""
    closing, xp = run.closing, run.stop.__array_namespace__()
    failures = closing.failures.sum(axis=-1, dtype=np.int32)
    has_failed = (failures == closing.replications) & (closing.replications > 0)
    stop = xp.where(has_failed, Stop.FAILED.code, run.stop)
    return xp.where(closing.is_allowed, stop, Stop.INFEASIBLE.code)
