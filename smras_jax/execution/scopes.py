"""JAX's settings inside the library, which a user's Python code never sees."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax

from smras_jax.simulation import sharding
from smras_jax.spaces import Space
from smras_jax.support import platforms, threads

P = ParamSpec("P")
R = TypeVar("R")

# NaN and the infinities are ordinary values here.
DEBUGGING = jax.debug_nans, jax.debug_infs


class Scope:
    """New arrays lie on the `devices`, and code is traced for them.

    The search is in float64 if it `is_wide`, whatever the user's precision.
    """

    def __init__(self, devices: Sequence[Any] | None = None, is_wide: bool = False) -> None:
        self._own: list[tuple[Any, Any]] = [(flag, False) for flag in DEBUGGING]
        self._own += [(jax.enable_x64, True)] * is_wide
        if devices is not None:
            self._own.append((jax.default_device, sharding.home_device(devices)))
            self._own.append((platforms.using, sharding.platform_of(devices)))
        self._outer: list[tuple[Any, Any]] = []

    @classmethod
    def for_python(cls, devices: Sequence[Any], space: Space, saved_precision: Any) -> "Scope":
        """A run that was begun in float32 goes on so."""
        return cls(devices, space._needs_float64 and saved_precision != "float32")

    @contextlib.contextmanager
    def inside(self) -> Iterator[None]:
        before = self._outer
        self._outer = before or [(flag, flag.value) for flag, _ in self._own]
        try:
            with threads.flags(self._own), jax.disable_jit(False), _without_mesh():
                yield
        finally:
            self._outer = before

    def outside(self, function: Any) -> Any:
        """`function`, to be called from inside. None stays None."""

        def as_the_user_has_it(*arguments: Any) -> Any:
            with threads.flags(self._outer):
                return function(*arguments)

        return None if function is None else as_the_user_has_it


def scoped(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function that makes no search."""

    @functools.wraps(function)
    def inside(*arguments: Any, **keywords: Any) -> Any:
        # The platform is only named, so a Python simulator keeps the user's default device.
        with Scope().inside(), platforms.using(platforms.of(platforms.default_devices())):
            return function(*arguments, **keywords)

    return inside


def _without_mesh() -> Any:
    """The library places its arrays by `devices=`, and a mesh would claim them."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)
