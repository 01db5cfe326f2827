"""Problems of other libraries as a `Problem`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from smras_jax.definition.problem import Problem
from smras_jax.definition.statistics import Mean
from smras_jax.simulation.simopt_model import SimOptModel, generator
from smras_jax.spaces import Integer, Magnitude, Real, Simplex
from smras_jax.support import checks

__all__ = ["from_simopt"]

# Between positive bounds in this ratio, one spread cannot suit both ends.
MANY_FACTORS = 1000
# Random solutions, beyond one for each variable, that show a problem's ranges and equalities.
EXAMPLES = 200
# The first spread is this quantile of their distances from the start.
SPREAD_QUANTILE = 0.8


def from_simopt(problem: Any, *, integers: Sequence[int] | None = None) -> Problem:
    """A SimOpt problem, with its start, bounds, integers, direction and constraints.

    Positive variables with no upper bound, or with bounds three orders apart, are searched as a
    `Magnitude`, and shares of a total as a `Simplex`. For the others the first spread is how far
    SimOpt's random solutions lie from its initial one; but where they all share out one whole
    total, the search starts at their mean. `x` is a vector, or, if only some variables
    are whole, a dict with the keys "x0", "x1" and so on. SimOpt's budget is
    `problem.factors["budget"]`. With stochastic constraints the outputs are "objective" and the
    vector "constraints", whose means must be at most zero.

    Args:
        problem: an instance of `simopt.problem.Problem`. It is copied, never changed.
        integers: the indices of the whole variables. SimOpt does not list them for a mixed
            problem; unset, they are those that its model declares whole, or that are so in
            all its random solutions.
    """
    if isinstance(problem, type) or not hasattr(problem, "check_deterministic_constraints"):
        raise TypeError(f"problem is {problem!r}. Pass an instance of a SimOpt problem.")
    if problem.n_objectives != 1:
        raise ValueError(
            f"problem {problem.name} has several objectives, which smras_jax does not support. "
            "Keep one, limit the others with subject_to, and use Problem.from_python."
        )
    problem = copy.deepcopy(problem)  # even reading its bounds may change it
    start = np.array(problem.factors["initial_solution"], float)
    rng = generator(np.random.default_rng(0))
    solutions = [problem.get_random_solution(rng) for _ in range(EXAMPLES + len(start))]
    examples = np.array(solutions, float)
    is_whole = _which_are_whole(problem, examples, integers)
    lower, upper = np.array([problem.lower_bounds, problem.upper_bounds], float)
    has_total = is_whole.all() and len(start) > 1 and not np.ptp(examples.sum(axis=1))
    if has_total:  # from a corner, nearly every draw would have too little or too much
        start = np.floor(examples.mean(axis=0))
    distance = np.quantile(np.abs(examples - start), SPREAD_QUANTILE, axis=0)
    scale = np.maximum(np.where(distance > 0, distance, 1), is_whole)
    spans_factors = (upper == np.inf) | ((lower > 0) & (upper >= MANY_FACTORS * lower))
    is_magnitude = ~is_whole & (lower >= 0) & (lower < start) & spans_factors

    def variable(index: Any) -> Any:
        if np.all(is_magnitude[index]):
            return Magnitude(start[index], lower=lower[index], upper=upper[index])
        kind = Integer if np.all(is_whole[index]) else Real
        return kind(start[index], scale[index], lower=lower[index], upper=upper[index])

    is_mixed = is_whole.any() and not is_whole.all()
    space: Any = {f"x{i}": variable(i) for i in range(len(start))} if is_mixed else variable(...)
    free = np.linalg.matrix_rank(examples - examples[0], rtol=1e-9)
    if not is_whole.any() and free < np.sum(np.ptp(examples, axis=0) > 0):
        total = float(start.sum().round(12))
        if free < len(start) - 1 or lower.min() < 0 or not np.allclose(examples.sum(axis=1), total):
            raise ValueError(
                f"problem {problem.name} has an equality constraint that is no sum of shares. "
                "Eliminate one variable, and use Problem.from_python."
            )
        space = Simplex(len(start), total, lower=lower, upper=upper, start=start)
    model = SimOptModel(problem, start, scale)
    goal: dict[str, Any] = {"maximize": problem.minmax[0] > 0}
    if problem.n_stochastic_constraints:
        goal |= {"objective": "objective", "subject_to": [Mean("constraints") <= 0]}
    return Problem.from_python(model.simulate, space, constraints=model.violation, **goal)


def _which_are_whole(problem: Any, examples: np.ndarray, integers: Any) -> np.ndarray:
    count = examples.shape[1]
    if integers is not None:
        listed = [
            checks.whole_number("integers", i, at_least=0, at_most=count - 1) for i in integers
        ]
        return np.isin(np.arange(count), listed)
    if problem.variable_type.name == "MIXED":
        return np.all(examples % 1 == 0, axis=0) | _declared_whole(problem, count)
    return np.full(count, problem.variable_type.name == "DISCRETE")


def _declared_whole(problem: Any, count: int) -> np.ndarray:
    """Each variable is traced to the factor of the model that it sets."""
    is_whole, fields = np.zeros(count, bool), problem.model.config_class.model_fields
    for name, places in problem.vector_to_factor_dict(tuple(range(count))).items():
        if name in fields and fields[name].annotation in (int, list[int], tuple[int, ...]):
            is_whole[np.array(places)] = True
    return is_whole
