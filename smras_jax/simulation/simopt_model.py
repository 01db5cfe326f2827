"""A SimOpt problem as a Python simulator. Workers import this, so it holds no JAX."""

import copy
import importlib
from typing import Any

import numpy as np


def generator(rng: np.random.Generator) -> Any:
    """SimOpt's generator at a random point of its cycle, which at 2^191 leaves no overlap."""
    from mrg32k3a.mrg32k3a import MRG32k3a

    return MRG32k3a(tuple(rng.integers(1, 2**31, 6).tolist()))  # type: ignore[arg-type]


class SimOptModel:
    def __init__(self, problem: Any, start: np.ndarray, scale: np.ndarray) -> None:
        self._problem, self._start, self._scale = copy.deepcopy(problem), start, scale
        # Simulating changes a problem, so each thread borrows a copy of its own.
        self._idle: list[Any] = []

    def __reduce__(self) -> tuple:
        return SimOptModel, (self._problem, self._start, self._scale)

    def simulate(self, rng: np.random.Generator, x: Any) -> float | dict[str, Any]:
        try:
            problem = self._idle.pop()
        except IndexError:
            problem = copy.deepcopy(self._problem)
        generators = [generator(rng) for _ in range(problem.model.n_rngs)]
        solution = _solution(_as_tuple(x), problem, generators)
        problem.simulate(solution, 1)
        self._idle.append(problem)
        objective = float(solution.objectives[0][0])
        if not problem.n_stochastic_constraints:
            return objective
        return {"objective": objective, "constraints": solution.stoch_constraints[0]}

    def violation(self, x: Any) -> float:
        """SimOpt says only yes or no. The distance from the start then shows the way back."""
        vector = _as_tuple(x)
        if self._problem.check_deterministic_constraints(vector):
            return 0.0
        return 1 + float(np.linalg.norm((vector - self._start) / self._scale))


def _solution(x: tuple, problem: Any, generators: list) -> Any:
    """SimOpt 1.3 changed its arguments. Only earlier releases install beside NumPy 2.4."""
    solution_class = importlib.import_module("simopt.problem").Solution
    if not hasattr(solution_class, "attach_rngs"):
        return solution_class(x, generators)
    solution = solution_class(x, problem)
    solution.attach_rngs(generators, copy=False)
    return solution


def _as_tuple(x: Any) -> tuple:
    return tuple(np.asarray(part).item() for part in (x.values() if isinstance(x, dict) else x))
