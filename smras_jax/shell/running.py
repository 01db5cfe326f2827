"""Run a study, with its checkpoint and its log beside its file; or only check it."""

import datetime
import json
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from smras_jax.api.optimizer import Optimizer
from smras_jax.api.run import run
from smras_jax.definition.problem import Problem
from smras_jax.results.result import Result
from smras_jax.shell.program import ProgramError, ProgramHung
from smras_jax.shell.study_file import StudyFile

# Seeds are positive and fit 31 bits, which nearly every generator takes.
LARGEST_SEED = 2**31 - 2
NO_SEED = (
    "The command has no {seed}, and the program gave the same value each time. If it draws random "
    "numbers, x suits only one draw of them: seed it from {seed}."
)


class Simulator:
    """The program of a study, as `Problem.from_python` takes it. Every call goes into the log."""

    def __init__(self, study: StudyFile) -> None:
        self._study, self._lock, self._has_complained = study, threading.Lock(), False
        self._log = study.path.with_suffix(".calls.jsonl")

    def __call__(self, rng: np.random.Generator, x: dict[str, Any], command: Any) -> Any:
        """The `command` comes as `args`, so that a checkpoint knows it."""
        seed, began = int(rng.integers(1, LARGEST_SEED + 1)), time.perf_counter()
        entry: dict[str, Any] = {"x": x, "seed": seed}
        names = _names(self._study)
        try:
            entry["outputs"] = self._study.command(x, seed, names)
            # A call that failed need not print its other outputs in their usual shapes.
            has_failed = all(np.isnan(entry["outputs"][name]).all() for name in names)
            return np.nan if has_failed else entry["outputs"]
        except ProgramError as error:
            entry["error"] = str(error)
            if not (self._study.counts_errors or isinstance(error, ProgramHung)):
                raise
            self._complain(error)
            return np.nan
        finally:
            line = as_json(entry | {"seconds": round(time.perf_counter() - began, 3)})
            with self._lock, self._log.open("a", encoding="utf-8") as file:
                print(line, file=file)

    def _complain(self, error: ProgramError) -> None:
        if not self._has_complained:
            self._has_complained = True
            text = f"That counts as a failed observation. {self._log} will have any more like it."
            print(f"\n{error}\n{text}", file=sys.stderr)


def solve(study: StudyFile) -> Result:
    problem = Problem.from_python(
        Simulator(study), study.variables, args=study.command.arguments, **_keywords(study)
    )
    checkpoint = study.path.with_suffix(".checkpoint.npz")
    pool = ThreadPoolExecutor(study.workers)
    try:
        result = run(
            study.seed, problem, study.config, progress=True, checkpoint=checkpoint, executor=pool
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        study.command.stop()
    if not study.command.takes_seed and result.interval[0] == result.interval[1]:
        result._facts = result._facts._replace(notes=(*result._facts.notes, NO_SEED))
    return result


def report(result: Result) -> dict[str, Any]:
    fields = "x", "ok", "status", "value", "interval", "observations", "advice"
    return {name: getattr(result, name) for name in fields} | {
        "outputs": {name: own.value for name, own in result.outputs.items()},
        "output_intervals": {name: own.interval for name, own in result.outputs.items()},
    }


def check(study: StudyFile) -> dict[str, Any]:
    """Two calls, at the first point of the search and with the same seed."""
    trials = Optimizer(study.seed, study.variables, study.config, **_keywords(study)).ask(1)
    if not trials:
        raise ValueError(f"In {study.path}: constraints: they allow no point. Loosen them.")
    x, began = trials[0].x, time.perf_counter()
    first, second = (study.command(x, 1, _names(study)) for _ in range(2))
    seconds = (time.perf_counter() - began) / 2
    is_same = all(np.array_equal(first[n], second[n], equal_nan=True) for n in _names(study))
    return {
        "command": study.command.filled(x, 1),
        "outputs": first,
        "obeys_seed": is_same if study.command.takes_seed else None,
        "seconds_a_call": seconds,
        "seconds": seconds * study.config.budget / study.workers,
    }


def as_text(checked: dict[str, Any]) -> str:
    seeding = {
        True: "obeyed: two calls with the same seed gave the same outputs",
        False: "not obeyed: two calls with the same seed differed. Seed all the program's random "
        "numbers from it, or set common_random_numbers = false.",
        None: "not passed. Put {seed} into the command: designs are then compared on the same "
        "random numbers, which needs far fewer calls.",
    }
    total = datetime.timedelta(seconds=round(checked["seconds"]))
    lines = {
        "command": as_json(checked["command"]),
        "read": as_json(checked["outputs"]),
        "seed": seeding[checked["obeys_seed"]],
        "time": f"{checked['seconds_a_call']:.3g} s a call, so about {total} for the study",
    }
    return "\n".join(f"{name:8} {text}" for name, text in lines.items())


def as_json(value: Any) -> str:
    """With null for NaN and the infinities, which JSON lacks."""
    text = json.dumps(value, default=lambda array: array.tolist())
    return json.dumps(json.loads(text, parse_constant=lambda _: None), ensure_ascii=False)


def _names(study: StudyFile) -> set[str]:
    return {str(name) for own in study.goal.statistics for name in own.names}


def _keywords(study: StudyFile) -> dict[str, Any]:
    def constraints(x: dict[str, Any]) -> list[float]:
        return [own(x) for own in study.constraints]

    return study.goal._asdict() | {"constraints": constraints if study.constraints else None}
