"""What is to be optimised."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Self

from smras_jax import checks
from smras_jax.spaces.mixed import as_space


@dataclass(frozen=True, eq=False)
class Problem:
    """A simulator in JAX, and the space to search.

    Args:
        simulate: `simulate(key, x)` returns one observation H(x, psi), a scalar. With `args` it is
            `simulate(key, x, args)`.
        space: a space, or a dict of spaces; then `x` is a dict with the same keys.
        maximize: whether a larger expected value is better.
        args: a pytree of numbers. It is traced, so new values do not recompile.
        constraints: `constraints(x)` is deterministic, and returns numbers that are all <= 0
            where `x` is allowed.
    """

    simulate: Callable[..., Any]
    space: Any
    _: KW_ONLY
    maximize: bool = False
    args: Any = None
    constraints: Callable[[Any], Any] | None = None
    _backend: Literal["jax", "python", "python batch"] = field(default="jax", repr=False)

    def __post_init__(self) -> None:
        checks.function("simulate", self.simulate, "(key, x) -> one observation")
        if self.constraints is not None:
            checks.function("constraints", self.constraints, "x -> numbers, all <= 0 where allowed")
        object.__setattr__(self, "maximize", checks.flag("maximize", self.maximize))
        object.__setattr__(self, "space", as_space(self.space))

    @classmethod
    def from_python(
        cls,
        simulate: Callable[..., Any],
        space: Any,
        *,
        maximize: bool = False,
        args: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        batched: bool = False,
    ) -> Self:
        """A simulator in any Python code.

        `simulate(rng, x)` gets a `numpy.random.Generator` and NumPy values, and `args` may be any
        object. If `batched`, `simulate(rngs, xs)` gets a list of generators and as many points,
        stacked on a leading axis, and returns one observation for each.
        """
        return cls(
            simulate,
            space,
            maximize=maximize,
            args=args,
            constraints=constraints,
            _backend="python batch" if checks.flag("batched", batched) else "python",
        )

    @property
    def _extra_arguments(self) -> tuple:
        return () if self.args is None else (self.args,)
