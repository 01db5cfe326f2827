"""Another solver may have a seed first. It keeps the run ready for SMRAS, or for the closing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from smras_jax import counts
from smras_jax.answer import slopes
from smras_jax.answer.incumbent import Incumbent
from smras_jax.control import select
from smras_jax.loop.planning import kept_back, left_for_search
from smras_jax.loop.state import CORRELATED, Entry, Limited, Run
from smras_jax.pytrees import Array
from smras_jax.tuning import restarts
from smras_jax.tuning.rules import Rules

# In first spreads: the narrowest distribution from which SMRAS goes on.
LEAST_SPREAD = 1e-4


class Allowance(NamedTuple):
    """What that solver may spend, and where SMRAS would search."""

    left: Array  # observations for searching
    estimate: Array  # those that will value the answer, and test its limits
    mode: Array  # of theta-hat
    spread: Array


class Margins(NamedTuple):
    """At the incumbent."""

    values: Array
    noise: Array  # the variance of one observation
    events: Array  # see `MarginNoise.event`
    binds: Array
    gradients: Array  # of the score and of each margin, for a first spread


class Report(NamedTuple):
    """What it has found. Scores are in the run's units."""

    is_due: Array
    stage: Array
    stop: Array
    incumbent: Incumbent
    latest: Entry  # the distribution and the counts are filled in here
    shrink: Array  # of theta_0's spreads, about the incumbent; NaN if theta-hat is to stay
    noise: Array  # these three as `size`, `lone` and `losses` in `Events`
    largest_loss: Array
    losses: Array
    margins: Margins | None


def allowance(run: Run, rules: Rules) -> Allowance:
    space, theta = rules.space, run.search.smoothed
    kept = kept_back(run, rules, counts.as_float(rules.budget))
    left = counts.clipped(left_for_search(run, rules))
    return Allowance(left, kept.estimate, space.mode(theta), space.spread(theta))


def updated(run: Run, rules: Rules, report: Report) -> Run:
    space, incumbent = rules.space, report.incumbent
    theta = space._about(incumbent.point, report.shrink.clip(LEAST_SPREAD))
    theta = select(jnp.isnan(report.shrink).any(), run.search.smoothed, theta)
    latest = report.latest._replace(
        observations=run.ledger.spent,
        failures=run.ledger.failed,
        mean=jnp.asarray(space.mode(theta), float),
        spread=jnp.asarray(space.spread(theta), float),
        correlation=space.correlation(theta, min(space.dimension, CORRELATED)).astype(float),
    )
    # A standing answer enters the finals, as that of any search that has ended.
    ended = restarts.take(run.restarts, incumbent.point, latest.best)
    after = run._replace(
        stage=report.stage,
        stop=report.stop,
        search=run.search._replace(theta=theta, smoothed=theta, iteration=latest.iteration),
        latest=latest,
        restarts=select(incumbent.stands, ended._replace(has_found=incumbent.stands), run.restarts),
        events=run.events._replace(
            size=report.noise, lone=report.largest_loss, losses=report.losses
        ),
        limited=run.limited and report.margins and _with_margins(run.limited, report.margins),
        incumbent=incumbent,
    )
    return select(report.is_due, after, run)


def _with_margins(limited: Limited, margins: Margins) -> Limited:
    """The screen moves its candidates along these slopes."""
    learnt, regression, _ = limited
    noise = learnt.noise._replace(variance=margins.noise, least=margins.events)
    learnt = learnt._replace(level=margins.values, binding=margins.binds, noise=noise)
    products = jnp.pad(margins.gradients, ((0, 1), (0, 0)))
    regression = regression._replace(squares=jnp.eye(products.shape[1]), products=products)
    regression = slopes.with_ended(regression, np.int32(0))  # in case SMRAS takes over
    return limited._replace(multipliers=learnt, regression=regression)
