"""The container: a NumPy .npz of plain arrays, with a JSON header among them."""

import contextlib
import errno
import io
import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "smras_jax"
VERSION = 3
# Seconds between attempts to replace a file.
PAUSES = 0.02, 0.05, 0.15, 0.4, 1.0
# Arrays in this folder are no part of the format. They lie in one member, which is an .npz itself.
SCRATCH = "scratch"

Arrays = dict[str, np.ndarray]


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {path!r}, which is no path. Pass a file name.")
    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise FileNotFoundError(f"{name} is {path}. Pass a file name inside a folder that exists.")
    return path


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves the old one whole."""
    text = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind} | header)
    path, scratch, bundled = path.resolve(), ungroup(SCRATCH, arrays), io.BytesIO()
    arrays = {name: part for name, part in arrays.items() if not name.startswith(f"{SCRATCH}/")}
    if scratch:
        np.savez(bundled, allow_pickle=False, **scratch)
        arrays[SCRATCH] = np.frombuffer(bundled.getbuffer(), np.uint8)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as bundle:
                for name, array in ({"header": np.array(text.encode())} | arrays).items():
                    with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remedy_for(error: OSError) -> str:
    if isinstance(error, PermissionError):
        return "Close any other program that has it open, and check its permissions."
    return "Free some space." if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Check the disk."


def _replace(source: Path, target: Path) -> None:
    """On Windows that fails while a virus scanner, an indexer or a reader has the file open."""
    for seconds in PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    os.replace(source, target)


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    return parse(path.read_bytes(), path, kind)


def parse(content: bytes, path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with io.BytesIO(content) as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                if bundle.testzip() is not None:
                    raise ValueError("a checksum is wrong")
                arrays = {
                    name.removesuffix(".npy"): np.load(bundle.open(name), allow_pickle=False)
                    for name in bundle.namelist()
                }
            if SCRATCH in arrays:
                arrays |= group(
                    SCRATCH, dict(np.load(io.BytesIO(arrays.pop(SCRATCH)), allow_pickle=False))
                )
            header = json.loads(arrays.pop("header").item())
            is_ours, version = header["format"] == FORMAT, int(header["version"])
        except (
            zipfile.BadZipFile, zlib.error, AttributeError, EOFError, KeyError, OSError,
            RuntimeError, TypeError, ValueError,
        ):  # fmt: skip
            is_ours = False
    if not is_ours:
        raise ValueError(
            f"{path} is truncated, damaged or no file of smras_jax. Move it away, or pass another "
            "path."
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade smras_jax."
        )
    if header["kind"] != kind:
        raise ValueError(f"{path} holds a saved {header['kind']}, not a {kind}. Pass another path.")
    return header, arrays


def group(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def ungroup(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    start = f"{prefix}/"
    return {name[len(start) :]: part for name, part in arrays.items() if name.startswith(start)}


def ragged(each: list[Arrays]) -> Arrays:
    """Each seed's arrays have shapes of their own, so they are stored flat, beside those."""
    arrays = {}
    for name in each[0]:
        arrays[f"{name}/values"] = np.concatenate([np.ravel(own[name]) for own in each])
        arrays[f"{name}/shapes"] = np.array([np.shape(own[name]) for own in each], int)
    return arrays


def unragged(arrays: Arrays) -> list[Arrays]:
    """For each seed, those of the `arrays` that are `ragged`."""
    columns = {}
    for name in (name.removesuffix("/shapes") for name in arrays if name.endswith("/shapes")):
        shapes = arrays[f"{name}/shapes"]
        parts = np.split(arrays[f"{name}/values"], np.cumsum(shapes.prod(axis=1))[:-1])
        columns[name] = [part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=True)]
    return [dict(zip(columns, own, strict=True)) for own in zip(*columns.values(), strict=True)]
