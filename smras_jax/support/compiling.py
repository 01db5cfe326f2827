"""Compiler options. They apply to one function at a time, never globally."""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from smras_jax.support.platforms import Platform

# Operations in a round that take a millisecond or two even in unoptimised code.
LITTLE_WORK = 2**20
# Operations in a round, of all seeds, from which the best code soon repays its compilation.
MUCH_WORK = 2**26
# Programs of each kind that stay compiled. One takes up to a few thousand memory mappings, and
# Linux ends a process at 65,530.
KEPT_PROGRAMS = 16
SKIPPED_PASSES = (
    "cse_barrier_expander",  # drops our barriers before fusion, where they matter
    "cpu-parallel-task-assigner",  # splits small kernels over cores that are busy already
    "dot-library-rewriter",  # hands short sums to a library that is made for long ones
    "tree_reduction_rewriter",  # makes several kernels of one short sum
    "small-while-loop-hoisting",  # makes one kernel of a tiny loop, and fails on a barrier in it
)
# They save less than they take, if a loop is to run for only a moment.
LOOP_PASSES = (
    "simplify-while-loops", "while-loop-invariant-code-motion", "while-loop-constant-sinking",
)  # fmt: skip
# JAX after 0.10.2 lacks this generator, whose code is slower but is compiled in half the time.
PLAIN = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ <= (0, 10, 2) else {}
GPU_OPTIONS = {
    # The autotuner picks kernels by timing them, so a resumed run could get other bits.
    "xla_gpu_autotune_level": 0,
    # Untuned, Triton's tiles are far too large for the small products of a search.
    "xla_gpu_enable_triton_gemm": False,
    # Trying every neighbour of a sum in a Triton kernel takes half of the compilation.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
}


class Effort(enum.IntEnum):
    """How hard to optimise. Each level takes about twice as long to compile as the one before."""

    NONE = 0
    LIGHT = 1
    FULL = 2


def effort_for(operations: float, scatters: bool) -> Effort:
    """For a simulator with so many operations in a round.

    The `PLAIN` generator makes a loop of each scatter, which then takes three times as long.
    """
    much = LITTLE_WORK if scatters and PLAIN else MUCH_WORK
    return Effort((operations > LITTLE_WORK) + (operations > much))


def jitted(function: Callable, platform: Platform, effort: Effort, donated: tuple = ()) -> Any:
    """With a cache of its own, so that dropping it frees the compiled code.

    The options are private to XLA, and a release may drop any of them.
    """
    wanted = options(platform, effort).items()
    known = {name: value for name, value in wanted if _is_known(name, value)}
    return jax.jit(functools.partial(function), compiler_options=known, donate_argnums=donated)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(platform: Platform, effort: Effort) -> dict[str, Any]:
    if platform.backend != "cpu":
        return GPU_OPTIONS if platform.backend == "gpu" else {}
    is_hasty = effort == Effort.NONE
    shared = {
        "xla_backend_optimization_level": int(effort),
        "xla_disable_hlo_passes": ",".join(SKIPPED_PASSES + LOOP_PASSES * is_hasty),
        "xla_cpu_parallel_codegen_split_count": 1 if is_hasty else cores(),
        "xla_cpu_multi_thread_eigen": False,  # the cores are shared out among the seeds
        # XLA leaves half of an AVX-512 register unused unless told; narrower CPUs ignore this.
        # With a GPU's larger kernels at that width, LLVM runs out of memory.
        "xla_cpu_prefer_vector_width": 256 if platform.fuses_well else 512,
    }
    if effort == Effort.FULL:
        # Without the analysis, each turn of a loop copies what it carries.
        return shared | {"xla_cpu_copy_insertion_use_region_analysis": True}
    return shared | PLAIN


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1
