"""How much memory a batch of searches takes, and the groups in which it fits."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from smras_jax.simulation import memory
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import MOST_BATCHES, Load
from smras_jax.solvers.evidence import monomials, samples
from smras_jax.solvers.smras.rounds import MOST_ROUNDS
from smras_jax.solvers.smras.rules import FEW_SEEDS, Rules
from smras_jax.solvers.surrogate.pacing import MOST_ROWS
from smras_jax.support import counts, platforms

# Roughly what a seed holds: numbers beside the coordinates of each point and of each entry of the
# history; and the points of its trail, races and restarts.
BESIDE_A_POINT, BESIDE_AN_ENTRY, KEPT_POINTS = 6, 32, 512
# How many arrays of each size are alive at once. A test holds these against XLA's own count.
STATE_COPIES, SAMPLE_COPIES, FIT_COPIES, HISTORY_COPIES = 2, 12, 8, 6
# A surrogate's rows are in float64, and have as many numbers again beside them.
SURROGATE_COPIES = 4
# Of a device's memory, for the models that choose the answers.
MODELS_SHARE = 1 / 8


def require_room(
    rules: Rules, seeds: int, on_host: bool, has_surrogate: bool, is_saved: bool = False
) -> None:
    """The host must hold all the seeds and their histories, and a copy while it saves them."""
    iterations = min(
        rules.planned, counts.to_numpy(rules.budget) / rules.least_size, int(rules.max_iterations)
    )
    each = memory.in_bytes(
        (1 + is_saved) * _state(rules) + HISTORY_COPIES * iterations * _entry(rules)
    )
    if on_host or has_surrogate:  # its seeds are one group
        each += _of_a_search(rules)
    each += memory.in_bytes(SURROGATE_COPIES * MOST_ROWS * _point(rules)) * has_surrogate
    usable = memory.USABLE_SHARE * platforms.current().host_memory
    if seeds * each > usable:
        raise ValueError(
            f"key holds {seeds:,} seeds, which need {memory.in_words(seeds * each)} of memory for "
            f"this space and budget, and this machine has {memory.in_words(usable)} for them. Run "
            f"at most {int(usable // each):,} seeds at a time."
        )


def group_size(rules: Rules, simulator: Simulator, load: Load, devices: Sequence[Any]) -> int:
    """For the seeds of the `load`.

    On a CPU it depends on them alone, memory allowing, so cores and hosts change no rounding.
    """
    platform, seeds = platforms.current(), load.seeds
    if platform.largest_group is None:
        size = math.ceil(seeds / len(devices))
    elif seeds <= FEW_SEEDS:
        size = seeds
    else:
        size = math.ceil(seeds / (2 * math.ceil(seeds / (2 * platform.largest_group))))
    at_once = min(simulator.cpu_threads, math.ceil(seeds / size))

    def needs(size: int) -> float:
        return at_once * of_a_group(rules, simulator.tiled_for(load._replace(seeds=size)), size)

    return memory.group_size(size, needs, (1 - MODELS_SHARE) * platform.memory)


def of_a_group(rules: Rules, simulator: Simulator, seeds: int) -> float:
    """In bytes, while it makes rounds."""
    return seeds * _of_a_search(rules) + memory.of_observing(simulator, seeds, rules.size)


def fit_together(rules: Rules, seeds: int) -> bool:
    """Whether so many searches can be one group, and leave half of the memory for observing."""
    return seeds * _of_a_search(rules) < platforms.current().memory / 2


def _of_a_search(rules: Rules) -> float:
    each = STATE_COPIES * _state(rules) + MOST_ROUNDS * _entry(rules)
    each += SAMPLE_COPIES * (rules.size * (rules.space.dimension + BESIDE_A_POINT) + _theta(rules))
    return memory.in_bytes(each)


def models_at_once(rules: Rules) -> int:
    """Seeds whose answers are chosen together. On a CPU that is one, which fits its cache."""
    platform, dimension = platforms.current(), rules.space.dimension
    if platform.loops_are_cheap:
        return 1
    terms = monomials.ends(dimension)[-1] if dimension <= samples.MODELLED else dimension
    each = memory.in_bytes(FIT_COPIES * rules.slots * rules.kept * (terms + BESIDE_A_POINT))
    return max(int(min(MODELS_SHARE * platform.memory / each, 2**31)), 1)


def _state(rules: Rules) -> int:
    """The numbers in a seed's `Run`."""
    numbers = (rules.slots * rules.kept + KEPT_POINTS) * _point(rules)
    return (
        numbers
        + 2 * _theta(rules)
        + 2 * MOST_BATCHES * (1 + (rules.terms.width if rules.terms else 0))
    )


def _point(rules: Rules) -> int:
    return rules.space.dimension + rules.criteria.limits + BESIDE_A_POINT // 2


def _entry(rules: Rules) -> int:
    return 2 * rules.space.dimension + BESIDE_AN_ENTRY + (rules.terms.width if rules.terms else 0)


def _theta(rules: Rules) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(rules.space.initial)))
