"""The sample of candidates from which the surrogate chooses.

It holds the centre and the ends of descents; draws about those at many scales; draws about points
that might yet be better; and draws from theta_0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.spaces.arithmetic import matmul
from smras_jax.surrogate.coordinates import Frame, options_of

SIZE, RIVAL_DRAWS, WIDE_DRAWS = 128, 32, 24
INDEX = np.arange(SIZE, dtype=np.int32)
IS_WIDE = INDEX >= SIZE - WIDE_DRAWS
IS_LOCAL = INDEX < SIZE - WIDE_DRAWS - RIVAL_DRAWS
# The least and the largest scales, in reaches, and that of a wide draw, in first spreads.
LOCAL_SCALES, RIVAL_SCALES, WIDE_SCALE = (0.03, 1.5), (0.1, 0.7), 1.15
# Points on the way to the end of the descent, in case the end is forbidden or overshoots.
SHARES = np.array([0.25, 0.5, 0.75])
# Half of the draws also shift whole numbers, by about one step in all. One in five tries an option.
WHOLE_STEP, OPTION_CHANCE = 0.85, 0.2
# Three in four local draws follow the contours. The rest are round, in case those mislead.
FOLLOWS_CONTOURS = INDEX % 8 < 6
# Half of them are about the end of the descent, and half about the centre.
IS_ABOUT_END = INDEX % 4 < 2


class Known(NamedTuple):
    ends: Array  # of the descents from the centre and from a rival
    contours: Array  # at the first of them
    rivals: Array
    observed: Array  # a good point that has been simulated
    reach: Array


def draw(
    key: jax.Array, frame: Frame, known: Known, wide: tuple[Array, Array], is_first: jax.Array
) -> jax.Array:
    """The centre comes first. `wide` is the mode and the spread of the wide draws.

    The first pool of a run has only the centre and wide draws.
    """
    ends, contours, rivals, observed, reach = known
    ordered, centre, (mode, spread) = frame.ordered, frame.centre, wide
    normal_key, uniform_key = jax.random.split(key)
    normal, jumps = jax.random.normal(normal_key, (2, SIZE, len(ordered)))
    place, coin, option = jax.random.uniform(uniform_key, (3, SIZE, len(centre)))

    def scales(least: float, largest: float) -> jax.Array:
        return largest * (least / largest) ** place[:, :1]

    along = matmul(normal, contours.T)
    steps = jnp.where(
        IS_LOCAL[:, None],
        reach * scales(*LOCAL_SCALES) * jnp.where(FOLLOWS_CONTOURS[:, None], along, normal),
        jnp.maximum(reach, 1) * scales(*RIVAL_SCALES) * normal,
    )
    is_whole = ~frame.space.continuous[ordered]
    jumps = jnp.round(jumps * WHOLE_STEP / max(is_whole.sum().item(), 1) ** 0.5)
    steps += jnp.where(is_whole[None] & (INDEX % 2 == 1)[:, None], jumps / frame.units[None], 0)
    local = jnp.where(IS_ABOUT_END[:, None], ends[:1], centre[None])
    points = frame.moved(jnp.where(IS_LOCAL[:, None], local, rivals[INDEX % len(rivals)]), steps)

    is_wide = (IS_WIDE | is_first)[:, None]
    wide_steps = WIDE_SCALE * normal * (spread[ordered] / frame.units)[None]
    points = jnp.where(is_wide, frame.moved(jnp.tile(mode, (SIZE, 1)), wide_steps), points)
    options = options_of(frame.space)[None]
    is_redrawn = (options > 0) & (is_wide | (coin < OPTION_CHANCE))
    points = jnp.where(is_redrawn, jnp.floor(option * jnp.asarray(options, float)), points)

    between = centre[None] + jnp.asarray(SHARES, float)[:, None] * (ends[0] - centre)[None]
    special = jnp.vstack([centre, ends, between, observed])
    is_special = (INDEX[: len(special)] == 0) | ~is_first
    special = jnp.where(is_special[:, None], special, points[: len(special)])
    points = frame.space.snap(jnp.vstack([special, points[len(special) :]]))
    return jnp.where(jnp.isfinite(points).all(axis=1, keepdims=True), points, centre[None])
