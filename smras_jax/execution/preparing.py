"""Check the inputs of a run against each other, before anything is allocated or simulated."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax.definition.config import Config
from smras_jax.definition.goal import Goal, terms_of
from smras_jax.definition.outputs import Shapes
from smras_jax.definition.problem import Problem
from smras_jax.execution import choice, footprint, programs
from smras_jax.randomness.streams import seed_words
from smras_jax.search import State
from smras_jax.selection import shares
from smras_jax.simulation.scenarios import Scenarios
from smras_jax.solvers.smras.rules import Rules
from smras_jax.spaces import Space
from smras_jax.support import checks, platforms


class Setup(NamedTuple):
    config: Config
    rules: Rules
    goal: Goal
    seeds: np.ndarray  # (seeds, 2)
    is_batch: bool
    on_host: bool  # whether the observations come from Python, in float64
    has_surrogate: bool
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
        rules = Rules(self.config, self.space, self.rules.is_constrained, seeds, terms)
        footprint.require_room(rules, seeds, self.on_host, self.has_surrogate)
        return self._replace(rules=rules, shapes=shapes)


class First(NamedTuple):
    """theta_0, in NumPy."""

    state: State  # with no seed
    mode: np.ndarray
    spread: np.ndarray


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
    has_surrogate = choice.has_surrogate(config, space, goal)
    has_surrogate = has_surrogate if had_surrogate is None else had_surrogate
    terms = terms_of(goal, None, config.confidence)
    rules = Rules(config, space, is_constrained, len(seeds), terms)
    shares.require_enough(config, rules.terms)
    footprint.require_room(rules, len(seeds), on_host, has_surrogate)
    if config.performance is not None:
        _check_performance(config.performance)
    return Setup(config, rules, goal, seeds, is_batch, on_host, has_surrogate, None)


def prepare_problem(
    key: Any, problem: Problem, config: Config, had_surrogate: bool | None = None
) -> Setup:
    require_concrete(problem.args)
    flags = problem._goal, problem.constraints is not None, problem._backend != "jax"
    return prepare(key, problem.space, config, *flags, had_surrogate)


def first_distribution(setup: Setup) -> First:
    with np.errstate(over="ignore"):
        first = First(
            *jax.device_get(programs.first(platforms.current())(setup.space, setup.rules.settings))
        )
    if not np.isfinite([first.mode, first.spread]).all():
        raise ValueError(
            "space has a start or scale beyond the range of float32. Use larger units, or turn on "
            "jax_enable_x64."
        )
    return first


def _check_performance(performance: Any) -> None:
    values = np.array([performance(jax.numpy.array(y)) for y in (-1.0, 0.0, 1.0)])
    if values.shape != (3,) or np.any(values < 0) or np.any(np.diff(values) < 0):
        raise ValueError(
            f"performance gives {values.tolist()} at -1, 0 and 1. Pass a positive, increasing "
            "function from one score to one number; a score is minus the objective when minimising."
        )
