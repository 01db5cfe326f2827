"""M_k, lambda_k and nu as tables, since a user's schedule may be any Python function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.definition.config import SCHEDULES, Config, scheduled
from smras_jax.search.settings import default_mixing
from smras_jax.support import limits

# Iterations in a table. The paper's runs need one or two.
WINDOW = 64


class Schedules(NamedTuple):
    """For the iterations from `first` up to `end`. None stands for a field that is unset."""

    first: Any
    end: Any
    replications: Any
    mixing: Any
    smoothing: Any


def tabulate(config: Config, first: int, length: int = WINDOW) -> Schedules:
    """A schedule that fails at a later iteration ends the table: the run may never get there."""
    varies = any(callable(getattr(config, name)) for name in SCHEDULES)
    rows = [[scheduled(config, name, first) for name in SCHEDULES]]
    while varies and len(rows) < length and (rows[-1][0] or 0) < config.budget:
        try:
            rows.append([scheduled(config, name, first + len(rows)) for name in SCHEDULES])
        except Exception:
            break
    end = first + len(rows) if varies else limits.ITERATIONS + 1
    columns = zip(*rows, *rows[-1:] * (max(length, WINDOW) - len(rows)), strict=True)
    kinds: tuple = np.int32, jnp.result_type(float), jnp.result_type(float)
    tables = (
        None if column[0] is None else np.array(column, kind)
        for column, kind in zip(columns, kinds, strict=True)
    )
    return Schedules(np.int32(first), np.int32(end), *tables)


def look_up(schedules: Schedules, iteration: jax.Array) -> tuple[Any, jax.Array, Any]:
    """M_k, lambda_k and nu."""
    index = jnp.maximum(iteration - schedules.first, 0)
    replications, mixing, smoothing = (
        None if table is None else jnp.asarray(table).at[index].get(mode="clip")
        for table in schedules[2:]
    )
    mixing = default_mixing(iteration.astype(float)) if mixing is None else mixing
    return replications, mixing, smoothing
