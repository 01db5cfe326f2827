"""Spaces, configurations and states as plain data."""

import dataclasses
import hashlib
import json
import re
from typing import Any

import jax
import numpy as np

from smras_jax import spaces, statistics
from smras_jax.config import SCHEDULES, Config, scheduled
from smras_jax.goal import Goal
from smras_jax.outputs import ONE_SCALAR, Shapes
from smras_jax.search import State
from smras_jax.spaces.mixed import Mixed, as_space

ARGUMENTS: dict[type, tuple[str, ...]] = {
    spaces.Real: ("start", "scale", "lower", "upper"),
    spaces.Integer: ("start", "scale", "lower", "upper"),
    spaces.Poisson: ("start", "lower"),
    spaces.Geometric: ("start", "lower"),
    spaces.Binomial: ("start", "lower", "upper"),
}
OUTCOME = (
    "points", "value", "interval", "final_observations", "final_failures", "observations",
    "failures", "iterations", "status", "gain", "is_widened", "outputs", "limits", "ignores_rng",
    "runners_up",
)  # fmt: skip
# What a file that does not say so was made for.
UNSTATED = {
    "objective": {"kind": "Mean", "arguments": {"output": None}},
    "subject_to": [],
    "outputs": ONE_SCALAR,
}


def describe_space(space: Any) -> dict[str, Any]:
    """The constructor's name and arguments; or, if JSON cannot hold them, a way to recognise it."""
    kind = type(space)
    arguments: dict[str, Any]
    if kind is Mixed:
        variables = dict(zip(space.names, space.variables, strict=True))
        arguments = {name: describe_space(variables[name]) for name in space.keys}
    elif kind in ARGUMENTS:
        arguments = {n: getattr(space, n).reshape(space.shape).tolist() for n in ARGUMENTS[kind]}
    elif kind is spaces.Magnitude:
        arrays = {
            "start": space.first,
            "scale": space.scale,
            "lower": space.least,
            "upper": space.most,
        }
        arguments = {name: part.reshape(space.shape).tolist() for name, part in arrays.items()}
    elif kind is spaces.Allocation:
        arguments = {"total": space.total, "slots": space.dimension}
    elif kind is spaces.Permutation:
        arguments = {"n": space.dimension}
    elif kind is spaces.Choice:
        if any(type(option) not in (str, int, float, bool, type(None)) for option in space.options):
            names = [re.sub(r" at 0x\w+", "", repr(option)) for option in space.options]
            return {"kind": "Choice", "recognise": names}
        arguments = {"options": list(space.options)}
    else:
        return {"kind": kind.__name__, "recognise": [space.dimension, digest(space)]}
    return {"kind": kind.__name__, "arguments": arguments}


def rebuild_space(description: dict[str, Any], given: Any, path: Any) -> spaces.Space:
    """The space of a file: built from its description, or the `given` one once it is checked."""
    if given is not None:
        space = as_space(given)
        if not is_same(describe_space(space), description):
            raise ValueError(f"{path} was saved with a different space. Pass that one.")
        return space
    if "arguments" not in description:
        raise ValueError(
            f"{path} has a {description['kind']} made of your own code or objects, which a file "
            "without pickle cannot hold. Pass the same space as space=."
        )
    arguments = description["arguments"]
    if description["kind"] == "Mixed":
        return Mixed({name: rebuild_space(part, None, path) for name, part in arguments.items()})
    return getattr(spaces, description["kind"])(**arguments)


def describe_config(config: Config) -> dict[str, Any]:
    """Its fields. A function is recognised by a few of its values."""
    fields = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    for name in SCHEDULES:
        if callable(fields[name]):
            fields[name] = [float(np.float32(scheduled(config, name, k))) for k in range(12)]
    if config.performance is not None:
        scores = jax.numpy.array([-30.0, -1.0, 0.0, 1.0, 30.0])
        fields["performance"] = np.float32(jax.vmap(config.performance)(scores)).tolist()
    return fields


def describe_goal(goal: Goal) -> dict[str, Any]:
    def statistic(own: Any) -> dict[str, Any]:
        return {"kind": type(own).__name__, "arguments": dataclasses.asdict(own)}

    listed = [[statistic(own.statistic), own.relation, own.bound] for own in goal.subject_to]
    return {"maximize": goal.maximize, "objective": statistic(goal.objective), "subject_to": listed}


def rebuild_goal(description: dict[str, Any]) -> Goal:
    def statistic(own: dict[str, Any]) -> Any:
        return getattr(statistics, own["kind"])(**own["arguments"])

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
            known = defaults | saved[name]
            pairs = {f"config.{f}": (known[f], value[f]) for f in value if f not in may_differ}
        for label, (before, now) in pairs.items():
            if not is_same(before, now):
                both = f" ({before}, not {now})" if len(f"{before}{now}") < 60 else ""
                raise ValueError(
                    f"{path} was saved with a different {label}{both}. Pass the same one, or use "
                    "another path for a new run."
                )


def is_same(first: Any, second: Any) -> bool:
    return json.dumps(first) == json.dumps(second)


def digest(tree: Any) -> str:
    """Of the numbers in a pytree. Other leaves count by their type alone."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        is_plain = isinstance(leaf, int | float | str | np.generic | np.ndarray | jax.Array)
        array = np.asarray(leaf if is_plain else type(leaf).__name__)
        hashed.update(repr(array.shape).encode() if array.dtype.hasobject else array.tobytes())
    return hashed.hexdigest()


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
    fields |= {"ignores_rng": np.zeros(seeds, bool)} | arrays
    return tuple(fields[name] for name in OUTCOME)


def rebuild_state(arrays: dict[str, np.ndarray], any_theta: Any) -> State:
    structure: Any = jax.tree.structure(any_theta)
    fields: dict[str, Any] = dict(arrays)
    for name in ("theta", "smoothed"):
        leaves = [fields.pop(f"{name}.{index}") for index in range(structure.num_leaves)]
        fields[name] = structure.unflatten(leaves)
    return State(**fields)
