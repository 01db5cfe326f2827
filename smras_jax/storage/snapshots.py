"""A batch of runs as named arrays, and back. The names here are the format: never change one.

A run is read into a blank one. So a rule that is added later starts from its first state, and the
arrays of a rule that is gone are passed over.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax import search
from smras_jax.answer import evidence
from smras_jax.answer.evidence import Evidence
from smras_jax.goal import Terms
from smras_jax.loop.planning import Plan, Round
from smras_jax.loop.state import Run
from smras_jax.simulation.request import Request
from smras_jax.storage import descriptions, surrogates
from smras_jax.storage.archive import group, ungroup

CANDIDATE = (
    "point is_listed is_favourite search refusals count score score_error compared margins "
    "factors variances covariances doubts noise freedom"
)
# For each folder of the file: the path to a part of a `Run`, and the fields of it that are stored.
# A part that a run does not have is left out.
RUN = {
    "run": ("", "stage stop mirroring"),
    "latest": (
        "latest",
        "iteration observations failures threshold best elite_fraction sample_size replications "
        "step effective_size reliability restarts mean spread correlation outputs",
    ),
    "ledger": ("ledger", "spent failed left"),
    "noise": ("noise", "log_replications last_repeat is_seen is_flaky most_points"),
    "watch": ("watch", "first_mode first_spread saw_order unchanged infeasible"),
    "restarts": (
        "restarts",
        "is_due done ends scores has_found is_careful was_careful doubts_ranks is_pinned pins "
        "effort until",
    ),
    "events": ("events", "widths gains losses size lone"),
    "scaling": ("scaling", "weight last_spread mean_spread mean_noise squares products"),
    "shared_noise": ("shared", "disorder tilt log_variance"),
    "start": ("start", "point is_given allowance gain"),
    "scans": ("scans", "done step"),
    "trail": ("trail", "length stretches"),
    "contest": (
        "contest",
        "points entrants means replications turn race_allowance must_duel incumbent "
        "duel_allowance margin unseen duel_purpose lead",
    ),
    "closing": ("closing", "is_allowed replications means failures worst"),
    "before_closing": ("closing before", "spent failed left"),
    "readings": ("closing readings", "outputs failures quantiles"),
    "multipliers": ("limited multipliers", "values between level binding score_noise"),
    "margin_noise": ("limited multipliers noise", "variance least rare quiet"),
    "regression": ("limited regression", "squares products age"),
    "slopes": ("limited regression ended", "gradients directions"),
    "screen": ("limited screen", "size heats allowance tests attempts verdict"),
    "known": ("limited screen known", CANDIDATE),
    "moved": ("limited screen moved", CANDIDATE),
    "incumbent": ("incumbent", "role iterations point beats_start variances"),
}
# The fields whose name in a file is not their name in the code.
RENAMED = {"doubts": "factor_variances"}
EVIDENCE = ("iteration", "replications", "points", "scores", "tags")


class Units(NamedTuple):
    """For each seed, a score is `level + unit * number`. The estimate has its own."""

    level: np.ndarray
    unit: np.ndarray
    final_level: np.ndarray
    final_unit: np.ndarray
    final_outputs: np.ndarray | None = None  # the level of each column, in the estimate

    @classmethod
    def plain(cls, seeds: int, terms: Terms | None = None) -> Self:
        outputs = None if terms is None else np.zeros((seeds, terms.width))
        return cls(np.zeros(seeds), np.ones(seeds), np.zeros(seeds), np.ones(seeds), outputs)

    def widened(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.level + self.unit * numbers


class Snapshot(NamedTuple):
    """In NumPy, with a leading axis of seeds."""

    runs: Run
    columns: dict[str, np.ndarray]  # of the history
    units: Units
    seconds: float
    halt: int
    outcome: Any  # the fields of `descriptions.OUTCOME`, once every run is done
    surrogates: tuple = ()


def pack(snapshot: Snapshot) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = group("state", descriptions.state_arrays(snapshot.runs.search))
    for name, path in _paths().items():
        if (part := _get(snapshot.runs, path)) is not None:
            arrays[name] = part
    seen = evidence.unpacked(snapshot.runs.evidence, snapshot.runs.search.iteration)
    filled = max(seen.iteration.max(), 1)
    for name, part in zip(EVIDENCE, seen, strict=True):
        arrays[f"evidence/{name}"] = part[:, :filled]
    units = {name: part for name, part in snapshot.units._asdict().items() if part is not None}
    arrays |= group("history", snapshot.columns) | group("units", units)
    arrays |= surrogates.pack(snapshot.surrogates)
    if snapshot.outcome is not None:
        arrays |= group("outcome", dict(zip(descriptions.OUTCOME, snapshot.outcome, strict=True)))
    return {"seconds": snapshot.seconds, "halt": snapshot.halt}, arrays


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray], blank: Run) -> Snapshot:
    state = descriptions.rebuild_state(ungroup("state", arrays), blank.search.theta)
    runs = blank._replace(search=state)
    for name, path in _paths().items():
        if name in arrays and _get(blank, path) is not None:
            runs = _set(runs, path, arrays[name])
    seen = Evidence(*(arrays[f"evidence/{name}"] for name in EVIDENCE))
    runs = runs._replace(evidence=as_ring(seen, blank.evidence))
    stored = ungroup("outcome", arrays)
    outcome = descriptions.rebuild_outcome(stored) if stored else None
    units = Units(**ungroup("units", arrays))
    facts = header["seconds"], header["halt"], outcome, surrogates.unpack(arrays)
    return Snapshot(runs, ungroup("history", arrays), units, *facts)


def pack_round(asked: Round) -> dict[str, np.ndarray]:
    parts = {name: part for name, part in asked.plan._asdict().items() if part is not None}
    arrays = group("plan", parts) | group("proposal", asked.proposal._asdict())
    return jax.device_get(arrays | group("request", asked.request._asdict()))


def unpack_round(arrays: dict[str, Any]) -> Round | None:
    plan, proposal, request = (ungroup(name, arrays) for name in Round._fields)
    if not request:
        return None
    return Round(
        Plan(**({"smoothing": None} | plan)), search.Proposal(**proposal), Request(**request)
    )


def as_ring(seen: Evidence, blank: Any) -> np.ndarray:
    """A batch's samples in a ring like `blank`: the latest of them, and their best points."""
    (_, slots, _, kept), samples = blank.shape, evidence.packed(seen)
    if samples.shape[3] > kept:
        best = np.argsort(-seen.scores, axis=2, kind="stable")[:, :, None, :kept]
        samples = np.take_along_axis(samples, best, axis=3)
    oldest = np.maximum(seen.iteration.max(axis=1, keepdims=True) - slots, 0)
    seed, slot = np.nonzero(seen.iteration > oldest)
    ring = np.zeros_like(blank)
    ring[:, :, evidence.SCORES] = -np.inf
    place = (seen.iteration[seed, slot] - 1) % slots
    with np.errstate(over="ignore"):
        ring[seed, place, :, : samples.shape[3]] = samples[seed, slot]
    return ring


def _paths() -> dict[str, list[str]]:
    """The path through a `Run` for each stored name."""
    return {
        f"{folder}/{field}": [*part.split(), RENAMED.get(field, field)]
        for folder, (part, fields) in RUN.items()
        for field in fields.split()
    }


def _get(tree: Any, path: list[str]) -> Any:
    return _get(getattr(tree, path[0]), path[1:]) if path and tree is not None else tree


def _set(tree: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    return tree._replace(**{path[0]: _set(getattr(tree, path[0]), path[1:], value)})
