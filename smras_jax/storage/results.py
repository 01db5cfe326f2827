"""A `Result` in a file."""

from typing import Any

from smras_jax.results.result import Outcome, Result
from smras_jax.storage import archive, descriptions


def save_result(result: Result, path: Any) -> None:
    header = {
        "space": descriptions.describe_space(result._space),
        "maximize": result._maximize,
        "budget": result._budget,
        "is_batch": result._is_batch,
    }
    arrays = (
        archive.group("outcome", result._outcome._asdict())
        | archive.group("history", result._columns)
        | archive.group("state", descriptions.state_arrays(result._state))
    )
    archive.write(archive.as_path("path", path), "result", header, arrays)


def load_result(path: Any, given_space: Any) -> Result:
    header, arrays = archive.read(archive.as_path("path", path), "result")
    space = descriptions.rebuild_space(header["space"], given_space, path)
    return Result(
        Outcome(**archive.ungroup("outcome", arrays)),
        archive.ungroup("history", arrays),
        descriptions.rebuild_state(archive.ungroup("state", arrays), space),
        space,
        header["maximize"],
        header["budget"],
        header["is_batch"],
    )
