"""Tables whose rows are normal curves over 0, 1, 2, ..., so that a value learns from those near it.

A row is all that is stored. Its centre and width are read back from three of its entries.
"""

import jax
import jax.numpy as jnp

from smras_jax.spaces.arithmetic import matmul, safe_log
from smras_jax.spaces.base import Feedback

# At this width about a fifth of the draws differ from the likeliest value.
LEAST_WIDTH = 0.4
# In widths: how far a centre may lie past the end of its row, and how far off a draw may count.
OVERHANG, FARTHEST = 2.0, 3.0
# Rows learn no correlations, and have no path that would widen them again. So they move and narrow
# more slowly than a normal.
STEP, WIDTH_RATE = 3 / 4, 1 / 4
# Widths move at half that rate with an effective size of so many for each row.
POINTS_FOR_A_WIDTH = 4


def adapted(table: jax.Array, feedback: Feedback, first_width: float) -> jax.Array:
    """Move each centre towards the elite. Each width follows the elite against the rejected."""
    centres, widths = _read(table, first_width)
    either = (feedback.weights + feedback.rejected) / 2
    middle = matmul(either, feedback.points)
    white = jnp.clip((feedback.points - middle[None]) / widths[None], -FARTHEST, FARTHEST)
    steps = STEP * matmul(feedback.weights, white) * widths
    contrast = matmul(feedback.weights - feedback.rejected, white**2)

    size = feedback.effective_size
    rate = WIDTH_RATE * size / (size + POINTS_FOR_A_WIDTH * (len(table) + 2))
    growth = rate * (contrast - (1 - feedback.narrowing) * contrast.mean())
    widths = jnp.clip(widths * jnp.exp(growth + feedback.stretch), LEAST_WIDTH, first_width)
    last = table.shape[1] - 1
    centres = _balanced(centres + steps, widths, last)

    # Far past its end a row would freeze. It narrows instead, to the same slope at that end.
    inside = jnp.clip(centres, 0, last)
    excess = jnp.maximum(jnp.abs(centres - inside) / (OVERHANG * widths), 1)
    widths = jnp.maximum(widths / excess, LEAST_WIDTH)
    overhang = OVERHANG * (widths - LEAST_WIDTH)
    return _table(jnp.clip(centres, -overhang, last + overhang), widths, last)


def _table(centres: jax.Array, widths: jax.Array, last: int) -> jax.Array:
    values = jnp.arange(last + 1, dtype=float)
    return jax.nn.softmax(-(((values[None] - centres[:, None]) / widths[:, None]) ** 2) / 2)


def _balanced(centres: jax.Array, widths: jax.Array, total: int) -> jax.Array:
    """Newton's step to rows whose means add up to the total.

    Moving each centre by its width squared changes no draw that is conditioned on the sum. But
    afterwards a centre says where its draws really lie.
    """
    table, values = _table(centres, widths, total), jnp.arange(total + 1, dtype=float)
    means = matmul(table, values)
    variance = jnp.sum(table * (values[None] - means[:, None]) ** 2)
    return centres - widths**2 * (means.sum() - total) / variance


def _read(table: jax.Array, first_width: float) -> tuple[jax.Array, jax.Array]:
    """The parabola through each row's logs about its peak. A flat row counts as the first bell."""
    last, peak = table.shape[1] - 1, jnp.argmax(table, axis=1)
    gap = jnp.clip(jnp.round(0.5 / table.max(axis=1)).astype(int), 1, last // 2)
    middle = jnp.clip(peak, gap, last - gap)
    rows, logs = jnp.arange(len(table)), safe_log(table)
    before, at, after = (logs[rows, place] for place in (middle - gap, middle, middle + gap))
    bend, step = 2 * at - before - after, gap.astype(float)
    centres = middle.astype(float) + step * (after - before) / (2 * bend)
    widths = jnp.clip(step / jnp.sqrt(bend), LEAST_WIDTH, first_width)
    return jnp.where(bend > 0, centres, first_width), jnp.where(bend > 0, widths, first_width)
