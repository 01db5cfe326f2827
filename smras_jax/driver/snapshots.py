"""A session as a header and arrays, and back."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from smras_jax.answer.evidence import Sample
from smras_jax.driver.progress import Gauges, Progress, Setup
from smras_jax.driver.session import Session
from smras_jax.results.status import Status
from smras_jax.simulation.request import Reply
from smras_jax.storage import descriptions
from smras_jax.storage.archive import group, ungroup

# These only say when to stop, so a resumed run may change them.
LIMITS = ("budget", "max_iterations", "max_seconds")


def identity(setup: Setup) -> dict[str, Any]:
    """What must be the same for a saved session to go on."""
    return {
        "space": descriptions.describe_space(setup.space),
        "key": setup.seeds.tolist() if setup.is_batch else setup.seeds[0].tolist(),
        "config": descriptions.describe_config(setup.config),
        "maximize": setup.maximize,
        "use of constraints": setup.is_constrained,
        "kind of simulator": "Python" if setup.on_host else "JAX",
        "precision": jax.numpy.result_type(float).name,
    }


def require_same(
    path: Path, saved: dict[str, Any], current: dict[str, Any], may_differ: tuple[str, ...] = LIMITS
) -> None:
    for name, value in current.items():
        pairs = {name: (saved[name], value)}
        if name == "config":
            pairs = {
                f"config.{f}": (saved[name].get(f), value[f]) for f in value if f not in may_differ
            }
        for label, (before, now) in pairs.items():
            if not descriptions.is_same(before, now):
                both = f" ({before}, not {now})" if len(f"{before}{now}") < 60 else ""
                raise ValueError(
                    f"{path} was saved with a different {label}{both}. Pass the same one, or use "
                    "another path for a new run."
                )


def pack(session: Session, journal: list[Reply]) -> tuple[dict[str, Any], dict[str, Any]]:
    progress = session.progress
    arrays = (
        group("state", descriptions.state_arrays(progress.state))
        | group("last", progress.last)
        | group("gauges", progress.gauges._asdict())
        | group("rows", _stacked(progress.rows))
    )
    if progress.samples:
        fields = dict(zip(Sample._fields, zip(*progress.samples, strict=True), strict=True))
        ragged = {name: np.concatenate(fields.pop(name), axis=1) for name in ("points", "scores")}
        lengths = [sample.scores.shape[1] for sample in progress.samples]
        arrays |= group("samples", fields | ragged | {"lengths": lengths})
    for index, reply in enumerate(journal):
        parts = {name: part for name, part in reply._asdict().items() if part is not None}
        arrays |= group(f"journal/{index}", parts)
    halted = session.halted if journal else None
    return {"seconds": session.seconds, "halted": halted, "replies": len(journal)}, arrays


def unpack(
    setup: Setup, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[Session, list[Reply]]:
    """The session at its last whole iteration, and the replies that came after it."""
    state = descriptions.rebuild_state(ungroup("state", arrays), setup.space)
    columns, kept = ungroup("rows", arrays), ungroup("samples", arrays)
    rows = tuple(
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )
    samples: tuple[Sample, ...] = ()
    if kept:
        cuts = np.cumsum(kept["lengths"])[:-1]
        ragged = {name: np.split(kept[name], cuts, axis=1) for name in ("points", "scores")}
        samples = tuple(map(Sample, *((kept | ragged)[name] for name in Sample._fields)))
    gauges = Gauges(**ungroup("gauges", arrays))
    progress = Progress(jax.device_put(state), ungroup("last", arrays), gauges, rows, samples)
    session = Session(setup, progress, header["seconds"])
    session.halted = header["halted"] and Status(header["halted"])
    parts = (ungroup(f"journal/{index}", arrays) for index in range(header["replies"]))
    return session, [Reply(*map(reply.get, Reply._fields)) for reply in parts]


def _stacked(rows: tuple[dict[str, np.ndarray], ...]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
