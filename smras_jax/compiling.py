"""Compiler options that suit the CPU. They apply to one function at a time, never globally."""

import os
from typing import Any

import jax

# XLA leaves half of an AVX-512 register unused unless told; narrower CPUs ignore this.
WIDE = {"xla_cpu_prefer_vector_width": 512}


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def _pieces() -> dict[str, Any]:
    """The search and the simulator compile at once, so each has half of the cores to fill."""
    return {"xla_cpu_parallel_codegen_split_count": max(cores() // 2, 1)}


def for_simulation(platform: str) -> dict[str, Any] | None:
    # The first pass would drop the barriers of `fast_keys` before fusion, where they matter. The
    # second would split each small kernel over cores that our own threads already keep busy. The
    # third would hand each short sum to a library that is made for long ones.
    passes = "cse_barrier_expander,cpu-parallel-task-assigner,dot-library-rewriter"
    return WIDE | _pieces() | {"xla_disable_hlo_passes": passes} if platform == "cpu" else None


def for_search(platform: str, is_small: bool) -> dict[str, Any] | None:
    """The search is a few hundred tiny kernels, which often take longer to compile than to run."""
    if platform != "cpu":
        return None
    options = _pieces() | ({"xla_backend_optimization_level": 0} if is_small else WIDE)
    if jax.__version_info__ <= (0, 10, 2):  # later releases have dropped this quicker generator
        options["xla_cpu_use_fusion_emitters"] = False
    return options
