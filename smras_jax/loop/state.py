"""The one pytree that holds a seed's run."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import search
from smras_jax.answer import contest, evidence, incumbent, screening, slopes, start, trail
from smras_jax.answer.incumbent import Incumbent
from smras_jax.pytrees import Array
from smras_jax.simulation.request import MOST_BATCHES, Readings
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

# Correlations are kept for this many leading coordinates.
CORRELATED = 4


class Stage(enum.IntEnum):
    """What a seed's next round is for. Files hold these numbers, so they stay."""

    SEARCH = 0  # an iteration
    SCAN = 1  # a heat of a contest along a plateau
    CHOOSE = 2  # none: the search has stopped, and its finalists are not listed yet
    SELECT = 3  # a heat of the contest among the finalists
    ESTIMATE = 4  # the value of the answer
    DONE = 5
    SCREEN = 6  # under limits, in place of SELECT and ESTIMATE: a heat or a test
    ELSEWHERE = 7  # another solver has the seed: see `handover`

    @property
    def code(self) -> np.int32:
        return np.int32(self)


class Entry(NamedTuple):
    """One iteration, with the fields of `History`.

    Thresholds are scores, `step` is an index, and `observations` and `failures` are counts.
    """

    iteration: Array
    observations: Array
    failures: Array
    threshold: Array
    best: Array
    elite_fraction: Array
    sample_size: Array
    replications: Array
    step: Array
    effective_size: Array
    reliability: Array
    restarts: Array
    mean: Array
    spread: Array
    correlation: Array
    outputs: Array | None = None  # the mean of each column over the sample


class Closing(NamedTuple):
    """What follows the search. The answer itself is the winner of the run's contest."""

    before: ledger.Ledger  # as the search left it, so that a paused run can go on unchanged
    is_allowed: Array  # whether any finalist meets the constraints
    replications: Array  # of the estimate
    means: Array  # its summary
    failures: Array
    worst: Array
    readings: Readings | None = None


class Limited(NamedTuple):
    """What only a run with limits has."""

    multipliers: multipliers.Multipliers
    regression: slopes.Regression
    screen: screening.Screen


class Run(NamedTuple):
    stage: Array  # a `Stage`
    stop: Array  # a `Stop`: why the search ended
    search: search.State
    latest: Entry
    ledger: ledger.Ledger
    noise: pacing.Noise
    events: rare_events.Events
    scaling: scaling.Scaling
    start: start.Start
    watch: stopping.Watch
    restarts: restarts.Restarts
    scans: plateau.Scans
    trail: trail.Trail
    evidence: Array  # a ring: see `evidence.unpacked`
    contest: contest.Contest
    closing: Closing
    limited: Limited | None = None
    incumbent: Incumbent | None = None
    mirroring: Array | None = None  # see `cooling`
    shared: shared_noise.SharedNoise | None = None

    @property
    def is_settled(self) -> Any:
        """Whether another solver's answer is the only finalist."""
        return False if self.incumbent is None else self.incumbent.is_alone

    def is_at(self, stage: Stage) -> jax.Array:
        return self.stage == stage.code


def first_stage(rules: Rules) -> Stage:
    return Stage.ELSEWHERE if rules.comes_second else Stage.SEARCH


def init(key: Any, rules: Rules) -> Run:
    """The run before its first iteration."""
    dimension, zero = rules.space.dimension, jnp.zeros((), np.int32)
    accounts, watch = ledger.init(rules.budget), stopping.init(rules)
    shown, nothing = min(dimension, CORRELATED), jnp.zeros(())
    latest = Entry(
        **dict.fromkeys(("iteration", "sample_size", "replications", "step", "restarts"), zero),
        **dict.fromkeys(("threshold", "best", "elite_fraction", "effective_size"), nothing),
        observations=accounts.spent,
        failures=accounts.failed,
        reliability=jnp.ones(()),
        mean=watch.first_mode,
        spread=watch.first_spread,
        correlation=jnp.eye(shown),
    )
    cells = jnp.zeros(MOST_BATCHES), jnp.zeros(MOST_BATCHES, np.int32)
    readings, limited, count = None, None, 0
    if rules.terms is not None:
        count, width = len(rules.terms.bounds), rules.terms.width
        latest = latest._replace(outputs=jnp.zeros(width))
        columns = (jax.lax.broadcast(part, (width,)) for part in cells)
        readings = Readings(None, *columns, jnp.zeros((1, 2, 3)))  # type: ignore[call-arg]
    if count:
        real = int(rules.space._sloped.sum())
        regression = slopes.init(real, count, restarts.MOST_RESTARTS + 1)
        limited = Limited(multipliers.init(count), regression, screening.init(dimension, count))
    kept = rules.kept if rules.keeps_evidence else 1
    given = start.init(rules.space)
    return Run(
        stage=zero + first_stage(rules).code,
        stop=zero,
        search=search.init(key, rules.space, rules.settings),
        latest=latest,
        ledger=accounts,
        noise=pacing.init(),
        events=rare_events.init(),
        scaling=scaling.init(),
        start=given,
        watch=watch,
        restarts=restarts.init(dimension),
        scans=plateau.init(),
        trail=trail.init(dimension),
        evidence=evidence.init(rules.slots, kept, dimension + count),
        contest=contest.init(dimension),
        closing=Closing(accounts, jnp.ones((), bool), zero, *cells, nothing, readings),
        limited=limited,
        incumbent=incumbent.init(given.point, count) if rules.comes_second else None,
        mirroring=cooling.init() if cooling.applies(rules) else None,
        shared=shared_noise.init() if shared_noise.applies(rules) else None,
    )
