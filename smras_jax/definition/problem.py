"""What is to be optimised."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Self

from smras_jax.definition.goal import Goal
from smras_jax.definition.statistics import Limit, Statistic
from smras_jax.spaces.mixed import as_space
from smras_jax.support import checks


@dataclass(frozen=True, eq=False)
class Problem:
    """A simulator in JAX, and the space to search.

    Args:
        simulate: `simulate(key, x)` returns one observation H(x, psi): a scalar, or a dict of
            named scalars and vectors. With `args` it is `simulate(key, x, args)`.
        space: a space, or a dict, list or tuple of spaces; then `x` is the same container.
        maximize: whether a larger objective is better.
        args: a pytree. Its numbers are traced, so new values do not recompile.
        constraints: `constraints(x)` is deterministic, and returns numbers that are all <= 0
            where `x` is allowed.
        objective: the name of an output, which stands for its `Mean`; or a `Mean`, `Ratio`,
            `Quantile`, `CVaR` or `Function`. Unset, the mean of the simulator's one scalar.
        subject_to: limits on such statistics, as in `[Mean("late") <= 0.2]`.
    """

    simulate: Callable[..., Any]
    space: Any
    _: KW_ONLY
    maximize: bool = False
    args: Any = None
    constraints: Callable[[Any], Any] | None = None
    objective: str | Statistic | None = None
    subject_to: Sequence[Limit] = ()
    _backend: Literal["jax", "python", "python batch"] = field(default="jax", repr=False)
    _timeout: float | None = field(default=None, repr=False)
    _on_error: Literal["raise", "count"] = field(default="raise", repr=False)

    def __post_init__(self) -> None:
        checks.function("simulate", self.simulate, "(key, x) -> one observation")
        if self.constraints is not None:
            checks.function("constraints", self.constraints, "x -> numbers, all <= 0 where allowed")
        goal = self._goal
        object.__setattr__(self, "maximize", goal.maximize)
        object.__setattr__(self, "subject_to", goal.subject_to)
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
        objective: str | Statistic | None = None,
        subject_to: Sequence[Limit] = (),
        batched: bool = False,
        timeout: float | None = None,
        on_error: Literal["raise", "count"] = "raise",
    ) -> Self:
        """A simulator in any Python code.

        `simulate(rng, x)` gets a `numpy.random.Generator` and NumPy values, and `args` may be any
        object. If `batched`, `simulate(rngs, xs)` gets a list of generators and as many points,
        stacked on a leading axis, and returns one observation for each: a list, an array, or a
        dict of arrays with that axis.

        A call that takes over `timeout` seconds is killed, and counts as a failed observation. For
        that, calls run in a process of their own. With `on_error="count"` an exception counts so
        too. A batch that fails in either way is made again, one point at a time.
        """
        if on_error not in ("raise", "count"):
            raise ValueError(f"on_error is {on_error!r}. Pass 'raise' or 'count'.")
        return cls(
            simulate,
            space,
            maximize=maximize,
            args=args,
            constraints=constraints,
            objective=objective,
            subject_to=subject_to,
            _backend="python batch" if checks.flag("batched", batched) else "python",
            _timeout=None if timeout is None else checks.number("timeout", timeout, above=0),
            _on_error=on_error,
        )

    @property
    def _goal(self) -> Goal:
        return Goal.of(self.objective, self.subject_to, self.maximize)


def require_problem(value: Any, name: str = "problem") -> None:
    checks.instance(name, value, Problem, "Problem(simulate, space)")
