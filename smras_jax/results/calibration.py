"""What `calibrate` returns."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition import outputs
from smras_jax.results import advice, display, tables
from smras_jax.results.estimate import for_user
from smras_jax.results.result import Result
from smras_jax.results.status import Status
from smras_jax.selection.intervals import USUAL_CRITICAL_VALUE
from smras_jax.selection.moments import Fit
from smras_jax.simulation.worker import take

# In standard errors. After a longer last step, the slopes were measured too far from x to hold.
MOST_LAST_STEP = 2
# A fit is poor if one as bad has this chance.
POOR_CHANCE = 0.01
# No fit is ok after a search that has ended with one of these.
FAILURES = Status.FAILED, Status.INFEASIBLE, Status.DIVERGED
SIDES = np.array([-1, 1])


class Data(NamedTuple):
    shapes: outputs.Shapes  # of the outputs that were observed
    observed: np.ndarray  # (seeds, their elements)


class Calibration:
    """For a batch of keys each field has a leading axis of seeds, and `fits[3]` is one of them.

    Attributes:
        search: the `Result` of the last search, from whose answer the fit was refined.
    """

    def __init__(
        self, fits: list[Fit], data: Data, search: Result, spent: np.ndarray, is_batch: bool
    ) -> None:
        self._fits, self._data, self._searches, self._spent = fits, data, search, spent
        self._space, self._is_batch = fits[0].space, is_batch
        self._points = np.array([own.point for own in fits])
        self.search = search if is_batch else search[0]

    def _each(self, name: str) -> np.ndarray:
        return np.array([getattr(own, name) for own in self._fits])

    @property
    def x(self) -> Any:
        """The fit, in the user's units."""
        xs = self._space.present(self._points)
        return xs if self._is_batch else take(xs, 0)

    @property
    def standard_errors(self) -> Any:
        """With the structure of `x`: how much the fit would vary from one data set to the next.

        They are infinite where the data cannot fix an unknown, and NaN where it is not real.
        """
        each = [_errors(own, self._space.present) for own in self._fits]
        stacked = jax.tree.map(lambda *parts: np.array(parts), *each)
        return stacked if self._is_batch else take(stacked, 0)

    @property
    def p_value(self) -> Any:
        """The chance of a worse fit if the model is right. NaN with no outputs to spare."""
        chances = np.where(self._each("freedom") > 0, self._each("chance"), np.nan)
        return for_user(chances, self._is_batch)

    @property
    def unidentified(self) -> list:
        """Lists of unknowns that the data cannot tell apart. One alone has no effect on them."""
        labels = np.array(list(map(tables.name_of, self._space.labels)))
        each = [[labels[own].tolist() for own in _merged(fit.loose)] for fit in self._fits]
        return each if self._is_batch else each[0]

    @property
    def observations(self) -> Any:
        return for_user(self._spent, self._is_batch)

    @property
    def ok(self) -> Any:
        """Whether the fit has settled, so that `x` and its errors can be used."""
        return for_user(self._has_settled & ~self._has_failed, self._is_batch)

    @property
    def _has_settled(self) -> np.ndarray:
        return self._each("step") <= MOST_LAST_STEP

    @property
    def _has_failed(self) -> np.ndarray:
        return np.isin(self._searches._outcome.status, list(FAILURES))

    @property
    def advice(self) -> list[str]:
        status, sides = self._searches._outcome.status, self._space._on_bounds(self._points)
        findings = {advice.BY_STATUS[own]: status == own for own in FAILURES}
        findings["The fit had not settled. Raise the budget, or start nearer."] = ~self._has_settled
        for seed, groups in enumerate(self.unidentified if self._is_batch else [self.unidentified]):
            for text in map(_about_unidentified, groups):
                findings.setdefault(text, np.zeros(len(status), bool))[seed] = True
        for label, side in sides.items():
            text = f"{tables.name_of(label)} is on a bound, where its standard error says little."
            findings[text] = side != 0
        has_failures = self._each("failures") > 0
        findings |= {
            "The model does not match the data: see the gaps. It may be wrong, or the fit may be "
            "a local one, so try other starts.": self._each("chance") < POOR_CHANCE,
            "Some observations at x failed, and the fit is to the others.": has_failures,
        }
        return display.applying(findings, "seeds" if self._is_batch else None)

    def to_pandas(self) -> Any:
        """A row for each output: `observed` beside `simulated`, and the `gap` between them in the
        `deviation`s of one data set. In a batch there is a `seed` column.
        """
        return tables.as_frame(self._columns())

    def _columns(self) -> tables.Columns:
        shapes, observed = self._data
        names = [f"{name}{list(at) or ''}" for name, shape in shapes for at in np.ndindex(shape)]
        simulated, deviations = self._each("simulated"), self._each("deviations")
        with np.errstate(all="ignore"):
            gaps = (observed - simulated) / deviations
        numbers = {
            "observed": observed,
            "simulated": simulated,
            "deviation": deviations,
            "gap": gaps,
        }
        seeds = {"seed": np.repeat(np.arange(len(observed)), len(names))} if self._is_batch else {}
        columns = {name: own.ravel() for name, own in numbers.items()}
        return seeds | {"output": np.tile(names, len(observed))} | columns

    def __len__(self) -> int:
        return len(self.search)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Calibration":
        chosen = np.arange(len(self))[index]
        own = np.atleast_1d(chosen)
        fits, data = [self._fits[seed] for seed in own], self._data
        data = data._replace(observed=data.observed[own])
        return Calibration(fits, data, self._searches[own], self._spent[own], chosen.ndim == 1)

    def _summary(self) -> tuple[display.Table, tables.Columns | None]:
        columns, first = self._space._columns(self._points), self._fits[0]
        errors, lines = _errors(first, self._space._columns), []
        for label, column in list(columns.items())[: display.MOST_ROWS]:
            text, error = display.show(column[0]), errors[label]
            if self._is_batch:
                text = display.over_seeds(column)
            elif not np.isnan(error):
                text = display.estimate(
                    column[0], *column[0] + error * USUAL_CRITICAL_VALUE * SIDES
                )
            lines.append((f"x{label}", text))
        if first.freedom > 0 and not self._is_batch:
            freedom = f"{first.freedom} more {'output' + 's' * (first.freedom > 1)} than unknowns"
            lines.append(("test of fit", f"p = {first.chance:.2g}, with {freedom}"))
        is_ok = np.atleast_1d(self.ok)
        verdict = f"{is_ok.sum()} ok" if self._is_batch else "ok" if is_ok[0] else "not ok"
        lines += [("observations", f"{self._spent.max():,}"), ("status", verdict)]
        title = "Calibration" + f" ({len(is_ok)} seeds)" * self._is_batch
        table = [(title, ""), *lines, *(("advice", text) for text in self.advice)]
        return table, None if self._is_batch else self._columns()

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())


