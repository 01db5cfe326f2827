"""What happened in each iteration."""

import dataclasses
from typing import Any

import numpy as np

from smras_jax.definition import outputs
from smras_jax.definition.goal import Terms
from smras_jax.definition.outputs import Shapes
from smras_jax.results import tables
from smras_jax.search.state import STEPS
from smras_jax.solvers.entry import CORRELATED, SCORES, Entry
from smras_jax.spaces import Space
from smras_jax.support import counts


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One entry for each iteration, after a leading axis of seeds in a batch.

    A seed that stopped early is padded with NaN, or 0 in counts and "" in `step`. A callback gets
    one entry: the same fields without the axis of iterations.

    Attributes:
        iteration: how many iterations are done, from 1.
        observations: spent so far.
        failures: NaN or infinite observations so far.
        threshold: gamma-bar, in the objective's sign and units.
        best: the best sample mean. It is the luckiest, and so no estimate of anything.
        objective: its mean over the sample, which nears `value` as the search closes in.
        elite_fraction: rho after the iteration.
        sample_size: N in the iteration.
        replications: M in the iteration.
        step: "3a", "3b" or "3c", or "none" if no point had a finite observation.
        effective_size: of the weights.
        reliability: the running rank correlation between halves of the replications.
        restarts: how many times the search had started again.
        mean: the centre of the distribution, one column for each of `labels`.
        spread: its standard deviations; for unordered values, the chance of any but the likeliest.
        correlation: among its first four coordinates.
        labels: the names of the coordinates.
        outputs: the mean of each named output over the sample.

    Under `subject_to`, SMRAS's `threshold` and `best` include the penalties of the limits. In a
    surrogate's iterations, `threshold` is the sample's median, `reliability` is how well it
    predicts the order of the points, and `spread` is how far from `mean` the optimum may be.
    """

    iteration: np.ndarray
    observations: np.ndarray
    failures: np.ndarray
    threshold: np.ndarray
    best: np.ndarray
    objective: np.ndarray
    elite_fraction: np.ndarray
    sample_size: np.ndarray
    replications: np.ndarray
    step: np.ndarray
    effective_size: np.ndarray
    reliability: np.ndarray
    restarts: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    correlation: np.ndarray
    labels: tuple[str, ...]
    outputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def to_pandas(self) -> Any:
        """A table with a row for each iteration, and a `seed` column in a batch."""
        is_real = self.iteration > 0
        table = {"seed": np.nonzero(is_real)[0]} if is_real.ndim == 2 else {}
        table |= {name: getattr(self, name)[is_real] for name in SCALARS}
        for name in ("mean", "spread"):
            columns = zip(self.labels, getattr(self, name)[is_real].T, strict=True)
            table |= {f"{name} {label}": column for label, column in columns}
        for name, means in self.outputs.items():
            rows = means[is_real]
            if rows.ndim == 1:
                table[f"output {name}"] = rows
            else:
                table |= {f"output {name}[{index}]": own for index, own in enumerate(rows.T)}
        return tables.as_frame(table)

    def _take(self, index: Any) -> "History":
        columns = {name: getattr(self, name)[index] for name in COLUMNS}
        means = {name: part[index] for name, part in self.outputs.items()}
        return dataclasses.replace(self, **columns, outputs=means)


COLUMNS = tuple(field.name for field in dataclasses.fields(History))[:-2]
SCALARS = COLUMNS[:-3]
COUNTS = (
    "iteration", "observations", "failures", "sample_size", "replications", "step", "restarts",
)  # fmt: skip

# Columns with a leading axis of seeds, and perhaps one of iterations. Thresholds are scores, `step`
# is an index, and `iteration` is 0 for padding. Only a problem with terms has "outputs", and
# only one with limits has their "margins".
Row = dict[str, np.ndarray]


def empty_columns(seeds: int, dimension: int, terms: Terms | None, length: int = 0) -> Row:
    shown = min(dimension, CORRELATED)
    shapes = {"mean": (dimension,), "spread": (dimension,), "correlation": (shown, shown)}
    shapes = dict.fromkeys(SCALARS, ()) | shapes
    if terms is not None:
        shapes["outputs"] = (terms.width,)
        shapes |= {"margins": (len(terms.bounds),)} if terms.limits else {}
    return {
        name: np.zeros((seeds, length, *shape), np.int64 if name in COUNTS else float)
        for name, shape in shapes.items()
    }


def as_row(entry: Entry) -> Row:
    """Of entries that were made in JAX, in its types."""
    return {
        name: counts.to_numpy(part) if name in ("observations", "failures") else part
        for name, part in entry._asdict().items()
        if part is not None
    }


def in_full(row: Row) -> Row:
    """In the types of the columns."""
    return {name: part.astype(np.int64 if name in COUNTS else float) for name, part in row.items()}


def without_outputs(row: Row) -> Row:
    return {name: part for name, part in row.items() if name not in ("outputs", "margins")}


def completed(columns: Row, limits: int) -> Row:
    """With NaN for those that older files lack."""
    unknown = np.full(columns["iteration"].shape, np.nan)
    margins = {"margins": np.repeat(unknown[..., None], limits, axis=-1)} if limits else {}
    return {"objective": unknown} | margins | columns


def last_entries(columns: Row, iterations: np.ndarray) -> Row:
    """Zeros for a seed that has made none."""
    padded = {name: np.insert(part, 0, 0, axis=1) for name, part in columns.items()}
    return {name: part[np.arange(len(part)), iterations] for name, part in padded.items()}


def as_history(columns: Row, space: Space, maximize: bool, shapes: Shapes) -> History:
    columns, is_padding = dict(columns), columns["iteration"] == 0
    for name, part in columns.items():
        mask = is_padding.reshape(is_padding.shape + (1,) * (part.ndim - is_padding.ndim))
        sign = -1 if name in SCORES and not maximize else 1
        columns[name] = np.where(mask, 0 if name in COUNTS else np.nan, sign * part)
    columns.pop("margins", None)
    columns["step"] = np.where(is_padding, "", np.array(STEPS)[columns["step"]])
    labels = tuple(map(tables.name_of, space.labels))
    table = columns.pop("outputs", np.zeros((*is_padding.shape, outputs.width(shapes))))
    means = {name: table[..., places] for name, places in outputs.named(shapes).items()}
    return History(**columns, labels=labels, outputs=means)
