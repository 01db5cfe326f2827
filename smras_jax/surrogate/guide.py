"""Consult the surrogate: refit it, find its best point, and queue the next ones to simulate."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.search.ranking import rank
from smras_jax.spaces import Space
from smras_jax.surrogate import acquisition, descent, pool, process, rows
from smras_jax.surrogate.coordinates import Frame, feature_count
from smras_jax.surrogate.process import Design, Forecast, Memory, Process
from smras_jax.surrogate.rows import Rows

LONGEST_QUEUE, RIVALS = 64, 8
# Steps of the parameters after each iteration. The first fit takes twice as many.
FIT_STEPS = 5
# The best point is judged at this many standard errors above its mean, so that no guess leads.
CAUTION = 1.0
# A rival lies at least this many reaches from the leader.
RIVAL_DISTANCE = 0.3
# The reach follows this many times the distance of the picks, and changes by at most this factor.
REACH_AHEAD, MOST_CHANGE = 2, 2
# The best point has no more than this share of failures about it, if any candidate has so few.
TOLERATED_RISK = 0.1
# A loss of so many units is a penalty, which no smooth model can follow. It counts as a failure.
WALL = 20
# The rows about it rank no more than this share of all rows behind those about the last one. In
# that order, luck that rows share is taken out, up to this many units.
MOST_SETBACK, MOST_LUCK = 0.25, 4
# A centre that breaks a limit moves only to mend this share of that, or it would roam a plateau.
LEAST_REPAIR = 0.02
# In the descent, a unit of a broken margin costs so many of the loss. The penalty sets in over the
# margin's standard error, but no less than this many units.
PRICE, SHARPEST = 5, 0.01
# A limit binds if the leader is within this many standard errors of it.
BINDING_ERRORS = 3
# Rows in a surrogate's better half that lie this many units above it have met rare losses.
RARE_LOSS = 8


class Findings(NamedTuple):
    """What the surrogate says of itself and of its best point, in the outputs' own units."""

    skill: Array  # see `process.skill`
    walls: Array  # the share of the rows that lie beyond a `WALL`
    spread: Array  # of where the optimum may be, for each coordinate
    losses: Array  # iterations with a rare loss
    surprise: Array  # the largest error of a prediction in the better half, in units
    margins: Array
    variances: Array  # of the errors of the margins
    noise: Array  # the variance of one observation of each
    binds: Array
    gradients: Array  # (outputs, ordered coordinates), for a first spread


class Guide(NamedTuple):
    is_active: Array  # until the search falls back on ranks
    has_ended: Array  # it filled its rows, and its answer stands unless ranks prove to do better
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
    no, zero, nothing = jnp.zeros((), bool), jnp.zeros((), np.int32), jnp.zeros(())
    of_limits = *[jnp.zeros(limits)] * 3, jnp.zeros(limits, bool), jnp.zeros((outputs, ordered))
    return Guide(
        is_active=~no,
        has_ended=no,
        is_exact=no,
        rows=rows.init(capacity, len(start), outputs),
        fitted=zero,
        memory=memory,
        centre=start,
        rivals=jnp.tile(start, (RIVALS, 1)),
        reach=nothing + 1,
        pool=jnp.tile(start, (pool.SIZE, 1)),
        queue=jnp.tile(start, (LONGEST_QUEUE, 1)),
        queued=zero,
        findings=Findings(nothing, nothing, 0 * start, nothing, nothing, *of_limits),
    )


def consulted(guide: Guide, question: Question, common: bool) -> Guide:
    """It draws a pool, and chooses from that.

    Under constraints it chooses from the stored pool, which they have judged, and draws the next.
    """
    frame, seen = Frame(question.space, guide.centre, question.first_spread), guide.rows
    design, is_empty = rows.design(seen, frame, common), ~seen.has_value.any()
    steps = jnp.where(guide.fitted > 0, FIT_STEPS, 2 * FIT_STEPS).astype(np.int32)
    steps = jnp.where((seen.count > guide.fitted) & ~is_empty, steps, 0)
    models = jax.lax.map(lambda own: process.fit(design, *own, steps), (seen.values, guide.memory))
    draw = functools.partial(_drawn, question, frame, design, models)

    is_sound = jnp.isfinite(models.weights).all()
    if question.violations is None:
        after = _chosen(guide._replace(pool=draw(guide)), question, frame, design, models)
    else:
        after = _chosen(guide, question, frame, design, models)
        after = after._replace(pool=draw(after))
    # If float32 could not factor the covariance, the search falls back on ranks.
    return select(is_sound, after, guide._replace(queued=0 * guide.queued))