def _errors(fit: Fit, present: Any) -> Any:
    """In the structure and the units in which points are `present`ed, by their slopes there."""
    moves = (fit.design - fit.point)[:, fit.space.continuous]
    factor, is_loose = fit.factor[fit.space.continuous], np.zeros(len(fit.point), bool)
    is_loose[np.concatenate([np.zeros(0, int), *fit.loose])] = True
    # Along the axes, so that a value is moved by its own coordinates alone.
    axes = np.eye(len(fit.point))[fit.space.continuous] * np.abs(moves).max(axis=0)[:, None]
    points = np.asarray(fit.space.snap(fit.point + np.vstack([0 * fit.point, axes, -axes])))
    steps = (points - points[0])[:, fit.space.continuous]
    return jax.tree.map(
        functools.partial(_errors_of_leaf, steps, factor, is_loose[fit.space.continuous]),
        present(points),
    )


def _errors_of_leaf(
    steps: np.ndarray, factor: np.ndarray, is_loose: np.ndarray, values: Any
) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind != "f":
        return np.full(values.shape[1:], np.nan)
    changes = (values - values[0]).reshape(len(values), -1)
    errors = np.linalg.norm(np.linalg.lstsq(steps, changes)[0].T @ factor, axis=1)
    is_moved = np.any(changes[1:].reshape(2, len(is_loose), changes.shape[1]) != 0, axis=0)
    errors = np.where(is_moved[is_loose].any(axis=0), np.inf, errors)
    return np.where(is_moved.any(axis=0), errors, np.nan).reshape(values.shape[1:])


def _merged(groups: tuple[np.ndarray, ...]) -> list[list[int]]:
    """Those that overlap become one."""
    found: list[set[int]] = []
    for group in map(set, groups):
        joined = group.union(*(own for own in found if own & group))
        found = [own for own in found if not own & group] + [joined]
    return sorted(map(sorted, found))


def _about_unidentified(names: list[str]) -> str:
    if len(names) == 1:
        return f"The data say next to nothing of {names[0]}. Add an output that depends on it."
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    return f"The data cannot tell {listed} apart. Fix one, or add an output that separates them."
