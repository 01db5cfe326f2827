"""What the surrogate reports of itself and of its best point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smras_jax.pytrees import Array
from smras_jax.surrogate import process, rare_losses
from smras_jax.surrogate.outlook import Fit, Outlook
from smras_jax.surrogate.process import Process

# A limit binds if the leader is within so many standard errors of it, each at least so many units.
BINDING_ERRORS, LEAST_ERROR = 3, 0.01


class Findings(NamedTuple):
    """Margins and slopes are in the outputs' own units."""

    skill: Array  # see `process.skill`
    walls: Array  # the share of the rows that are penalties, or too steep to follow
    spread: Array  # of where the optimum may be, for each coordinate
    losses: Array  # these two as `rare_losses.near_the_centre` gives them
    surprise: Array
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
    (frame, seen, _, models), leader = fit, foreseen.leader
    units, (losses, surprise) = models.unit[1:], rare_losses.near_the_centre(fit)
    skills = jax.vmap(process.skill, (0, None))(models, seen.has_value)
    squares = jax.nn.softmax(foreseen.hopes)[:, None] * foreseen.gaps[:, : len(frame.ordered)] ** 2
    spread = jnp.sqrt(squares.sum(axis=0)) * frame.units
    errors = jnp.sqrt(foreseen.variances[1:, leader]).clip(LEAST_ERROR)
    return Findings(
        # Outside the limits, only the margins can show the way.
        skill=jnp.where(foreseen.is_feasible, skills, skills.at[0].set(-1)).max(),
        walls=fit.is_wall.sum().astype(float) / seen.filled.clip(1).astype(float),
        spread=jnp.zeros_like(frame.centre).at[frame.ordered].set(spread),
        losses=losses,
        surprise=surprise,
        margins=foreseen.margins[1:, leader] * units,
        variances=foreseen.variances[1:, leader] * units**2,
        noise=foreseen.noise[1:, leader] * units**2,
        binds=foreseen.forecast.mean[1:, leader] > -BINDING_ERRORS * errors,
        gradients=_gradients(fit, foreseen.features[leader])[:, : len(frame.ordered)],
    )


def _gradients(fit: Fit, features: jax.Array) -> jax.Array:
    if len(fit.models.unit) == 1:
        return jnp.zeros((1, len(features)))  # only limits need them

    def gradient(model: Process) -> jax.Array:
        return model.unit * jax.grad(lambda own: model.mean(fit.design, own[None])[0])(features)

    return jax.vmap(gradient)(fit.models)
