"""`smras-jax study.toml`."""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from smras_jax.shell import running, study_file
from smras_jax.shell.program import ProgramError
from smras_jax.support.errors import SimulationError

OK, NOT_OK, BAD_INPUT, STOPPED, INTERRUPTED = 0, 1, 2, 3, 130
RESUME = "The finished calls are kept. Run the study again to go on."


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="smras-jax", description="Optimise the program that a study file names."
    )
    parser.add_argument("study", type=Path, help="the file, in TOML")
    parser.add_argument(
        "--check", action="store_true", help="make two calls, and say what they show"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args(arguments)
    # A scheduler's request to end is taken as Ctrl-C, so that the calls in flight end too.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _perform(study_file.read(options.study), options.check, options.json)
    except KeyboardInterrupt:
        return _fail(f"Interrupted. {RESUME}", INTERRUPTED)
    except ProgramError as error:
        return _fail(str(error), STOPPED)
    except SimulationError as error:
        remedy = ' To go on past such calls, set on_error = "count".'
        remedy *= isinstance(error.__cause__, ProgramError)
        return _fail(f"{error.__cause__ or error}\n{RESUME}{remedy}", STOPPED)
    except (ValueError, OSError) as error:
        is_of_another = "was saved with a different" in str(error)
        return _fail(f"{error}{' To begin anew, delete that file.' * is_of_another}", BAD_INPUT)
    finally:
        signal.signal(signal.SIGTERM, before)


def _perform(study: study_file.StudyFile, only_checks: bool, as_json: bool) -> int:
    if only_checks:
        checked = running.check(study)
        print(running.as_json(checked) if as_json else running.as_text(checked))
        return OK
    result = running.solve(study)
    print(running.as_json(running.report(result)) if as_json else result)
    return OK if result.ok else NOT_OK


def _fail(text: str, status: int) -> int:
    print(text, file=sys.stderr)
    return status
