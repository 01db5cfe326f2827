"""Saving a run as it goes, and resuming it."""

import contextlib
import functools
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smras_jax.definition.outputs import ONE_SCALAR
from smras_jax.definition.problem import Problem
from smras_jax.execution import footprint, resuming, snapshots
from smras_jax.execution.preparing import Setup
from smras_jax.execution.session import Session
from smras_jax.execution.witnesses import Witness
from smras_jax.selection.stops import Stop
from smras_jax.simulation import sharding
from smras_jax.storage import (
    archive,
    descriptions,
    fingerprints,
    locks,
    stored_spaces,
    version_1,
    version_2,
)
from smras_jax.storage.journal import Journal

# The most of a run's time that goes into saving.
SAVING_SHARE = 0.05
# These only say when to stop, so a resumed run may change them.
LIMITS = ("budget", "max_iterations", "max_seconds")
# The workers at hand may change too.
MAY_DIFFER = *LIMITS, "concurrency"
# The key of a digest of all of `args`. Older files have only that of their numbers.
ARGS_IN_FULL = "args in full"


def identity(setup: Setup) -> dict[str, Any]:
    """What must be the same for a saved run to go on."""
    return {
        "space": stored_spaces.describe_space(setup.space),
        "key": setup.seeds.tolist() if setup.is_batch else setup.seeds[0].tolist(),
        "config": descriptions.describe_config(setup.config),
        **descriptions.describe_goal(setup.goal, setup.shapes),
        "outputs": setup.shapes,
        "use of constraints": setup.rules.is_constrained,
        "kind of simulator": "Python" if setup.on_host else "JAX",
        "precision": jax.numpy.result_type(float).name,
    }


def require_same(
    path: Any, saved: dict[str, Any], session: Session, more: dict, may_differ: tuple[str, ...] = ()
) -> None:
    """Of a file's identity and a new session's, which learns any outputs that the file knows."""
    setup, shapes = session.setup, descriptions.rebuild_shapes(saved.get("outputs", ONE_SCALAR))
    own = identity(setup._replace(shapes=shapes) if setup.on_host else setup) | more
    if setup.on_host:
        del own["outputs"]
    descriptions.require_same(path, saved, own, may_differ)
    if session.setup.on_host and shapes is not None:
        session.learn(shapes)


def as_version_1_run(session: Session) -> version_1.Run:
    setup, first = session.setup, session.context.first
    return version_1.Run(
        setup.config, setup.space, descriptions.state_arrays(first.state), first.mode, first.spread
    )


