"""A session as named arrays. docs/checkpoints.md gives the format.

Arrays under `scratch` are no part of it. They are whatever today's rules remember, named by their
places in the code, and they let the same rules go on bit for bit. One that is missing, or has
another shape, leaves its rule in its first state. So when a field changes its meaning, rename it.
"""

from typing import Any

import jax

from smras_jax.execution import open_rounds
from smras_jax.execution.groups import Group
from smras_jax.execution.handover import Ends, Events
from smras_jax.execution.session import Session
from smras_jax.simulation.request import Request
from smras_jax.solvers.evidence import samples
from smras_jax.solvers.smras import rare_events
from smras_jax.solvers.smras.state import Run
from smras_jax.storage import descriptions
from smras_jax.storage.archive import SCRATCH, Arrays, group, ragged, ungroup
from smras_jax.support.arrays import either

# Of these folders, only some fields are part of the format. The others go to the scratch.
LASTING = {
    "closing": ("stage", "points", "size", "spent", "failed", "answer"),
    "surrogate": ("rows", "centre", "radius", "queue"),
    "run": (),
}


def pack(session: Session, request: Request | None = None) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays; with a `request`, in the middle of that round of SMRAS or
    of the closing.
    """
    groups = list(session.groups)
    arrays = session.joined([_of_a_group(own, request is not None) for own in groups])
    filled = max(arrays["progress/iteration"].max(), 1)
    arrays |= group(
        "evidence", {n: own[:, :filled] for n, own in ungroup("evidence", arrays).items()}
    )
    arrays |= group("history", session.history(groups)())
    if (first := groups[0].surrogates) is not None:
        arrays |= ragged([_named(surrogate=own) for own in first.each])
        arrays |= group("open", open_rounds.as_arrays(first.open))
        arrays["progress/role"] = first.roles
    arrays |= _named(outcome=session.outcome_of(groups), request=request)
    return {"seconds": session.seconds, "halt": int(session.halt)}, arrays


def _of_a_group(own: Group, is_open: bool) -> Arrays:
    state, progress = own.of_solver(lambda solver: (solver.state(), solver.progress))
    arrays, start = _named(closing=own.closing), own.surrogates and own.surrogates.start
    if own.smras is not None:
        asked = own.smras.asked if is_open else None
        runs = jax.device_get(own.smras.runs if asked is None else asked.runs)
        state, stop = either(own.is_idle, (state, progress.stop), (runs.search, runs.stop))
        progress, start, events = progress._replace(stop=stop), runs.start, runs.noise.events
        largest = rare_events.largest(events)
        arrays |= _named(
            evidence=samples.unpacked(runs.evidence, runs.search.iteration),
            ends=Ends(runs.restarts.done, runs.restarts.ends, runs.restarts.scores),
            events=Events(largest.size, events.seen.clip(largest.is_rare)),
            units=own.smras.units,
            run=of_the_rules(runs),
            plan=asked and asked.plan,
            proposal=asked and asked.proposal,
        )
    arrays |= _named(progress=progress, start=start)
    return jax.device_get(arrays | group("state", descriptions.state_arrays(state)))


def of_the_rules(runs: Run) -> Run:
    """Without the parts that have folders of their own."""
    stored: dict[str, Any] = dict.fromkeys(("stop", "search", "ledger", "start", "evidence"))
    return runs._replace(**stored)


def name_of(folder: str, path: tuple) -> str:
    """Of the leaf at that path."""
    is_scratch = folder in LASTING and path[0].name not in LASTING[folder]
    return "/".join([SCRATCH] * is_scratch + [folder, *(key.name for key in path)])


def _named(**folders: Any) -> Arrays:
    return {
        name_of(folder, path): part
        for folder, tree in folders.items()
        for path, part in jax.tree.flatten_with_path(tree)[0]
    }
