"""Which solver begins a run."""

from typing import Any

from smras_jax.definition.config import Config
from smras_jax.definition.functions import Ratio
from smras_jax.definition.goal import Goal
from smras_jax.solvers.surrogate.coordinates import feature_count
from smras_jax.solvers.surrogate.pacing import Pacing
from smras_jax.spaces import Space
from smras_jax.support import limits

# Each of these budgets is where SMRAS draws level with the surrogate, so the regret does not jump
# there. Beside a Choice it needs more, since it searches each option's own reals in turn.
LEVEL_BUDGET, LEVEL_CHOICE_BUDGET = 5000, 10_000
# If close points share their noise, it needs far less. But not in so few dimensions, which the
# surrogate's rows cover densely.
LEVEL_SHARED_BUDGET, COVERED_DIMENSIONS = 500, 2
# The surrogate makes up to so many observations, and SMRAS goes on from its answer.
SURROGATES_SHARE = 2000
# So few rows cannot fit more features, and each element of a limit costs a fit of its own.
MOST_FEATURES, MOST_MARGINS = 64, 16
# They set what a surrogate chooses for itself.
SMRAS_FIELDS = (
    "sample_size", "sample_growth", "elite_fraction", "min_improvement", "base", "performance",
    "replications", "mixing", "smoothing", "density_power", "tolerance",
)  # fmt: skip


def has_surrogate(config: Config, space: Space, goal: Goal) -> bool:
    obstacle = _own_setting(config) or _obstacle(config, space, goal)
    if config.surrogate and obstacle:
        raise ValueError(f"surrogate is True, but {obstacle}. Leave surrogate unset.")
    return not obstacle and _is_wanted(config, space)


def notes(config: Config, space: Space, goal: Goal) -> tuple[str, ...]:
    """Advice, if a field of the `config` has changed the solver."""
    setting = _own_setting(config)
    if not setting or not _is_wanted(config, space) or _obstacle(config, space, goal):
        return ()
    return (
        f"No surrogate ran, since {setting}. On this budget a surrogate usually finds a better x. "
        "Unset that field, or pass surrogate=False to choose SMRAS.",
    )


def pacing(setup: Any) -> Pacing:
    config, rules = setup.config, setup.rules
    sizes = config.concurrency or 1, int(rules.least_size)
    flags = rules.is_biased, rules.common, _probes(setup)
    share = limits.BUDGET if config.surrogate else SURROGATES_SHARE
    return Pacing(config.budget, share, *sizes, *flags)


def has_too_many_limits(setup: Any) -> bool:
    """A Python simulator shows how long its outputs are only once it has run."""
    terms = setup.rules.terms
    return terms is not None and len(terms.bounds) > MOST_MARGINS and not setup.config.surrogate


def _probes(setup: Any) -> bool:
    """Whether the surrogate first asks if close points share their noise, and if so gives way."""
    config = setup.config
    is_open = config.surrogate is None and not setup.space._other_options
    is_open &= setup.space.dimension > COVERED_DIMENSIONS
    # A surrogate plans while calls are out. SMRAS pays for each worker with fewer iterations.
    each = config.budget / (config.concurrency or 1)
    return is_open and each >= LEVEL_SHARED_BUDGET and setup.rules.follows_tilt


def _is_wanted(config: Config, space: Space) -> bool:
    level = LEVEL_CHOICE_BUDGET if space._other_options else LEVEL_BUDGET
    return config.budget < level if config.surrogate is None else config.surrogate


def _own_setting(config: Config) -> str | None:
    fields = [name for name in SMRAS_FIELDS if getattr(config, name) is not None]
    return f"{fields[0]} is set, which only SMRAS obeys" if fields else None


def _obstacle(config: Config, space: Space, goal: Goal) -> str | None:
    """Why no surrogate can serve, if none can."""
    if not config.refine:
        return "refine is False"
    if space._option_counts is None or all(space._option_counts):
        return "it needs a space of Real or Integer variables, and perhaps Choices"
    if feature_count(space) > MOST_FEATURES:
        return f"the space has over {MOST_FEATURES} coordinates and options"
    if isinstance(goal.objective, Ratio) or any(own.tail < 1 for own in goal.statistics):
        return "single observations do not give a quantile, a CVaR, or a ratio to optimise"
    return None
