"""What the result of a sweep knows of its scenarios."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from smras_jax.results.tables import Columns

ERROR = "simulator's error"
MOST_COMPLAINTS = 5


class Sweep(NamedTuple):
    columns: Columns  # that tell them apart; the first one names them
    limit: int | None  # the index of the limit whose bound is the column "level"

    def with_errors(self, errors: dict[int, str]) -> Self:
        if not errors:
            return self
        texts = [errors.get(index, "") for index in range(len(self._names))]
        return self._replace(columns=self.columns | {ERROR: np.array(texts)})

    def complaints(self) -> list[str]:
        pairs = zip(self._names.tolist(), self.columns.get(ERROR, ()), strict=False)
        found = [f"In scenario {name!r}: {text}" for name, text in pairs if text]
        more = f"{len(found) - MOST_COMPLAINTS} more scenarios failed: see to_pandas()."
        return found[:MOST_COMPLAINTS] + [more] * (len(found) > MOST_COMPLAINTS)

    def picked(self, pick: Callable) -> Self:
        return self._replace(columns={name: pick(own) for name, own in self.columns.items()})

    def packed(self) -> tuple[dict[str, Any], Columns]:
        """For a file, which holds objects only as their text."""
        arrays = [
            np.array(list(map(str, own))) if own.dtype.hasobject else own
            for own in self.columns.values()
        ]
        header = {"columns": list(self.columns), "limit": self.limit}
        return header, {str(index): own for index, own in enumerate(arrays)}

    @classmethod
    def unpacked(cls, header: dict[str, Any], arrays: Columns) -> Self:
        names = enumerate(header["columns"])
        return cls({name: arrays[str(index)] for index, name in names}, header["limit"])

    @property
    def _names(self) -> np.ndarray:
        return next(iter(self.columns.values()))
