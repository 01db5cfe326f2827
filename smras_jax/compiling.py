"""Compiler options that suit the CPU. They apply to one function at a time, never globally."""

import os
from typing import Any

import jax

# XLA leaves half of an AVX-512 register unused unless told; narrower CPUs ignore this.
WIDE = {"xla_cpu_prefer_vector_width": 512}
# Later releases have dropped this generator, whose code is slower but is compiled in half the time.
PLAIN = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ <= (0, 10, 2) else {}
HASTY = PLAIN | {"xla_backend_optimization_level": 0}
# Operations in a round that take under a millisecond even in unoptimised code.
LITTLE_WORK = 2**17
SKIPPED_PASSES = (
    "cse_barrier_expander",  # drops our barriers before fusion, where they matter
    "cpu-parallel-task-assigner",  # splits small kernels over cores that are busy already
    "dot-library-rewriter",  # hands short sums to a library that is made for long ones
)


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def _shared(*also_skipped: str) -> dict[str, Any]:
    return {
        "xla_disable_hlo_passes": ",".join(SKIPPED_PASSES + also_skipped),
        # The search and the simulator compile at once, so each has half of the cores to fill.
        "xla_cpu_parallel_codegen_split_count": max(cores() // 2, 1),
    }


def for_simulation(platform: str, is_small: bool) -> dict[str, Any] | None:
    """Work that `is_small` takes longer to optimise than to run."""
    if platform != "cpu":
        return None
    # Without the analysis, each turn of a loop copies what it carries.
    thorough = WIDE | {"xla_cpu_copy_insertion_use_region_analysis": True}
    return _shared() | (HASTY if is_small else thorough)


def for_search(platform: str, is_small: bool) -> dict[str, Any] | None:
    """The search is a few hundred tiny kernels. A short sum needs only one of them."""
    if platform != "cpu":
        return None
    return _shared("tree_reduction_rewriter") | HASTY if is_small else _shared() | PLAIN | WIDE


def for_loop(platform: str, is_small: bool) -> dict[str, Any] | None:
    """The search and the simulator in one program."""
    if os.environ.get("OPTS"):
        return _shared(*os.environ.get("SKIP", "").split()) | eval(os.environ["OPTS"])
    return for_search(platform, is_small) if is_small else for_simulation(platform, is_small)