def _drawn(
    question: Question, frame: Frame, design: Design, models: Process, guide: Guide
) -> jax.Array:
    offsets, found = (models.origin / models.unit)[1:], guide.findings
    errors = jnp.sqrt(found.variances) / models.unit[1:]
    insets = CAUTION * errors + question.inset * jnp.sqrt(found.noise) / models.unit[1:]
    widths = jnp.maximum(errors, SHARPEST)[:, None]

    def loss(features: jax.Array) -> jax.Array:
        means = jax.vmap(lambda model: model.mean(design, features))(models)
        broken = widths * jax.nn.softplus((means[1:] + (offsets + insets)[:, None]) / widths)
        return means[0] + PRICE * broken.sum(axis=0)

    def descend(start: jax.Array) -> tuple:
        return descent.descend(loss, frame, start, guide.reach)

    ends, contours = jax.lax.map(descend, jnp.stack([guide.centre, guide.rivals[0]]))
    has_value, count = guide.rows.has_value, len(frame.ordered)
    contours = jnp.where(has_value.sum() > count, contours[0], jnp.eye(count))
    broken = (models.fitted[1:] + (offsets + insets)[:, None]).clip(0).sum(axis=0)
    best_row = jnp.argmin(jnp.where(has_value, models.fitted[0] + PRICE * broken, jnp.inf))
    here, is_first = frame._replace(centre=guide.centre), ~has_value.any()
    known = ends, contours, guide.rivals, guide.rows.points[best_row]
    return pool.draw(question.key, here, *known, question.wide, guide.reach, is_first)


def _chosen(
    guide: Guide, question: Question, frame: Frame, design: Design, models: Process
) -> Guide:
    features, seen = frame.features(guide.pool), guide.rows
    replications, is_empty = question.replications.astype(float), ~seen.has_value.any()
    forecast = jax.lax.map(
        lambda own: process.forecast(own, design, features, replications), models
    )
    offsets = (models.origin / models.unit).at[0].set(0)
    forecast = forecast._replace(mean=forecast.mean + offsets[:, None])
    variances = jnp.diagonal(forecast.covariance, axis1=1, axis2=2).clip(0)
    noise = replications * (jnp.diagonal(forecast.observed, axis1=1, axis2=2) - variances).clip(0)
    inset = forecast.mean.at[1:].add(question.inset * jnp.sqrt(noise[1:]))

    is_allowed = (
        jnp.ones(pool.SIZE, bool) if question.violations is None else question.violations <= 0
    )
    is_failure = ~seen.has_value | (models.values[0] > WALL)
    table = jnp.vstack([is_failure.astype(float), jax.vmap(_standings, (0, None))(models, design)])
    nearby = rows.nearby(seen, frame, features, guide.reach, table)
    risks, standings = nearby[0], nearby[1:]
    cautious = inset + CAUTION * jnp.sqrt(variances)
    leader, is_feasible = _leader(cautious, is_allowed, risks, standings)
    leader = jnp.where(is_empty, jnp.argmax(is_allowed).astype(np.int32), leader)
    # A candidate is passed over if it is likelier to fail than not, unless all are.
    chances = jnp.where(is_allowed, jnp.maximum(1 - 2 * risks, 0) ** 2, 0)
    chances = jnp.where(chances.any(), chances, is_allowed.astype(float))
    wanted = question.size, LONGEST_QUEUE, seen.count == 0
    places = acquisition.picks(forecast._replace(mean=inset), leader, is_feasible, chances, *wanted)

    gaps = (features - features[leader][None])[:, : len(frame.ordered)]
    distances = jnp.sqrt(jnp.mean((features - features[leader][None]) ** 2, axis=1))
    is_picked = np.arange(LONGEST_QUEUE, dtype=np.int32) < question.size
    usual = jnp.sqrt(jnp.mean(distances[places] ** 2, where=is_picked))
    # It stays within a first spread, unless the centre itself travels further.
    longest = jnp.maximum(REACH_AHEAD * jnp.sqrt(jnp.mean(features[leader] ** 2)), 1)
    reach = jnp.minimum(jnp.sqrt(guide.reach * REACH_AHEAD * usual), 1)
    reach = jnp.where(longest > 1, longest, reach)
    reach = jnp.clip(reach, guide.reach / MOST_CHANGE, guide.reach * MOST_CHANGE)

    hopes = _hopes(forecast._replace(mean=inset), variances, leader, chances)
    is_apart = distances > RIVAL_DISTANCE * jnp.minimum(guide.reach, 1)
    rivals = guide.pool[jax.lax.top_k(jnp.where(is_apart, hopes, -jnp.inf), RIVALS)[1]]
    spread = jnp.sqrt(jnp.sum(jax.nn.softmax(hopes)[:, None] * gaps**2, axis=0)) * frame.units

    heights = jnp.maximum(models.fitted - models.fitted.min(axis=1, keepdims=True), 0)
    heights = heights.at[0].set(jnp.maximum(models.fitted[0] - forecast.mean[0, leader], 0))
    memory = Memory(
        models.parameters,
        jnp.where(is_empty, 0, models.unit),
        jnp.where(seen.has_value[None], heights, -1),
    )
    units, errors = models.unit[1:], jnp.sqrt(variances[1:, leader]).clip(SHARPEST)
    findings = Findings(
        *_of_itself(
            models, seen, is_feasible, jnp.zeros_like(guide.centre).at[frame.ordered].set(spread)
        ),
        margins=forecast.mean[1:, leader] * units,
        variances=variances[1:, leader] * units**2,
        noise=noise[1:, leader] * units**2,
        binds=inset[1:, leader] > -BINDING_ERRORS * errors,
        gradients=_gradients(models, design, features[leader])[:, : len(frame.ordered)],
    )
    is_new = seen.count > guide.fitted
    return guide._replace(
        fitted=seen.count,
        memory=memory,
        centre=guide.pool[leader],
        rivals=rivals,
        reach=jnp.where(is_new & ~is_empty & jnp.isfinite(reach), reach, guide.reach),
        queue=guide.pool[places],
        queued=jnp.where(is_allowed.any(), question.size, 0),
        findings=findings,
    )


