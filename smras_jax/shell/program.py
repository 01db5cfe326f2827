"""One call of a user's program: its arguments, its process, and the line that it prints last."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from smras_jax.simulation.timeouts import kill_with_children

SEED = "seed"
# A name in single braces. In double ones it stands for that text.
PLACEHOLDER = re.compile(r"\{(\{[^\W\d]\w*\})\}|\{([^\W\d]\w*)\}")
# Bytes that are read from the end of what it prints; and lines of its errors that are shown.
MOST_READ, MOST_SHOWN = 2**20, 12


class ProgramError(Exception):
    """It failed, or printed no result."""


class ProgramHung(ProgramError):
    pass


class Command:
    """Threads may share it. It runs in the `folder`, with no shell."""

    def __init__(self, arguments: tuple[str, ...], folder: Path, timeout: float | None) -> None:
        self.arguments, self._folder, self._timeout = arguments, folder, timeout
        self.takes_seed = SEED in placeholders(arguments)
        self._running: set[subprocess.Popen] = set()

    def require_program(self) -> None:
        name = self.arguments[0]
        is_path = bool(os.path.dirname(name))
        if not placeholders([name]) and not shutil.which(self._folder / name if is_path else name):
            raise ValueError(
                f"no program {name!r} can be run. Check its name and its permissions, list each "
                "argument apart, and write ./name for one beside this file."
            )

    def filled(self, x: Mapping[str, Any], seed: int) -> list[str]:
        values = {**x, SEED: seed}
        return [
            PLACEHOLDER.sub(lambda found: found[1] or _as_text(values[found[2]]), own)
            for own in self.arguments
        ]

    def __call__(self, x: Mapping[str, Any], seed: int, names: set[str]) -> dict[str, Any]:
        """Its outputs, which must have these `names`. One number will do for one name."""
        arguments = self.filled(x, seed)
        # Files, since a pipe would stay open for as long as any child of the program lives.
        with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile() as errors:
            try:
                self._run(arguments, printed, errors)
                return _outputs(_last_lines(printed), names)
            except ProgramError as error:
                ending = "".join(f"\n    {line}" for line in _last_lines(errors)[-MOST_SHOWN:])
                raise type(error)(
                    f"The program {error}\n  command: {shlex.join(arguments)}\n  standard error:"
                    f"{ending or ' empty'}"
                ) from None

    def stop(self) -> None:
        """Kill the calls in flight."""
        for process in list(self._running):
            kill_with_children(process.pid)

    def _run(self, arguments: list[str], printed: IO[bytes], errors: IO[bytes]) -> None:
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": errors}
        try:
            process = subprocess.Popen(
                arguments, cwd=self._folder, start_new_session=True, **streams
            )
        except (OSError, ValueError) as error:
            raise ProgramError(f"could not be started ({error}).") from None
        self._running.add(process)
        try:
            if status := process.wait(self._timeout):
                raise ProgramError(f"failed with the exit status {status}.")
        except subprocess.TimeoutExpired:
            raise ProgramHung(f"took over {self._timeout:g} s, and was killed.") from None
        finally:
            if process.returncode is None:
                kill_with_children(process.pid)
                process.wait()
            self._running.remove(process)


def placeholders(arguments: Iterable[str]) -> set[str]:
    return {name for own in arguments for _, name in PLACEHOLDER.findall(own) if name}


def _as_text(value: Any) -> str:
    """A vector is one argument too, with commas."""
    if isinstance(value, str):
        return value
    return ",".join(map(json.dumps, np.ravel(value).tolist()))


def _last_lines(file: IO[bytes]) -> list[str]:
    file.seek(max(file.seek(0, os.SEEK_END) - MOST_READ, 0))
    return [
        line for line in file.read().decode("utf-8-sig", "replace").splitlines() if line.strip()
    ]


def _outputs(lines: list[str], names: set[str]) -> dict[str, Any]:
    """Entries that are not numbers, such as a note, are passed over. null is a failure."""
    remedy = 'Print a JSON number or object last, such as {"cost": 12.5}.'
    if not lines:
        raise ProgramError(f"printed nothing. {remedy}")
    try:
        found = json.loads(lines[-1])
    except ValueError:
        found = lines[-1]
    if not isinstance(found, dict) and _is_number(found) and (len(names) == 1 or found is None):
        found = dict.fromkeys(names, found)
    if not isinstance(found, dict):
        remedy = f"Print an object with {sorted(names)}." if _is_number(found) else remedy
        raise ProgramError(f"printed {lines[-1][:200]!r} as its last line. {remedy}")
    outputs = {
        name: np.array(own, float).squeeze()  # R prints one number as a list
        for name, own in found.items()
        if _is_number(own) or (isinstance(own, list) and own and all(map(_is_number, own)))
    }
    for name in sorted(names - outputs.keys()):
        raise ProgramError(
            f"printed no number named {name!r}, but only {sorted(outputs)}. Print it, or name one "
            "of those in the study file."
        )
    return outputs


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, int | float)
