"""SMRAS goes on from what another search has left: a surrogate, or one that a file holds."""

from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.execution.smras import Smras
from smras_jax.execution.solver import Progress
from smras_jax.execution.surrogates import Role, Surrogates
from smras_jax.execution.units import Units, narrow
from smras_jax.results.history import Row
from smras_jax.search import State
from smras_jax.selection.losses import Losses
from smras_jax.solvers.entry import Entry
from smras_jax.solvers.evidence import samples
from smras_jax.solvers.evidence.samples import Evidence
from smras_jax.solvers.smras import rounds
from smras_jax.solvers.smras.ledger import Ledger
from smras_jax.solvers.smras.state import Run, Start
from smras_jax.support import counts
from smras_jax.support.arrays import either


class Ends(NamedTuple):
    """Of the searches before the present one."""

    searches: np.ndarray  # how many they are
    points: np.ndarray
    scores: np.ndarray


class Events(NamedTuple):
    """Of the score and of each margin."""

    size: np.ndarray  # the most that the noise was seen to do to one observation
    seen: np.ndarray  # how many rare events there were
    tally: Losses | None = None  # no part of a file


class Legacy(NamedTuple):
    """What outlives any rule, for a batch of seeds."""

    state: State
    start: Start
    progress: Progress
    latest: Row
    units: Units  # of the scores that follow
    evidence: Evidence
    ends: Ends
    events: Events


def runs_from(blank: Run, own: Legacy) -> Run:
    """In NumPy. Each rule begins from its first state, which the `blank` runs have."""
    (iteration, stop, *ledger), (searches, points, scores) = own.progress, own.ends
    entry = {"outputs": blank.latest.outputs, "margins": blank.latest.margins}
    entry |= own.units.narrowed(own.latest)
    entry |= {name: counts.from_numpy(entry[name]) for name in ("observations", "failures")}
    places = np.arange(blank.restarts.scores.shape[1]).clip(max=scores.shape[1] - 1)
    ends = {"ends": points[:, places], "scores": scores[:, places], "has_found": searches > 0}
    events = blank.noise.events._replace(size=narrow(own.events.size), losses=own.events.seen)
    if (tally := own.events.tally) is not None:
        events = events._replace(largest=events.size, tally=tally)
    runs = blank._replace(
        stop=stop,
        search=own.state,
        latest=either(iteration > 0, Entry(**entry), blank.latest),
        ledger=Ledger(*map(counts.from_numpy, ledger)),
        start=own.start,
        noise=blank.noise._replace(events=events),
        restarts=blank.restarts._replace(done=searches, **ends),
        evidence=samples.as_ring(own.evidence, blank.evidence),
    )
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda part, like: np.asarray(part, like.dtype), runs, blank)


def taken_over(
    before: Smras | None, device: Any, first: Surrogates, is_leaving: np.ndarray
) -> Smras:
    """With those seeds of the surrogates."""
    legacy, context = _legacy_of(first.leaving()), first.context
    runs, units = runs_from(jax.device_get(context.blank_runs()[0]), legacy), legacy.units
    if before is not None:
        runs, units = either(is_leaving, (runs, units), jax.device_get((before.runs, before.units)))
    return Smras(context, device, jax.device_put(runs, device), rounds.glance_at(runs), units)


def _legacy_of(first: Surrogates) -> Legacy:
    units, told = Units.plain(len(first.each)), first.reports
    seen, (size, is_rare), tally = told.evidence(), told.events(), told.losses()
    counted = is_rare.astype(float)
    counted[:, 0] *= np.maximum(tally.rate * tally.looks, 1)
    # What a surrogate has weighed counts only for an answer that stands.
    tally = tally._replace(
        weighed=tally.weighed * ((tally.weighed >= 1) & (first.roles == Role.STANDS))
    )
    tally = Losses(*(own[:, None] * (np.arange(size.shape[1]) == 0) for own in tally))
    for seed, own in enumerate(first.each):
        if first.context.setup.on_host and len(own.units) and own.rows.has_value.any():
            units.level[seed], units.unit[seed] = -np.nanmin(own.rows.values[:, 0]), own.units[0]
    size[:, 0] /= units.unit
    # A standing answer enters the race, as that of any search that has ended.
    best = units.of_scores(first.entry["best"])
    ends = Ends(first.roles == Role.STANDS, told.answers()[:, None], best[:, None])
    seen = seen._replace(scores=units.of_scores(seen.scores))
    searches = first.centred, first.start, first.progress, first.entry
    return Legacy(*searches, units, seen, ends, Events(size, counted, tally))
