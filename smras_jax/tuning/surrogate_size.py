"""Whether a run has a surrogate, and for how many rows."""

from smras_jax import limits
from smras_jax.config import Config
from smras_jax.goal import Terms
from smras_jax.spaces import Space
from smras_jax.statistics import Mean
from smras_jax.surrogate.coordinates import feature_count

# A surrogate guides up to so many observations, and a search by ranks goes on from its answer.
MOST_GUIDED = 2000
# From this budget on there is none. Ranks alone then do as well, and take far less time.
UNGUIDED_BUDGET = 5000
# Beside a Choice they need more, since they search each option's own reals in turn.
UNGUIDED_CHOICE_BUDGET = 10_000
# Where no coordinate is averaged, points are met again and can be raced, so ranks catch up sooner.
UNGUIDED_DISCRETE_BUDGET = 500
# A fit costs the cube of its rows. Each size serves a budget of up to this many times as much.
ROWS, BUDGET_A_ROW = (64, 128, 256), 1.25
# So few rows cannot fit more features, and each element of a limit costs a fit of its own.
MOST_FEATURES, MOST_MARGINS = 64, 16
# They set what a guided search chooses for itself.
RANK_FIELDS = (
    "sample_size", "sample_growth", "elite_fraction", "min_improvement", "base", "performance",
    "replications", "mixing", "smoothing", "density_power", "tolerance",
)  # fmt: skip


def rows(config: Config, space: Space, terms: Terms | None) -> int:
    """Zero if there is no surrogate."""
    obstacle = _obstacle(config, space, terms)
    if config.surrogate and obstacle:
        raise ValueError(f"surrogate is True, but {obstacle}. Leave surrogate unset.")
    is_small = config.budget < _unguided_budget(space)
    is_wanted = is_small if config.surrogate is None else config.surrogate
    if obstacle or not is_wanted:
        return 0
    needed = config.budget / BUDGET_A_ROW
    return next((size for size in ROWS if size >= needed), ROWS[-1])


def most_guided(config: Config) -> int:
    """The observations that the rows are to hold."""
    return limits.BUDGET if config.surrogate else MOST_GUIDED


def _unguided_budget(space: Space) -> int:
    if not space._averaged.any():
        return UNGUIDED_DISCRETE_BUDGET
    return UNGUIDED_CHOICE_BUDGET if space._other_options else UNGUIDED_BUDGET


def _obstacle(config: Config, space: Space, terms: Terms | None) -> str | None:
    """Why no surrogate can guide this search, if none can."""
    if fields := [name for name in RANK_FIELDS if getattr(config, name) is not None]:
        return f"{fields[0]} is set, which only a search by ranks obeys"
    if not config.refine:
        return "refine is False"
    if space._option_counts is None or all(space._option_counts):
        return "it needs a space of Real or Integer variables, and perhaps Choices"
    if feature_count(space) > MOST_FEATURES:
        return f"the space has over {MOST_FEATURES} coordinates and options"
    if terms is not None and (terms.tail < 1 or not isinstance(terms.objective.statistic, Mean)):
        return "single observations do not give a quantile, a CVaR, or a ratio to optimise"
    if terms is not None and len(terms.bounds) > MOST_MARGINS:
        return f"subject_to has over {MOST_MARGINS} elements"
    return None
