"""The one pytree that holds a seed's search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smras_jax import search
from smras_jax.solvers.entry import CORRELATED, SCORES, Entry
from smras_jax.solvers.evidence import samples, trail
from smras_jax.solvers.smras import ledger, multipliers, noise, pacing, plateau, restarts, stopping
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support.pytrees import Array


class Start(NamedTuple):
    """The user's own point, which the answer is to be no worse than."""

    point: Array
    is_given: Array
    observations: Array  # that it rests on, if it was passed to `run`; one for a mere point

    @property
    def is_trusted(self) -> Array:
        """Whether it is as likely to be best as the new answer."""
        return self.observations > 0


class Run(NamedTuple):
    stop: Array  # a `Stop`: why the search ended, or zero
    search: search.State
    latest: Entry
    ledger: ledger.Ledger
    start: Start
    noise: noise.Noise
    pace: pacing.Pace
    watch: stopping.Watch
    restarts: restarts.Restarts
    trail: trail.Trail
    evidence: Array  # a ring: see `samples.unpacked`
    scan: plateau.Scan | None
    multipliers: multipliers.Multipliers | None


def init(key: Any, rules: Rules) -> Run:
    """The run before its first iteration."""
    space, zero, limits = rules.space, jnp.zeros((), np.int32), rules.criteria.limits
    accounts, watch, nothing = ledger.init(rules.budget), stopping.init(rules), jnp.zeros(())
    latest = Entry(
        **dict.fromkeys(("iteration", "sample_size", "replications", "step", "restarts"), zero),
        **dict.fromkeys(SCORES, nothing),
        **dict.fromkeys(("elite_fraction", "effective_size"), nothing),
        observations=accounts.spent,
        failures=accounts.failed,
        reliability=jnp.ones(()),
        mean=watch.first_mode,
        spread=watch.first_spread,
        correlation=jnp.eye(min(space.dimension, CORRELATED)),
        outputs=None if rules.terms is None else jnp.zeros(rules.terms.width),
        margins=jnp.zeros(limits) if limits else None,
    )
    kept = rules.kept if rules.keeps_evidence else 1
    return Run(
        stop=zero,
        search=search.init(key, space, rules.settings),
        latest=latest,
        ledger=accounts,
        start=Start(space.snap(watch.first_mode), jnp.array(space._has_start), nothing),
        noise=noise.init(rules),
        pace=pacing.init(),
        watch=watch,
        restarts=restarts.init(space.dimension),
        trail=trail.init(space.dimension),
        evidence=samples.init(rules.slots, kept, space.dimension + limits),
        scan=plateau.init(space.dimension) if plateau.applies(rules) else None,
        multipliers=multipliers.init(limits) if limits else None,
    )
