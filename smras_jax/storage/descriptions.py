"""Configurations, goals and states as plain data."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from smras_jax.definition import functions, statistics, tails
from smras_jax.definition.config import SCHEDULES, Config, scheduled
from smras_jax.definition.goal import Goal
from smras_jax.definition.outputs import ONE_SCALAR, Shapes
from smras_jax.reference.experiments import Schedule
from smras_jax.search import State
from smras_jax.storage.stored_spaces import is_same, is_same_space
from smras_jax.support import limits

OUTCOME = (
    "points", "value", "interval", "final_observations", "final_failures", "observations",
    "failures", "iterations", "status", "gain", "is_widened", "outputs", "limits", "ignores_rng",
    "runners_up", "solver", "needed", "is_rounded",
)  # fmt: skip
STATISTICS: dict[str, Any] = {
    "Mean": statistics.Mean,
    "Quantile": tails.Quantile,
    "CVaR": tails.CVaR,
    "Ratio": functions.Ratio,
    "Function": functions.StoredFunction,
}
# What a file that does not say so was made for.
UNSTATED = {
    "objective": {"kind": "Mean", "arguments": {"output": None}},
    "subject_to": [],
    "outputs": ONE_SCALAR,
}
# A file knows a schedule by its first iterations, and a performance function at these scores.
SAMPLED_ITERATIONS, SAMPLED_SCORES = range(12), (-30.0, -1.0, 0.0, 1.0, 30.0)
# Characters. A message leaves out longer values.
LONGEST_SHOWN = 60


def describe_config(config: Config) -> dict[str, Any]:
    """Its fields. A function is recognised by a few of its values."""
    fields = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    for name in SCHEDULES:
        if callable(fields[name]):
            values = (_sampled(config, name, iteration) for iteration in SAMPLED_ITERATIONS)
            fields[name] = [float(np.float32(value)) for value in values]
    if config.performance is not None:
        scores = jax.numpy.array(SAMPLED_SCORES)
        fields["performance"] = np.float32(jax.vmap(config.performance)(scores)).tolist()
    return fields


def _sampled(config: Config, name: str, iteration: int) -> float:
    """Files hold M simply rounded up, without the allowance that `scheduled` makes for float32."""
    value = scheduled(config, name, iteration)
    if name != "replications" or value == limits.REPLICATIONS:
        return value
    return math.ceil(getattr(config, name)(iteration))


def as_begun(config: Config, saved: dict[str, Any] | None) -> Config:
    """A preset of the paper goes on under the reading with which its file was begun.

    Presets that named no `answer` rounded M up, and shared no random numbers.
    """
    is_preset = any(isinstance(getattr(config, name, None), Schedule) for name in SCHEDULES)
    if not is_preset or config.answer is None or saved is None or saved.get("answer"):
        return config
    replications = config.replications
    if isinstance(replications, Schedule):
        replications = dataclasses.replace(replications, rounds_down=False)
    common = config.common_random_numbers and saved["common_random_numbers"]
    return dataclasses.replace(
        config, replications=replications, common_random_numbers=common, answer=None
    )


def in_effect(saved: dict[str, Any]) -> dict[str, Any]:
    """The fields of a saved config. Format 2 may hold an `answer` that `refine` overruled."""
    return saved | {"answer": None} if saved.get("refine", True) else saved


def describe_goal(goal: Goal, shapes: Shapes | None) -> dict[str, Any]:
    """A `Function` is recognised by a few of its values, once the outputs are known."""

    def statistic(own: Any) -> dict[str, Any]:
        if dataclasses.is_dataclass(type(own)):
            return {"kind": type(own).__name__, "arguments": dataclasses.asdict(own)}
        reading = own.reading(shapes or goal.guessed_shapes())
        arguments = {"name": own.name, "shape": reading.shape, "probes": reading.probes()}
        return {"kind": "Function", "arguments": arguments}

    listed = [[statistic(own.statistic), own.relation, own.bound] for own in goal.subject_to]
    return {"maximize": goal.maximize, "objective": statistic(goal.objective), "subject_to": listed}


def rebuild_goal(description: dict[str, Any]) -> Goal:
    def statistic(own: dict[str, Any]) -> Any:
        return STATISTICS[own["kind"]](**own["arguments"])

    description = UNSTATED | description
    listed = [
        statistic(own) <= bound if relation == "<=" else statistic(own) >= bound
        for own, relation, bound in description["subject_to"]
    ]
    return Goal.of(statistic(description["objective"]), listed, description["maximize"])


def rebuild_shapes(description: list | None) -> Shapes | None:
    return tuple((name, tuple(shape)) for name, shape in description) if description else None


def require_same(
    path: Any, saved: dict[str, Any], current: dict[str, Any], may_differ: tuple[str, ...] = ()
) -> None:
    """Refuse the file of another run. A `Config` field that it does not know had its default."""
    defaults = {field.name: field.default for field in dataclasses.fields(Config)}
    saved = UNSTATED | saved
    for name, value in current.items():
        pairs = {name: (saved[name], value)}
        if name == "config":
            known = defaults | in_effect(saved[name])
            pairs = {f"config.{f}": (known[f], value[f]) for f in value if f not in may_differ}
        for label, (before, now) in pairs.items():
            if not (is_same_space if name == "space" else is_same)(before, now):
                both = f" ({before}, not {now})" if len(f"{before}{now}") < LONGEST_SHOWN else ""
                raise ValueError(
                    f"{path} was saved with a different {label}{both}. Pass the same one, or use "
                    "another path for a new run."
                )


def state_arrays(state: State) -> dict[str, np.ndarray]:
    fields = jax.device_get(state)._asdict()
    for name in ("theta", "smoothed"):
        leaves = jax.tree.leaves(fields.pop(name))
        fields |= {f"{name}.{index}": leaf for index, leaf in enumerate(leaves)}
    return fields


def rebuild_outcome(arrays: dict[str, np.ndarray]) -> tuple:
    """The fields of `OUTCOME`. Earlier releases had only those up to the status."""
    seeds = len(arrays["points"])
    fields = {"gain": np.full((seeds, 2), np.nan), "is_widened": np.zeros(seeds, bool)}
    fields |= {"outputs": np.zeros((seeds, 0, 5)), "limits": np.zeros((seeds, 0, 4))}
    fields |= {"runners_up": np.zeros((seeds, 0, arrays["points"].shape[1]))}
    fields |= {"needed": np.zeros(seeds), "is_rounded": np.zeros(seeds, bool)}
    fields |= {"ignores_rng": np.zeros(seeds, bool), "solver": np.full(seeds, "unknown")} | arrays
    return tuple(fields[name] for name in OUTCOME)


def rebuild_state(arrays: dict[str, np.ndarray], any_theta: Any) -> State:
    structure: Any = jax.tree.structure(any_theta)
    fields: dict[str, Any] = dict(arrays)
    for name in ("theta", "smoothed"):
        leaves = [fields.pop(f"{name}.{index}") for index in range(structure.num_leaves)]
        fields[name] = structure.unflatten(leaves)
    return State(**fields)
