"""What either solver reports of an iteration."""

from typing import NamedTuple

from smras_jax.support.pytrees import Array

# Correlations are kept for this many leading coordinates.
CORRELATED = 4
# The fields of an entry that are scores.
SCORES = "threshold", "best", "objective"


class Entry(NamedTuple):
    """The fields of `History`. Thresholds are scores, and `step` is an index.

    Inside JAX, `observations` and `failures` are counts of two words: see `counts`.
    """

    iteration: Array
    observations: Array
    failures: Array
    threshold: Array
    best: Array
    objective: Array
    elite_fraction: Array
    sample_size: Array
    replications: Array
    step: Array
    effective_size: Array
    reliability: Array
    restarts: Array
    mean: Array
    spread: Array
    correlation: Array
    outputs: Array | None = None  # the mean of each column over the sample
    margins: Array | None = None  # and of each element of the limits
