"""Check the inputs of a run against each other, before anything is allocated or simulated."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax import checks, platforms
from smras_jax.config import Config
from smras_jax.execution import footprint, programs, solvers
from smras_jax.goal import Goal, terms_of
from smras_jax.loop.state import Run
from smras_jax.outputs import Shapes
from smras_jax.problem import Problem
from smras_jax.randomness.streams import seed_words
from smras_jax.results.result import Result
from smras_jax.simulation.scenarios import Scenarios
from smras_jax.spaces import Space
from smras_jax.surrogate.pacing import LARGEST_SIZE
from smras_jax.tuning import schedules, shares
from smras_jax.tuning.rules import Rules


class Setup(NamedTuple):
    config: Config
    rules: Rules
    goal: Goal
    seeds: np.ndarray  # (seeds, 2)
    is_batch: bool
    on_host: bool  # whether the observations come from Python, in float64
    shapes: Shapes | None  # of the outputs; None until the simulator has shown them
    earlier: Any = None  # an `earlier.Earlier`
    scenarios: Scenarios | None = None  # of a sweep, whose seeds they are

    @property
    def space(self) -> Space:
        return self.rules.space

    @property
    def maximize(self) -> bool:
        return self.goal.maximize

    def with_shapes(self, shapes: Shapes) -> Self:
        terms, seeds = terms_of(self.goal, shapes, self.config.confidence), len(self.seeds)
        room = LARGEST_SIZE * self.rules.comes_second
        rules = Rules(self.config, self.space, self.rules.is_constrained, seeds, terms, room)
        footprint.require_room(rules, seeds, self.on_host)
        return self._replace(rules=rules, shapes=shapes)


def host_seeds(key: Any) -> tuple[np.ndarray, bool]:
    """Two words for each seed, and whether `key` is a batch."""
    words = seed_words(key)
    with jax.default_device(platforms.host_device()):
        require_concrete((words, jax.lax.iota(np.int32, 0)))  # under `jit`, any new array is traced
    return np.atleast_2d(np.asarray(words)), words.ndim == 2


def require_concrete(tree: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            "This function loops on the host, so it cannot be under jit, vmap or grad. Pass a "
            "batch of keys for many seeds, use sweep for many args, or use the pure steps in "
            "smras_jax.loop."
        )


def prepare(
    key: Any,
    space: Space,
    config: Config,
    goal: Goal,
    is_constrained: bool,
    on_host: bool,
    had_surrogate: bool | None,
) -> Setup:
    """A saved run goes on with the solver that began it. A new one's `had_surrogate` is None."""
    checks.instance("config", config, Config, "Config(budget=10_000)")
    seeds, is_batch = host_seeds(key)
    has_surrogate = solvers.has_surrogate(config, space, goal)
    room = LARGEST_SIZE * (has_surrogate if had_surrogate is None else had_surrogate)
    terms = terms_of(goal, None, config.confidence)
    rules = Rules(config, space, is_constrained, len(seeds), terms, room)
    shares.require_enough(config, rules.terms)
    footprint.require_room(rules, len(seeds), on_host)
    if config.performance is not None:
        _check_performance(config.performance)
    return Setup(config, rules, goal, seeds, is_batch, on_host, None)


def prepare_problem(
    key: Any, problem: Problem, config: Config, had_surrogate: bool | None = None
) -> Setup:
    require_concrete(problem.args)
    flags = problem._goal, problem.constraints is not None, problem._backend != "jax"
    return prepare(key, problem.space, config, *flags, had_surrogate)


def first_runs(setup: Setup, count: int) -> Run:
    """So many runs before iteration 0, if they can make one. They still lack their seeds."""
    table = schedules.tabulate(setup.config, 0, length=1)
    with np.errstate(over="ignore"):
        rules = jax.device_put(setup.rules)
    runs, facts = programs.begin(platforms.current())(np.zeros((count, 2), np.uint32), rules, table)
    is_finite, size, affordable, kept = jax.device_get(facts).tolist()
    if not is_finite:
        raise ValueError(
            "space has a start or scale beyond the range of float32. Use larger units, or turn on "
            "jax_enable_x64."
        )
    replications = 1 if table.replications is None else int(table.replications[0])
    if setup.rules.comes_second:
        size, affordable = 1, setup.config.budget - kept
    if affordable < replications:
        needed = (size + setup.rules.settings.threshold_rises) * replications
        raise ValueError(
            f"budget is {setup.config.budget:,}, too small for one iteration: that takes "
            f"{needed:,} observations, and {kept:,} are kept back for the answer. Raise budget, or "
            "lower sample_size, replications or final_observations."
        )
    return runs


def _check_performance(performance: Any) -> None:
    values = np.array([performance(jax.numpy.array(y)) for y in (-1.0, 0.0, 1.0)])
    if values.shape != (3,) or np.any(values < 0) or np.any(np.diff(values) < 0):
        raise ValueError(
            f"performance gives {values.tolist()} at -1, 0 and 1. Pass a positive, increasing "
            "function from one score to one number; a score is minus the objective when minimising."
        )


def earlier_theta(setup: Setup, start: Result) -> Any:
    """The last theta-hat of `start`, in NumPy, for each of the seeds."""
    checks.instance("start", start, Result, "the result of an earlier run")
    theta, count = start._state.smoothed, len(setup.seeds)
    shapes = jax.tree.map(lambda leaf: leaf.shape[1:], theta)
    expected = jax.tree.map(lambda leaf: leaf.shape, jax.eval_shape(setup.space.initial))
    if shapes != expected or start._space.labels != setup.space.labels:
        raise ValueError("start comes from a different space. Use one with the same variables.")
    earlier = len(start._outcome.points)
    if earlier not in (1, count):
        raise ValueError(
            f"start holds {earlier} seeds but key holds {count}. Match them, or pass start[0]."
        )
    dtype = jax.numpy.result_type(float)
    return jax.tree.map(
        lambda leaf: np.broadcast_to(leaf.astype(dtype), (count, *leaf.shape[1:])), theta
    )


def earlier_answer(setup: Setup, start: Result) -> dict[str, np.ndarray]:
    """The fields of a `Start` that is the answer of `start`, for each of the seeds."""
    shape = len(setup.seeds), setup.space.dimension
    points = np.broadcast_to(setup.space.snap(start._outcome.points), shape)
    return {
        "point": points.astype(jax.numpy.result_type(float)),
        "is_given": np.ones(shape[0], bool),
    }
