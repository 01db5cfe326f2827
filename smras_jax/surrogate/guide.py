"""Consult the surrogate: refit it, find its best point, and queue the next ones to simulate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.spaces import Space
from smras_jax.surrogate import acquisition, descent, findings, outlook, pool, process, rows
from smras_jax.surrogate.coordinates import Frame, feature_count
from smras_jax.surrogate.findings import LEAST_ERROR, Findings
from smras_jax.surrogate.outlook import CAUTION, Fit
from smras_jax.surrogate.process import Memory
from smras_jax.surrogate.rows import Rows

LONGEST_QUEUE, RIVALS = 64, 8
# Steps of the parameters in the first fit, and in each later one, which starts from the last.
FIRST_STEPS, LATER_STEPS = 10, 3
# A rival lies at least this many reaches from the leader.
RIVAL_DISTANCE = 0.3
# The reach follows this many times the distance of the picks, and changes by at most this factor.
REACH_AHEAD, MOST_CHANGE = 2, 2
# New rows gain if one is below all the old ones, by this share of the range of their best quarter.
LEAST_GAIN = 0.5
# An iteration of at least so many points also observes the leader, where a model that was fitted to
# far points alone could stay wrong.
CHECKING_SIZE = 5
# In the descent, a unit of a broken margin costs so many of the loss.
PRICE = 5


class Guide(NamedTuple):
    is_active: Array  # until the search falls back on ranks
    has_ended: Array  # its rows are full, and the search by ranks must beat its answer
    is_exact: Array  # repeated observations have shown no noise in the differences between points
    rows: Rows
    fitted: Array  # how many of them the last fit had
    memory: Memory  # with a leading axis of outputs
    centre: Array  # the best point
    rivals: Array
    reach: Array  # of the local draws, in first spreads
    pool: Array
    queue: Array
    queued: Array
    findings: Findings


class Question(NamedTuple):
    """What a run tells its surrogate."""

    space: Space
    key: Array
    first_spread: Array
    wide: tuple[Array, Array]  # see `pool.draw`
    size: Array  # of the next iteration
    replications: Array
    inset: Array  # how far inside a limit to aim, in deviations of one observation
    violations: Array | None  # of the stored pool


def init(space: Space, start: jax.Array, capacity: int, limits: int) -> Guide:
    features, outputs = feature_count(space), 1 + limits
    memory = jax.tree.map(
        lambda part: jax.lax.broadcast(part, (outputs,)), process.blank(features, capacity)
    )
    ordered = len(Frame(space, start, start).ordered)
    no, zero = jnp.zeros((), bool), jnp.zeros((), np.int32)
    return Guide(
        is_active=~no,
        has_ended=no,
        is_exact=no,
        rows=rows.init(capacity, len(start), outputs),
        fitted=zero,
        memory=memory,
        centre=start,
        rivals=jnp.tile(start, (RIVALS, 1)),
        reach=jnp.ones(()),
        pool=jnp.tile(start, (pool.SIZE, 1)),
        queue=jnp.tile(start, (LONGEST_QUEUE, 1)),
        queued=zero,
        findings=findings.init(len(start), ordered, limits),
    )


def consulted(guide: Guide, question: Question, common: bool) -> Guide:
    """Refit, draw a pool of candidates, and choose from it.

    Under constraints it chooses from the stored pool, which they have judged, and draws the next.
    """
    frame, seen = Frame(question.space, guide.centre, question.first_spread), guide.rows
    design = rows.design(seen, frame, common)
    steps = jnp.where(guide.fitted > 0, LATER_STEPS, FIRST_STEPS).astype(np.int32)
    steps = jnp.where((seen.filled > guide.fitted) & seen.has_value.any(), steps, 0)
    models = jax.lax.map(
        lambda own: process.fit(design, own[0], own[1], steps), (seen.values, guide.memory)
    )
    fit = Fit(frame, seen, design, models)
    if question.violations is None:
        after = guide._replace(pool=_drawn(guide, question, fit))
        after = _chosen(after, question, fit, jnp.ones(pool.SIZE, bool))
    else:
        after = _chosen(guide, question, fit, question.violations <= 0)
        after = after._replace(pool=_drawn(after, question, fit))
    # If float32 could not factor the covariance, the search falls back on ranks.
    return select(
        jnp.isfinite(models.weights).all(), after, guide._replace(queued=0 * guide.queued)
    )


def _drawn(guide: Guide, question: Question, fit: Fit) -> jax.Array:
    (frame, seen, design, models), found = fit, guide.findings
    errors, deviations = jnp.sqrt(jnp.stack([found.variances, found.noise])) / models.unit[None, 1:]
    shifts = (fit.offsets[1:] + CAUTION * errors + question.inset * deviations)[:, None]
    widths = errors.clip(LEAST_ERROR)[:, None]

    def penalised(means: jax.Array) -> jax.Array:
        broken = widths * jax.nn.softplus((means[1:] + shifts) / widths)
        return means[0] + PRICE * broken.sum(axis=0)

    def loss(features: jax.Array) -> jax.Array:
        return penalised(jax.vmap(lambda model: model.mean(design, features))(models))

    starts, count = jnp.stack([guide.centre, guide.rivals[0]]), len(frame.ordered)
    ends, contours = jax.lax.map(lambda own: descent.descend(loss, frame, own, guide.reach), starts)
    contours = jnp.where(seen.has_value.sum() > count, contours[0], jnp.eye(count))
    best_row = jnp.argmin(jnp.where(seen.has_value, penalised(models.fitted), jnp.inf))
    known = pool.Known(ends, contours, guide.rivals, seen.points[best_row], guide.reach)
    here = frame._replace(centre=guide.centre)
    return pool.draw(question.key, here, known, question.wide, ~seen.has_value.any())


def _chosen(guide: Guide, question: Question, fit: Fit, is_allowed: jax.Array) -> Guide:
    seen, models, replications = fit.rows, fit.models, question.replications.astype(float)
    foreseen = outlook.of(fit, guide.pool, is_allowed, replications, question.inset, guide.reach)
    observes_leader = (seen.filled == 0) | (question.size >= CHECKING_SIZE)
    places = acquisition.picks(foreseen, question.size, LONGEST_QUEUE, observes_leader)

    distances = jnp.sqrt(jnp.mean(foreseen.gaps**2, axis=1))
    is_apart = distances > RIVAL_DISTANCE * jnp.minimum(guide.reach, 1)
    rivals = jax.lax.top_k(jnp.where(is_apart, foreseen.hopes, -jnp.inf), RIVALS)[1]
    is_picked = np.arange(LONGEST_QUEUE, dtype=np.int32) < question.size
    picked = jnp.sqrt(jnp.mean(distances[places] ** 2, where=is_picked))
    reach = _reach(guide.reach, picked, jnp.where(_has_gained(fit, guide.fitted), distances[0], 0))
    is_new = (seen.filled > guide.fitted) & seen.has_value.any() & jnp.isfinite(reach)

    lowest = models.fitted.min(axis=1).at[0].set(foreseen.margins[0, foreseen.leader])
    heights = jnp.where(seen.has_value[None], (models.fitted - lowest[:, None]).clip(0), -1)
    return guide._replace(
        fitted=seen.filled,
        memory=Memory(models.parameters, jnp.where(seen.has_value.any(), models.unit, 0), heights),
        centre=guide.pool[foreseen.leader],
        rivals=guide.pool[rivals],
        reach=jnp.where(is_new, reach, guide.reach),
        queue=guide.pool[places],
        queued=jnp.where(is_allowed.any(), question.size, 0),
        findings=findings.of(fit, foreseen),
    )


def _has_gained(fit: Fit, old_rows: jax.Array) -> jax.Array:
    """Whether the new rows beat the old in any output. Moves along a flat valley do not."""
    has_value, fitted = fit.rows.has_value, fit.models.fitted
    is_old = has_value & (np.arange(len(has_value), dtype=np.int32) < old_rows)
    least, low = jax.vmap(lambda own: process.quantile(own, is_old, np.array([0, 0.25])))(fitted).T
    record = jnp.where(has_value[None], fitted, jnp.inf).min(axis=1)
    return jnp.any(least - record > LEAST_GAIN * (low - least)) | ~is_old.any()


def _reach(before: jax.Array, picked: jax.Array, travelled: jax.Array) -> jax.Array:
    """The next one. It grows past a first spread only to keep ahead of a centre that travels."""
    reach = jnp.minimum(jnp.sqrt(before * REACH_AHEAD * picked), 1)
    reach = jnp.where(REACH_AHEAD * travelled > 1, REACH_AHEAD * travelled, reach)
    return jnp.clip(reach, before / MOST_CHANGE, before * MOST_CHANGE)
