"""What the surrogate reports of itself and of its best point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.surrogate import process
from smras_jax.surrogate.outlook import WALL, Fit, Outlook
from smras_jax.surrogate.process import Memory, Process
from smras_jax.surrogate.rows import Rows

# A limit binds if the leader is within so many standard errors of it, each at least so many units.
BINDING_ERRORS, LEAST_ERROR = 3, 0.01
# A near row that should be in the better half, and lies this many units higher, met a rare loss.
RARE_LOSS = 8
# Noise explains a row that is too high, if it has been seen to reach this share of the excess.
EXPLAINED_SHARE = 1 / 2


class Findings(NamedTuple):
    """Margins and slopes are in the outputs' own units."""

    skill: Array  # see `process.skill`
    walls: Array  # the share of the rows that are penalties, or too steep to follow
    spread: Array  # of where the optimum may be, for each coordinate
    losses: Array  # iterations with a rare loss
    surprise: Array  # the largest error of a prediction in the better half, in the model's units
    margins: Array
    variances: Array  # of the errors of the margins
    noise: Array  # the variance of one observation of each
    binds: Array
    gradients: Array  # (outputs, ordered coordinates), for a first spread


def init(dimension: int, ordered: int, limits: int) -> Findings:
    zero, zeros = jnp.zeros(()), jnp.zeros(limits)
    of_limits = zeros, zeros, zeros, jnp.zeros(limits, bool), jnp.zeros((1 + limits, ordered))
    return Findings(zero, zero, jnp.zeros(dimension), zero, zero, *of_limits)


def of(fit: Fit, foreseen: Outlook) -> Findings:
    (frame, seen, design, models), leader = fit, foreseen.leader
    values, residuals, units = models.values[0], models.residuals[0], models.unit[1:]
    # Far from the centre, a surprise is likelier the model's error than the simulator's luck.
    distances = jnp.sum(design.features**2, axis=1)
    is_near = seen.has_value & (distances <= process.quantile(distances, seen.has_value, 0.5))
    surprises = jnp.where(is_near & (values - residuals <= 0), residuals, 0)
    is_loss, index = surprises > RARE_LOSS, np.arange(len(values))
    is_earlier = (seen.streams[:, None] == seen.streams[None]) & (index[None] < index[:, None])
    skills = jax.vmap(process.skill, (0, None))(models, seen.has_value)
    squares = jax.nn.softmax(foreseen.hopes)[:, None] * foreseen.gaps[:, : len(frame.ordered)] ** 2
    spread = jnp.sqrt(squares.sum(axis=0)) * frame.units
    errors = jnp.sqrt(foreseen.variances[1:, leader]).clip(LEAST_ERROR)
    return Findings(
        # Outside the limits, only the margins can show the way.
        skill=jnp.where(foreseen.is_feasible, skills, skills.at[0].set(-1)).max(),
        walls=fit.is_wall.sum().astype(float) / seen.filled.clip(1).astype(float),
        spread=jnp.zeros_like(frame.centre).at[frame.ordered].set(spread),
        losses=jnp.sum(is_loss & ~jnp.any(is_earlier & is_loss[None], axis=1)).astype(float),
        surprise=jnp.abs(surprises).max(),
        margins=foreseen.margins[1:, leader] * units,
        variances=foreseen.variances[1:, leader] * units**2,
        noise=foreseen.noise[1:, leader] * units**2,
        binds=foreseen.forecast.mean[1:, leader] > -BINDING_ERRORS * errors,
        gradients=_gradients(fit, foreseen.features[leader])[:, : len(frame.ordered)],
    )


def largest_loss(seen: Rows, memory: Memory, noise: jax.Array) -> jax.Array:
    """The largest rare loss in any row, near or far, as one observation; or zero.

    It is as high as a wall. But repeats at a wall agree, and lately they differed by `noise`.
    """
    unit, heights = memory.unit[0], memory.heights[0]
    is_fitted = seen.has_value & (heights >= 0)
    excesses = seen.values[0] - unit * heights
    excesses -= process.quantile(excesses, is_fitted, 0.5)
    sizes = excesses * seen.replications.astype(float)
    # Ordinary noise may grow with the height, so a high row must stand out further.
    is_loss = is_fitted & (excesses > WALL * unit * (1 + heights))
    return jnp.where(is_loss & (noise >= EXPLAINED_SHARE * sizes), sizes, 0).max()


def _gradients(fit: Fit, features: jax.Array) -> jax.Array:
    if len(fit.models.unit) == 1:
        return jnp.zeros((1, len(features)))  # only limits need them

    def gradient(model: Process) -> jax.Array:
        return model.unit * jax.grad(lambda own: model.mean(fit.design, own[None])[0])(features)

    return jax.vmap(gradient)(fit.models)
