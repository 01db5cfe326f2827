"""JAX's settings inside the library, which a user's Python code never sees."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from smras_jax.spaces import Space

P = ParamSpec("P")
R = TypeVar("R")

# NaN and the infinities are ordinary values here.
DEBUGGING = jax.debug_nans, jax.debug_infs


class Scope:
    """The search is in float64 if it `is_wide`, whatever the user's precision."""

    def __init__(self, is_wide: bool = False) -> None:
        self._is_wide = is_wide
        self._outer: list[tuple[Any, bool]] = []

    @classmethod
    def for_python(cls, space: Space, saved_precision: Callable[[], str | None]) -> "Scope":
        """A run that was begun in float32 goes on so."""
        return cls(space._needs_float64 and saved_precision() != "float32")

    @contextlib.contextmanager
    def inside(self) -> Iterator[None]:
        before = self._outer
        self._outer = before or [(flag, flag.value) for flag in (*DEBUGGING, jax.enable_x64)]
        own = [(flag, False) for flag in DEBUGGING] + [(jax.enable_x64, True)] * self._is_wide
        try:
            with _flags(own), jax.disable_jit(False), _without_mesh():
                yield
        finally:
            self._outer = before

    def outside(self, function: Any) -> Any:
        """`function`, to be called from inside. None stays None."""

        def as_the_user_has_it(*arguments: Any) -> Any:
            with _flags(self._outer):
                return function(*arguments)

        return None if function is None else as_the_user_has_it


def scoped(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function that makes no search."""

    @functools.wraps(function)
    def inside(*arguments: Any, **keywords: Any) -> Any:
        with Scope().inside():
            return function(*arguments, **keywords)

    return inside


@contextlib.contextmanager
def _flags(settings: list[tuple[Any, bool]]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for flag, value in settings:
            if flag.value != value:
                stack.enter_context(flag(value))
        yield


def _without_mesh() -> Any:
    """The library places its arrays by `devices=`, and a mesh would claim them."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)
