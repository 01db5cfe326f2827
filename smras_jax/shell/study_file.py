"""Read a study file. Each mistake is named with its key, before the program is ever called."""

import contextlib
import difflib
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from smras_jax.definition.config import Config
from smras_jax.definition.goal import Goal
from smras_jax.shell import formulas
from smras_jax.shell.formulas import Linear
from smras_jax.shell.program import SEED, Command, placeholders
from smras_jax.spaces import Allocation, Choice, Integer, Permutation, Real, Simplex, Space
from smras_jax.support import checks

# The fields of `Config` that a file may set.
SETTINGS = "budget", "confidence", "max_seconds", "final_observations", "common_random_numbers"
KEYS = (
    "command", "variables", "minimize", "maximize", "subject_to", "constraints", "workers",
    "timeout", "on_error", "seed", *SETTINGS,
)  # fmt: skip
ORDERED = "start", "scale", "lower", "upper", "step", "log"
# Each type of variable, with the keys that it needs and those that it may have.
TYPES: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "real": (Real, (), ORDERED),
    "integer": (Integer, (), ORDERED),
    "choice": (Choice, ("options",), ()),
    "simplex": (Simplex, ("n",), ("total", "lower", "upper", "start")),
    "allocation": (Allocation, ("total", "slots"), ()),
    "permutation": (Permutation, ("n",), ()),
}
# The name of a program's one number, if the file gives it none.
UNNAMED = "value"
MOST_WORKERS = 1024


class StudyFile(NamedTuple):
    path: Path
    command: Command
    variables: dict[str, Space]
    goal: Goal
    constraints: list[Linear]
    config: Config
    workers: int
    counts_errors: bool
    seed: int


def read(path: Path) -> StudyFile:
    try:
        return _study(path, _table(path))
    except (TypeError, ValueError) as error:
        raise ValueError(f"In {path}: {error}") from None


def _table(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise ValueError("its encoding is not UTF-8. Save it again as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"it is not TOML: {error}. Text needs straight quotes, and a path with backslashes "
            "single ones."
        ) from None


def _study(path: Path, table: dict[str, Any]) -> StudyFile:
    _require_keys(table, ("command", "budget", "variables"), KEYS)
    with _about("variables"):
        if not isinstance(table["variables"], dict) or not table["variables"]:
            raise ValueError("it has none. Give each a line under [variables].")
    variables = {name: _variable(name, own) for name, own in table["variables"].items()}
    timeout = table.get("timeout")
    timeout = None if timeout is None else checks.number("timeout", timeout, above=0)
    with _about("command"):
        command = Command(_arguments(table["command"], variables), path.resolve().parent, timeout)
        command.require_program()

    workers = checks.whole_number(
        "workers", table.get("workers", 1), at_least=1, at_most=MOST_WORKERS
    )
    if (on_error := table.get("on_error", "stop")) not in ("stop", "count"):
        raise ValueError(f'on_error is {on_error!r}. Write "stop" or "count".')
    seed = checks.whole_number("seed", table.get("seed", 0), at_least=0, at_most=2**32 - 1)
    # A program that gets no seed cannot share its random numbers.
    settings: dict = {"common_random_numbers": command.takes_seed, "concurrency": workers}
    config = Config(**settings | {name: table[name] for name in SETTINGS if name in table})
    with _about("constraints"):
        numbers = [name for name, own in variables.items() if getattr(own, "shape", None) == ()]
        constraints = [formulas.constraint(own, numbers) for own in _texts(table, "constraints")]
    goal, counts_errors = _goal(table), on_error == "count"
    return StudyFile(
        path, command, variables, goal, constraints, config, workers, counts_errors, seed
    )


def _goal(table: dict[str, Any]) -> Goal:
    if "minimize" in table and "maximize" in table:
        raise ValueError("it has both minimize and maximize. Keep one.")
    key = "maximize" if "maximize" in table else "minimize"
    with _about(key):
        if not isinstance(text := table.get(key, UNNAMED), str):
            raise ValueError(f'it is {text!r}. Name an output, as in {key} = "cost".')
        objective = formulas.statistic(text)
    with _about("subject_to"):
        limits = list(map(formulas.limit, _texts(table, "subject_to")))
    return Goal.of(objective, limits, key == "maximize")


def _variable(name: str, entry: Any) -> Space:
    with _about(f"variables.{name}"):
        if name in KEYS and not isinstance(entry, dict):
            raise ValueError("it is no variable. Move it above the line [variables].")
        if name == SEED or not re.fullmatch(r"[^\W\d]\w*", name):
            raise ValueError("that name cannot serve. Use letters, digits and _, and not seed.")
        if not isinstance(entry, dict) or str(entry.get("type")) not in TYPES:
            raise ValueError(
                f'it needs a type, one of {", ".join(TYPES)}, as in {{ type = "real", lower = 0, '
                "upper = 30 }."
            )
        make, needed, others = TYPES[entry["type"]]
        _require_keys(entry, needed, ("type", *needed, *others))
        options = entry.get("options", [])
        if not isinstance(options, list) or not all(
            isinstance(o, str | int | float) for o in options
        ):
            raise ValueError(f"options is {options!r}. Write a list of texts or numbers.")
        return make(**{key: value for key, value in entry.items() if key != "type"})


def _arguments(command: Any, variables: Collection[str]) -> tuple[str, ...]:
    is_list = isinstance(command, list) and bool(command)
    if not is_list or not all(type(own) in (str, int, float) for own in command):
        raise ValueError(
            'it must list the program and each argument, as in ["Rscript", "model.R", "{x}"]. No '
            "shell splits it."
        )
    arguments = tuple(map(str, command))
    named = placeholders(arguments)
    for name in named - {SEED, *variables}:
        raise ValueError(
            f"it has {{{name}}}, which is no variable.{_hint(name, variables)} For the text "
            f"itself, write {{{{{name}}}}}."
        )
    for name in set(variables) - named:
        raise ValueError(f"it never passes the variable {name}. Add {{{name}}} to it.")
    return arguments


def _texts(table: dict[str, Any], key: str) -> list[str]:
    texts = table.get(key, [])
    texts = texts if isinstance(texts, list) else [texts]
    if not all(isinstance(own, str) for own in texts):
        raise ValueError(f"it is {table[key]!r}. Write a list of texts.")
    return texts


def _require_keys(table: dict[str, Any], needed: Collection[str], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            remedy = _hint(key, known) or f" The keys are {', '.join(known)}."
            raise ValueError(f"the key {key} is unknown.{remedy}")
    for key in needed:
        if key not in table:
            is_misplaced = key in str(table.get("variables", ""))
            remedy = "Move it above the line [variables]." if is_misplaced else "Add it."
            raise ValueError(f"the key {key} is missing. {remedy}")


def _hint(word: str, known: Collection[str]) -> str:
    return "".join(f" Did you mean {own}?" for own in difflib.get_close_matches(word, known, 1))


@contextlib.contextmanager
def _about(key: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: {error}") from None