def _standings(model: Process, design: Design) -> jax.Array:
    """The share of the rows whose value is below each one's, less any luck that they shared."""
    values, is_used = model.values, design.replications > 0
    if design.is_shared is not None:
        is_with = design.is_shared & is_used[None]
        errors = jnp.where(is_with, (values - model.fitted).clip(-MOST_LUCK, MOST_LUCK)[None], 0)
        values -= errors.sum(axis=1) / is_with.sum(axis=1).clip(1).astype(float)
    return rank(-values, is_used).better.astype(float) / is_used.sum().clip(1).astype(float)


def _leader(
    cautious: jax.Array, is_allowed: jax.Array, risks: jax.Array, standings: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best candidate that seems feasible, or else the nearest; and whether it seems so."""
    least_risk = jnp.where(is_allowed, risks, 1).min()
    is_open = is_allowed & (risks <= least_risk + TOLERATED_RISK)
    # The centre is left only for where the observations bear the model out.
    best = jnp.where(is_open[None], standings, 1).min(axis=1)
    is_borne_out = standings <= jnp.where(is_open[0], standings[:, 0], best)[:, None] + MOST_SETBACK
    is_borne_out = is_borne_out.at[0].set(is_borne_out[0] | jnp.any(cautious[1:, 0] > 0))
    is_open &= is_borne_out.all(axis=0) | ~jnp.any(is_open & is_borne_out.all(axis=0))
    broken = jnp.where(is_open, cautious[1:].clip(0).sum(axis=0), jnp.inf)
    broken = broken.at[0].multiply(1 - LEAST_REPAIR)
    losses = jnp.where(broken == broken.min(), cautious[0], jnp.inf)
    return jnp.argmin(losses).astype(np.int32), broken.min() == 0


def _hopes(
    forecast: Forecast, variances: jax.Array, leader: jax.Array, chances: jax.Array
) -> jax.Array:
    """Roughly the log of each candidate's chance of being feasible, and better than the leader."""
    lead, variance = acquisition.leads(forecast, leader)
    broken = forecast.mean[1:].clip(0) ** 2 / variances[1:].clip(variance.min())
    return jnp.log(chances) - (lead.clip(max=0) ** 2 / variance + broken.sum(axis=0)) / 2


def _of_itself(models: Process, seen: Rows, is_feasible: jax.Array, spread: jax.Array) -> tuple:
    """The first five of the `Findings`."""
    loss = jax.tree.map(lambda part: part[0], models)
    is_good = seen.has_value & (loss.values - loss.residuals <= 0)
    surprises = jnp.where(is_good, loss.residuals, 0)
    is_loss = surprises > RARE_LOSS
    index = np.arange(len(is_loss))
    is_earlier = (seen.streams[:, None] == seen.streams[None]) & (index[None] < index[:, None])
    losses = jnp.sum(is_loss & ~jnp.any(is_earlier & is_loss[None], axis=1)).astype(float)
    skills = jax.vmap(process.skill, (0, None))(models, seen.has_value)
    skill = jnp.where(is_feasible, skills, skills.at[0].set(-1)).max()
    walls = jnp.sum(loss.values > WALL).astype(float) / seen.count.clip(1).astype(float)
    return skill, walls, spread, losses, jnp.abs(surprises).max()


def _gradients(models: Process, design: Design, features: jax.Array) -> jax.Array:
    if len(models.unit) == 1:
        return jnp.zeros((1, len(features)))  # only limits need them

    def gradient(model: Process) -> jax.Array:
        return model.unit * jax.grad(lambda own: model.mean(design, own[None])[0])(features)

    return jax.vmap(gradient)(models)
