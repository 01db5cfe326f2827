"""Calls with a time limit. Workers import this, so it holds no JAX.

Python cannot stop a thread, and a pool breaks if one of its workers is killed. So each call runs in
a child process of whoever makes it, and a child that hangs is killed and replaced.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import weakref
from typing import IO, Any

import cloudpickle

from smras_jax.simulation import job, worker
from smras_jax.simulation.job import Crash, Job, Report
from smras_jax.simulation.worker import Calls

PROGRAM = "from smras_jax.simulation.timeouts import serve; serve()"


class TimedJob:
    """Called as a `Job` is. Threads may share it, and each gets a child of its own."""

    def __init__(self, plain: Job, timeout: float) -> None:
        try:
            self._pickled = cloudpickle.dumps(plain)
        except Exception as error:
            raise ValueError(
                "timeout cannot be enforced: it needs simulate and args in a process of their own, "
                f"and they cannot be pickled ({error!r}). Open files, locks and connections inside "
                "simulate, or leave timeout unset."
            ) from error
        self.batched, self._counts_errors = plain.batched, plain.counts_errors
        self._timeout = timeout
        self._idle: list[Child] = []

    def __getstate__(self) -> dict:
        return vars(self) | {"_idle": []}

    def __call__(self, calls: Calls) -> Report | Crash:
        is_single = len(calls.entropy) == 1
        if not (is_single or self.batched):
            return job.one_by_one(self, calls)
        try:
            child = self._idle.pop()
        except IndexError:
            child = Child(self._pickled)
        try:
            outcome = child.perform(calls, self._timeout)
        except queue.Empty:
            fate = f"took over {self._timeout:g} s"
        except ChildProcessError as error:
            fate = f"ended its process ({error})"
            if not self._counts_errors:
                return job.crash(0 if is_single else None, error)
        else:
            self._idle.append(child)
            return outcome
        if not is_single:
            return job.one_by_one(self, calls)
        complaint = f"{fate} at x = {worker.take(calls.xs, 0)!r}"
        return Report(worker.FAILED, self._timeout, False, False, complaint)


class Child:
    """A process that performs one job. It ends with this object, as do the programs it started."""

    def __init__(self, pickled: bytes) -> None:
        process = subprocess.Popen(
            [sys.executable, "-c", PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,
        )
        assert process.stdin is not None
        self._process, self._tasks = process, process.stdin
        self._end = weakref.finalize(self, _end, process)
        self._replies: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=_read, args=(process.stdout, self._replies), daemon=True).start()
        # Loading may be slow, and is no part of any call.
        if (refusal := self.perform(pickled, None)) is not None:
            raise ValueError(
                f"timeout cannot be enforced: a new process could not load simulate ({refusal}). "
                "Define it in a script, a notebook or a module that can be imported."
            )

    def perform(self, task: Any, timeout: float | None) -> Any:
        """Raises `queue.Empty` if the time runs out, and `ChildProcessError` if the child dies."""
        try:
            with contextlib.suppress(BrokenPipeError):
                _send(self._tasks, task)
            if (reply := self._replies.get(timeout=timeout)) is None:
                raise ChildProcessError(f"exit code {self._process.wait()}")
        except BaseException:
            self._end()
            raise
        return pickle.loads(reply)


def serve() -> None:
    """The child's program."""
    tasks, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The simulator, and any program that it starts, must not touch those two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue = queue.SimpleQueue()

    def follow_the_parent() -> None:
        _read(tasks, waiting)
        kill_with_children(os.getpid())

    threading.Thread(target=follow_the_parent, daemon=True).start()
    try:
        perform = pickle.loads(pickle.loads(waiting.get()))
    except Exception as error:
        return _send(replies, repr(error))
    _send(replies, None)
    while (task := waiting.get()) is not None:
        outcome = perform(pickle.loads(task))
        sys.stdout.flush()
        _send(replies, outcome)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(cloudpickle.dumps(message), pipe)
    pipe.flush()


def _read(pipe: IO[bytes], messages: queue.SimpleQueue) -> None:
    """Pass on each message, still pickled, and None at the end."""
    with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(pipe))
    messages.put(None)


def _end(process: subprocess.Popen) -> None:
    kill_with_children(process.pid)
    process.wait()
    if process.stdin is not None:
        with contextlib.suppress(OSError):
            process.stdin.close()


def kill_with_children(leader: int) -> None:
    """A process that leads a session of its own."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)