class Keeper:
    """Keeps the checkpoint of one run. With no path it does nothing.

    Only the host of the first device touches the disk. It tells the others what it found there.
    """

    def __init__(self, path: Any, devices: Sequence[Any]) -> None:
        self.path = None if path is None else archive.as_path("checkpoint", path)
        self._by_first_host = functools.partial(sharding.by_first_host, devices)
        self._writes = path is not None and devices[0].process_index == jax.process_index()
        self.journal = Journal(self.path) if self.path and self._writes else None
        self._args: dict[str, Any] = {}
        self._saving_seconds = 0.0
        self._opened = time.perf_counter()
        self._is_current = False  # whether the file already holds the finished run
        self._file: tuple[dict[str, Any], archive.Arrays] | None = None
        self._witness: Witness | None = None

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Keep other runs off the path, and read what it holds."""
        with contextlib.ExitStack() as stack:

            def read(path: Path) -> bytes | None:
                stack.enter_context(locks.exclusively(path))
                return path.read_bytes() if path.exists() else None

            if self.path is not None:
                content = self._by_first_host(functools.partial(read, self.path))
                if content is not None:
                    parsed = archive.parse(content, self.path, "checkpoint")
                    self._file = version_2.migrated(*parsed)
                    # One that holds no work is no reason to refuse a run whose mistake is mended.
                    has_calls = self.journal is not None and self.journal.path.exists()
                    if not has_calls and not np.any(self._file[1].get("progress/spent", 1)):
                        self._file = None
            yield

    @property
    def had_surrogate(self) -> bool | None:
        """None if there is no saved run. Before `open`."""
        return None if self._file is None else "progress/role" in self._file[1]

    def saved(self, name: str) -> Any:
        """That part of the saved run's identity, or None if there is no such run. Before `open`."""
        return None if self._file is None else self._file[0]["identity"][name]

    def open(self, session: Session, problem: Problem, witness: Witness) -> None:
        """Put the saved run into a new session, if there is one."""
        if self.path is None:
            return
        setup, config, self._witness = session.setup, session.setup.config, witness
        footprint.require_room(
            setup.rules, len(setup.seeds), setup.on_host, setup.has_surrogate, is_saved=True
        )
        swept = session.setup.scenarios
        args = problem.args if swept is None else (swept.args, swept.columns.get("level"))
        in_full, unread = fingerprints.of_everything(args)
        self._args = {"args": fingerprints.of_numbers(args), ARGS_IN_FULL: in_full}
        if self._file is None:
            # A path that cannot be written fails now.
            self._by_first_host(functools.partial(self._write, session))
            if self.journal is not None:
                self.journal.remove()  # it is of some other run
            return

        (header, arrays), self._file = self._file, None
        if ARGS_IN_FULL not in header["identity"]:
            header["identity"][ARGS_IN_FULL] = in_full
            unread = [] if fingerprints.has_only_numbers(args) else ["object that is no array"]
        require_same(self.path, header["identity"], session, self._args, MAY_DIFFER)
        if unread:
            warnings.warn(
                f"{self.path} cannot check that args are the same, since they hold a {unread[0]}. "
                "If that has changed, use another path.",
                stacklevel=2,
            )
        before = header["identity"]["config"]
        extra = config.budget - before["budget"]
        if extra < 0:
            raise ValueError(
                f"{self.path} was saved with a different budget, {before['budget']:,}, and a run "
                f"cannot shrink to {config.budget:,}. Pass at least that, or another path."
            )
        if "simulator" in header:
            self._require_simulator(witness.is_same(header["simulator"]))
        has_new_limits = any(before[name] != getattr(config, name) for name in LIMITS)
        if header["version"] == 1:
            header, arrays = version_1.checkpoint(
                self.path, header, arrays, as_version_1_run(session)
            )
        # A stop by the callback is a pause: resumed, the run goes on as if it had never closed.
        if has_new_limits or header["halt"] == Stop.STOPPED:
            header, arrays = resuming.reopened(header, arrays, extra)
        resuming.restore(session, header, arrays)
        self._is_current = session.outcome is not None
        if self.journal is not None:
            self.journal.read()

    def _require_simulator(self, is_same: bool | None) -> None:
        if is_same is None:
            warnings.warn(
                f"{self.path} cannot check that the simulator is the same. If it has changed, use "
                "another path.",
                stacklevel=2,
            )
        elif not is_same:
            raise ValueError(
                f"{self.path} was saved with a different simulator: simulate or constraints has "
                "changed. Pass the same ones, or use another path for a new run."
            )

    def save_if_cheap(self, session: Session) -> None:
        if self._saving_seconds <= SAVING_SHARE * (time.perf_counter() - self._opened):
            self.save(session)

    def save(self, session: Session, is_between_rounds: bool = True) -> None:
        """A failure to save is no reason to lose the run too, so it only warns."""
        try:
            self._write(session)
            if self.journal is not None and session.is_done and not session.errors:
                self.journal.remove()
            elif self.journal is not None and is_between_rounds and not session.has_open_rounds:
                self.journal.clear()
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.path} could not be written ({error}). The last good one "
                f"stays, and the run goes on. {archive.remedy_for(error)}",
                stacklevel=2,
            )

    def _write(self, session: Session) -> None:
        if self.path is None or not self._writes or self._is_current or not session.is_whole:
            return
        began = time.perf_counter()
        header, arrays = snapshots.pack(session)
        header["identity"] = identity(session.setup) | self._args
        header["simulator"] = self._witness and self._witness.described()
        try:
            archive.write(self.path, "checkpoint", header, arrays)
        finally:
            self._saving_seconds += time.perf_counter() - began
