"""Compiler options that suit the CPU. They apply to one function at a time, never globally."""

import contextvars
import enum
import functools
import logging
import os
from collections.abc import Callable
from typing import Any

import jax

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
# Later releases have dropped this generator, whose code is slower but is compiled in half the time.
PLAIN = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ <= (0, 10, 2) else {}
# While it is set, a function that is traced leaves out the library's own optimisations.
IS_PLAIN = contextvars.ContextVar("is_plain", default=False)
LOG = logging.getLogger("smras_jax")


class Effort(enum.IntEnum):
    """How hard to optimise. Each level takes about twice as long to compile as the one before."""

    NONE = 0
    LIGHT = 1
    FULL = 2


def effort_for(operations: float) -> Effort:
    """For a simulator with so many operations in a round."""
    return Effort((operations > LITTLE_WORK) + (operations > MUCH_WORK))


class Compiled:
    """A jitted function with a cache of its own, so that dropping it frees the compiled code.

    The options are private to XLA, and only make it quicker. So if it fails, it is tried with those
    that this XLA knows, and then as plain JAX.
    """

    def __init__(self, function: Callable, platform: str, effort: Effort) -> None:
        self._function, self._options = function, options(platform, effort) or {}
        self._jitted = self._with(self._options)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._jitted(*arguments)
        except Exception as error:
            LOG.info("%s is tried again with fewer optimisations, after %r", self._function, error)
        known = {name: own for name, own in self._options.items() if _is_known(name, own)}
        if known != self._options:
            self._options, self._jitted = known, self._with(known)
            return self(*arguments)
        plain = jax.jit(
            functools.wraps(self._function)(functools.partial(_plainly, self._function))
        )
        found = plain(*arguments)
        self._jitted = plain
        return found

    def lower(self, *arguments: Any) -> Any:
        return self._jitted.lower(*arguments)

    def _with(self, own: dict[str, Any]) -> Any:
        return jax.jit(functools.partial(self._function), compiler_options=own or None)


def _plainly(function: Callable, *arguments: Any) -> Any:
    before = IS_PLAIN.set(True)
    try:
        return function(*arguments)
    finally:
        IS_PLAIN.reset(before)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except Exception:
        return False
    return True


def options(platform: str, effort: Effort) -> dict[str, Any] | None:
    if platform != "cpu":
        return None
    is_hasty = effort == Effort.NONE
    shared = {
        "xla_backend_optimization_level": int(effort),
        "xla_disable_hlo_passes": ",".join(SKIPPED_PASSES + LOOP_PASSES * is_hasty),
        "xla_cpu_parallel_codegen_split_count": 1 if is_hasty else cores(),
        "xla_cpu_multi_thread_eigen": False,  # the cores are shared out among the seeds
        # XLA leaves half of an AVX-512 register unused unless told; narrower CPUs ignore this.
        "xla_cpu_prefer_vector_width": 512,
    }
    if effort == Effort.FULL:
        # Without the analysis, each turn of a loop copies what it carries.
        return shared | {"xla_cpu_copy_insertion_use_region_analysis": True}
    return shared | PLAIN


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1
