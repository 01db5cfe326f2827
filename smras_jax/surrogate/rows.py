"""All that has been observed, a row for each point of each iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.spaces.arithmetic import matmul
from smras_jax.surrogate.coordinates import Frame
from smras_jax.surrogate.process import Design

# Rows count by this power of their nearness to a point, softened over this many reaches.
NEARNESS, SOFTENING = 6, 0.05


class Rows(NamedTuple):
    points: Array  # (rows, dimension)
    values: Array  # (outputs, rows): the loss and the margins; NaN if every observation failed
    replications: Array  # zero while a row is empty
    streams: Array  # rows of one stream had common random numbers, if the run has them

    @property
    def filled(self) -> jax.Array:
        return jnp.sum(self.replications > 0, dtype=np.int32)

    @property
    def has_value(self) -> jax.Array:
        return (self.replications > 0) & jnp.isfinite(self.values).all(axis=0)


def init(rows: int, dimension: int, outputs: int) -> Rows:
    zeros = jnp.zeros(rows, np.int32)
    return Rows(jnp.zeros((rows, dimension)), jnp.zeros((outputs, rows)), zeros, zeros)


def added(
    rows: Rows,
    points: jax.Array,
    values: jax.Array,
    is_new: jax.Array,
    replications: jax.Array,
    stream: jax.Array,
) -> Rows:
    """With as many of the new points as there is room for."""
    places = rows.filled + jnp.cumsum(is_new, dtype=np.int32) - 1
    places = jnp.where(is_new, places, len(rows.points))
    return Rows(
        rows.points.at[places].set(points, mode="drop"),
        rows.values.at[:, places].set(values, mode="drop"),
        rows.replications.at[places].set(replications, mode="drop"),
        rows.streams.at[places].set(stream, mode="drop"),
    )


def design(rows: Rows, frame: Frame, common: bool) -> Design:
    features = jnp.where(rows.has_value[:, None], frame.features(rows.points), 0)
    is_shared = rows.streams[:, None] == rows.streams[None] if common else None
    return Design(
        features, jnp.where(rows.has_value, rows.replications, 0).astype(float), is_shared
    )


def nearby(
    rows: Rows, frame: Frame, features: jax.Array, reach: jax.Array, table: jax.Array
) -> jax.Array:
    """Each line of the `table`, averaged over the rows about each of the `features`.

    By Shepard's inverse distances, which need no model and never leave the range of the data.
    """
    gaps = features[:, None] - frame.features(rows.points)[None]
    squared = jnp.mean(gaps**2, axis=2) + (SOFTENING * reach) ** 2
    squared = jnp.where((rows.replications > 0)[None], squared, jnp.inf)
    weights = (squared.min(axis=1, keepdims=True) / squared) ** (NEARNESS // 2)
    return jnp.where(rows.filled > 0, matmul(table, weights.T) / weights.sum(axis=1)[None], 0)
