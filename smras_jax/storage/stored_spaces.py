"""Spaces as plain data."""

import json
import re
from typing import Any

import numpy as np

from smras_jax import spaces
from smras_jax.spaces import layouts
from smras_jax.spaces.axes import Axis, Logarithmic
from smras_jax.spaces.mixed import Mixed, as_space
from smras_jax.spaces.normal import INTEGER_LIMIT
from smras_jax.storage import fingerprints

ATTRIBUTES: dict[type, tuple[str, ...]] = {
    spaces.Real: ("start", "scale", "lower", "upper"),
    spaces.Integer: ("start", "scale", "lower", "upper"),
    spaces.Poisson: ("start", "lower"),
    spaces.Geometric: ("start", "lower"),
    spaces.Binomial: ("start", "lower", "upper"),
}
CONTAINERS = {"dict": dict, "list": list, "tuple": tuple}


def describe_space(space: Any) -> dict[str, Any]:
    """The constructor's name and arguments; or, if JSON cannot hold them, a way to recognise it."""
    kind = type(space)
    found: dict[str, Any] = {"kind": kind.__name__}
    if kind is Mixed:
        variables = dict(zip(space.names, space.variables, strict=True))
        found["arguments"] = {str(name): describe_space(variables[name]) for name in space.keys}
        return found | ({} if space.container is dict else {"container": space.container.__name__})
    if kind in (*ATTRIBUTES, spaces.Magnitude, spaces.Simplex):
        layout = space._layout.described()
        return found | {"arguments": _arguments(space)} | ({"layout": layout} if layout else {})
    if kind is spaces.Allocation:
        return found | {"arguments": {"total": space.total, "slots": space.dimension}}
    if kind is spaces.Permutation:
        return found | {"arguments": {"n": space.dimension}}
    if kind is not spaces.Choice:
        return found | {"recognise": [space.dimension, fingerprints.of_numbers(space)]}
    if all(type(option) in (str, int, float, bool, type(None)) for option in space.options):
        return found | {"arguments": {"options": list(space.options)}}
    return found | {"recognise": [re.sub(r" at 0x\w+", "", repr(own)) for own in space.options]}


def rebuild_space(description: dict[str, Any], given: Any, path: Any) -> spaces.Space:
    """The space of a file: built from its description, or the `given` one once it is checked."""
    if given is not None:
        space = as_space(given)
        if not is_same_space(description, describe_space(space)):
            raise ValueError(f"{path} was saved with a different space. Pass that one.")
        return space
    layout, container = description.get("layout", {}), description.get("container", "dict")
    if "recognise" in description or "recognise" in layout or container not in CONTAINERS:
        raise ValueError(
            f"{path} has a {description['kind']} made of your own code or objects, which a file "
            "without pickle cannot hold. Pass the same space as space=."
        )
    arguments = description["arguments"]
    if description["kind"] == "Mixed":
        parts = [rebuild_space(part, None, path) for part in arguments.values()]
        named = dict(zip(arguments, parts, strict=True))
        return as_space(named if container == "dict" else CONTAINERS[container](parts))
    space = getattr(spaces, description["kind"])(**arguments)
    if layout:
        vars(space)["_layout"] = layouts.rebuilt(layout)
    return space


def is_same_space(saved: dict[str, Any], now: dict[str, Any]) -> bool:
    return is_same(saved, now) or is_same(saved, _as_in_version_1(now))


def is_same(first: Any, second: Any) -> bool:
    return json.dumps(first) == json.dumps(second)


def _arguments(space: Any) -> dict[str, Any]:
    """Flat. Where the coordinates are not the values, they are those that were given."""
    axis, more = getattr(space, "_axis", Axis()), dict[str, Any]()
    if type(space) in ATTRIBUTES and type(axis) is Axis:
        arrays = {name: getattr(space, name) for name in ATTRIBUTES[type(space)]}
    else:
        arrays = space._given.value
    if isinstance(axis, Logarithmic):
        more = {"log": True}
    elif isinstance(space, spaces.Simplex):
        more = {"n": space.dimension + 1, "total": space.total}
    is_scalar = not space._layout.shape
    return {name: (own[0] if is_scalar else own).tolist() for name, own in arrays.items()} | more


def _as_in_version_1(description: dict[str, Any]) -> dict[str, Any]:
    """That dropped the labels of a Series, and cut whole numbers off at 32 bits."""
    kind, arguments = description["kind"], dict(description.get("arguments", {}))
    if kind == "Mixed":
        arguments = {name: _as_in_version_1(part) for name, part in arguments.items()}
    elif kind == "Integer":
        for name in arguments.keys() & {"lower", "upper"}:
            arguments[name] = np.clip(arguments[name], -INTEGER_LIMIT, INTEGER_LIMIT).tolist()
    older = description | {"arguments": arguments}
    if len(description.get("layout", {}).get("shape", ())) == 1:
        del older["layout"]
    return older
