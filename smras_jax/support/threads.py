"""Host threads. One XLA call keeps only one CPU core busy, and so does one compilation."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from smras_jax.support import compiling, platforms

SCOPES: tuple[Any, ...] = (
    jax.enable_x64, jax.default_device, jax.threefry_partitionable, jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion, jax.default_matmul_precision, jax.debug_nans, jax.debug_infs,
    platforms.using,
)  # fmt: skip
# Threads beside one for each core. They may be compiling, or waiting for an accelerator.
SPARE_HELPERS = 16
# With fewer, threads would spend their time waiting for the interpreter, which NumPy holds.
SEEDS_IN_A_BLOCK = 512


@contextlib.contextmanager
def flags(settings: list[tuple[Any, Any]]) -> Iterator[None]:
    """Each of those `SCOPES` at its value."""
    with contextlib.ExitStack() as stack:
        for flag, value in settings:
            if flag.value != value:
                stack.enter_context(flag(value))
        yield


def submit(function: Callable[[], Any]) -> Future:
    """Call `function` on a helper thread, under this thread's JAX settings."""
    settings = [(scope, scope.value) for scope in SCOPES]

    def as_here() -> Any:
        with flags(settings):
            return function()

    return _helpers().submit(as_here)


def map_over(
    function: Callable[[Any], Any], items: Sequence[Any], workers: int, is_shielded: bool = False
) -> list:
    """`function` of each item, on this thread and `workers - 1` helpers.

    If it `is_shielded`, helpers make all the calls, and Ctrl-C waits for those that have begun.
    """
    results: list = [None] * len(items)
    waiting = list(reversed(range(len(items))))

    def work() -> None:
        try:
            while (index := _take(waiting)) is not None:
                results[index] = function(items[index])
        finally:
            waiting.clear()  # after an error or Ctrl-C, nobody starts another item

    helpers = []
    try:
        for _ in range(min(workers, len(items)) - (not is_shielded)):
            helpers.append(submit(work))
        if not is_shielded:
            work()
        for helper in helpers:
            if is_shielded or not helper.cancel():
                helper.result()
    finally:
        waiting.clear()
        wait(helpers if is_shielded else ())
    return results


def over_seeds(function: Callable[..., Any], *trees: Any) -> Any:
    """A `function` that treats each seed alone, of NumPy pytrees with a leading axis of them."""
    starts = range(0, len(jax.tree.leaves(trees)[0]), SEEDS_IN_A_BLOCK)

    def of_a_block(start: int) -> Any:
        return function(*jax.tree.map(lambda own: own[start : start + SEEDS_IN_A_BLOCK], trees))

    blocks = map_over(of_a_block, starts, compiling.cores())
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def _take(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor((os.cpu_count() or 1) + SPARE_HELPERS, thread_name_prefix="smras_jax")
