"""What a seed has spent. Each field is a count: see `counts`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smras_jax.support import counts
from smras_jax.support.pytrees import Array


class Ledger(NamedTuple):
    spent: Array
    failed: Array  # of those spent
    left: Array


def init(budget: jax.Array) -> Ledger:
    return Ledger(jnp.zeros_like(budget), jnp.zeros_like(budget), jnp.asarray(budget))


def charge(
    ledger: Ledger, points: jax.Array, replications: jax.Array, failures: jax.Array
) -> Ledger:
    """Pay for `replications` at so many `points`. `failures` has one number a cell."""
    cost = counts.product(points, replications)
    return Ledger(
        counts.add(ledger.spent, cost),
        counts.add(ledger.failed, counts.total(failures)),
        counts.subtract(ledger.left, cost),
    )
