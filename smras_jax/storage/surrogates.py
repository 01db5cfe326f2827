"""The surrogates of a batch as named arrays, and back."""

from typing import Any

import numpy as np

from smras_jax.answer.incumbent import Role
from smras_jax.storage.archive import group, ungroup
from smras_jax.surrogate.findings import Findings
from smras_jax.surrogate.rows import Rows
from smras_jax.surrogate.solver import Surrogate

Arrays = dict[str, np.ndarray]
# The stage of a seed that SMRAS searches, and of one that a surrogate does.
SEARCH, ELSEWHERE = 0, 7


def is_among(arrays: Arrays) -> bool:
    return "incumbent/role" in arrays


def pack(surrogates: tuple[Surrogate, ...]) -> Arrays:
    """Each seed has its own shapes, so a field is stored flat, beside them."""
    each, arrays = [_fields(own) for own in surrogates], {}
    for name in each[0] if each else ():
        arrays[f"surrogate/{name}"] = np.concatenate([np.ravel(own[name]) for own in each])
        arrays[f"surrogate_shapes/{name}"] = np.array([np.shape(own[name]) for own in each], int)
    return arrays


def unpack(arrays: Arrays) -> tuple[Surrogate, ...]:
    columns = {}
    for name, shapes in ungroup("surrogate_shapes", arrays).items():
        parts = np.split(arrays[f"surrogate/{name}"], np.cumsum(shapes.prod(axis=1))[:-1])
        columns[name] = [part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=True)]
    return tuple(
        _rebuilt(dict(zip(columns, own, strict=True)))
        for own in zip(*columns.values(), strict=True)
    )


def _fields(own: Surrogate) -> dict[str, Any]:
    fields = own._asdict()
    for name in ("rows", "findings"):
        fields |= group(name, fields.pop(name)._asdict())
    return fields


def _rebuilt(fields: dict[str, Any]) -> Surrogate:
    parts: Any = [ungroup(name, fields) for name in ("rows", "findings")]
    rest = {name: part for name, part in fields.items() if "/" not in name}
    return Surrogate(rows=Rows(**parts[0]), findings=Findings(**parts[1]), **rest)


def migrated(arrays: Arrays) -> Arrays:
    """Format 2 held a surrogate inside each run, padded and in that run's units."""
    if "guide/is_active" not in arrays:
        return arrays
    is_active, stage = arrays["guide/is_active"], arrays["run/stage"]
    role = np.select([is_active, arrays["guide/has_ended"]], [Role.ALONE, Role.STANDING], Role.NONE)
    new = {
        "run/stage": np.where(is_active & (stage == SEARCH), ELSEWHERE, stage).astype(np.int32),
        "incumbent/role": role.astype(np.int32),
        "incumbent/iterations": arrays["rows/streams"].max(axis=1).clip(0),
        "incumbent/point": arrays["guide/centre"],
        "incumbent/variances": arrays["findings/variances"],
    }
    if "plan/replications" in arrays:
        new["plan/replications"] = np.where(is_active, 0, arrays["plan/replications"])
    return arrays | new | pack(tuple(_of_format_2(arrays, seed) for seed in range(len(stage))))


def _of_format_2(arrays: Arrays, seed: int) -> Surrogate:
    guide, seen, found, units = (
        {name: part[seed] for name, part in ungroup(folder, arrays).items()}
        for folder in ("guide", "rows", "findings", "units")
    )
    is_filled, unit = seen["replications"] > 0, units["unit"]
    values, gradients = seen["values"].T[is_filled].astype(float), found["gradients"].astype(float)
    values[:, 0], gradients[0] = unit * values[:, 0] - units["level"], unit * gradients[0]
    replications, streams = (seen[name][is_filled].astype(int) for name in Rows._fields[3::2])
    failures = replications * np.isnan(values).any(axis=1)
    points = seen["points"][is_filled].astype(float)
    first_spread = arrays["watch/first_spread"][seed]
    return Surrogate(
        Rows(points, values, values + np.nan, replications, failures, streams),
        centre=guide["centre"].astype(float),
        radius=float(guide["reach"]),
        queue=guide["queue"][: guide["queued"]].astype(float),
        is_current=arrays["run/stage"][seed] != ELSEWHERE,
        findings=Findings(
            guide["centre"].astype(float),
            found["skill"],
            found["walls"],
            found["spread"] / np.where(first_spread > 0, first_spread, 1),
            found["losses"],
            unit * arrays["memory/unit"][seed, 0] * found["surprise"],
            unit * np.nan_to_num(arrays["events/lone"][seed]),
            gradients=gradients,
            **{name: found[name] for name in ("margins", "variances", "noise", "binds")},
        ),
        rivals=guide["rivals"].astype(float),
        parameters=np.zeros((0, 0)),
        units=np.zeros(0),
        heights=np.zeros((0, 0)),
    )
