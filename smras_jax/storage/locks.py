"""One run at a time on a checkpoint."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def exclusively(path: Path) -> Iterator[None]:
    """By SQLite's lock, which holds between threads and on any system, and ends with its process.

    Where none can be made, as in a folder that is only read, nothing can be written either.
    """
    path = path.resolve()
    lock = path.with_name(f".{path.name}.lock")
    with contextlib.ExitStack() as stack:
        try:
            held = sqlite3.connect(lock, timeout=0)
            stack.callback(held.close)
            held.execute("PRAGMA journal_mode = MEMORY")
            held.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ValueError(
                    f"The checkpoint {path} is in use by another run. Wait until that ends, or "
                    "pass another path."
                ) from None
        else:
            stack.callback(lock.unlink, missing_ok=True)
            stack.callback(held.close)  # Windows cannot delete a file that is open
        yield
