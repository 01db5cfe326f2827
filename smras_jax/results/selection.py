"""What `select` returns."""

from typing import Any, NamedTuple

import numpy as np

from smras_jax.results import display, tables
from smras_jax.results.estimate import for_user
from smras_jax.simulation.worker import take
from smras_jax.spaces import Space


class Guarantee(NamedTuple):
    tolerance: float
    confidence: float
    budget: int
    first_stage: int
    needed: int  # the least budget for a guarantee, if this one is less; or else zero


class Standings(NamedTuple):
    """Of one seed, or with a leading axis of them."""

    best: np.ndarray
    guaranteed: np.ndarray
    is_left: np.ndarray  # (designs,)
    feasibility: np.ndarray  # (designs,): 1 if shown to meet the limits, -1 if shown not to
    observations: np.ndarray  # (designs,), as are the next three
    failures: np.ndarray
    value: np.ndarray
    difference: np.ndarray  # from the best
    interval: np.ndarray  # (designs, 2): of that


class Designs(NamedTuple):
    labels: np.ndarray  # the keys of a dict, or the indices of a list
    points: np.ndarray
    space: Space
    maximize: bool


class Selection:
    """The best of some designs. For a batch of keys each field has a leading axis of seeds."""

    def __init__(
        self, found: Standings, designs: Designs, guarantee: Guarantee, is_batch: bool
    ) -> None:
        self._found, self._designs, self._guarantee, self._is_batch = (
            found,
            designs,
            guarantee,
            is_batch,
        )

    @property
    def best(self) -> Any:
        """The index of the chosen design in a list, or its key in a dict."""
        return for_user(self._designs.labels[self._found.best], self._is_batch)

    @property
    def x(self) -> Any:
        xs = self._designs.space.present(self._designs.points[self._found.best])
        return xs if self._is_batch else take(xs, 0)

    @property
    def guaranteed(self) -> Any:
        """Whether `best` is within the tolerance of the truly best, at the confidence asked."""
        return for_user(self._found.guaranteed, self._is_batch)

    @property
    def observations(self) -> Any:
        """Calls of `simulate`."""
        return for_user(self._found.observations.sum(axis=1), self._is_batch)

    @property
    def contenders(self) -> list:
        """The designs that could still be best, the likeliest first. For a batch, a list each."""
        lists = [
            self._designs.labels[order[is_left[order]]].tolist()
            for order, is_left in zip(self._order, self._found.is_left, strict=True)
        ]
        return lists if self._is_batch else lists[0]

    @property
    def advice(self) -> list[str]:
        """What looks wrong and what to do about it; empty if nothing does."""
        found = self._found
        is_open = ~found.guaranteed & found.is_left.any(axis=1)
        is_in_doubt = np.any(found.is_left & (found.feasibility == 0), axis=1)
        findings = {
            f"A guarantee must first look for rare events, which takes {self._guarantee.needed:,} "
            "observations. Raise the budget beyond that, or set first_stage if you know that the "
            "noise has none.": is_open & (self._guarantee.needed > 0),
            "The observations ended first, so any of the contenders could be best. Raise the "
            "budget or the tolerance.": is_open & (found.is_left.sum(axis=1) + is_in_doubt > 1),
            "Some contenders are not yet shown to meet subject_to. One that lies on a limit never "
            "will be.": is_open & is_in_doubt & np.any(found.feasibility != 0, axis=1),
            "Every design breaks subject_to or always fails, and best is only the nearest. Add "
            "designs, or loosen the limits.": ~found.is_left.any(axis=1),
            "Some observations were NaN or infinite, and counted as the worst finite ones. Return "
            "a penalty instead if you know a better one.": found.failures.any(axis=1),
        }
        return display.applying(findings, "seeds" if self._is_batch else None)

    def to_pandas(self) -> Any:
        """A row for each design, the best first, and a `seed` column in a batch.

        `difference` is its objective less that of the best, on the random numbers that they
        shared, and `low` and `high` are a 95% interval for that.
        """
        return tables.as_frame(self._columns())

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("This is one seed's selection. Pass a batch of keys to get several.")
        return len(self._found.best)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Selection":
        chosen = np.arange(len(self))[index]
        found = Standings(*(part[np.atleast_1d(chosen)] for part in self._found))
        return Selection(found, self._designs, self._guarantee, chosen.ndim == 1)

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())

    @property
    def _order(self) -> np.ndarray:
        found, sign = self._found, -1 if self._designs.maximize else 1
        is_other = np.arange(found.is_left.shape[1]) != found.best[:, None]
        return np.lexsort((sign * found.difference, ~found.is_left, is_other))

    def _columns(self) -> tables.Columns:
        found, (labels, points, space, _) = self._found, self._designs
        design, seed = self._order.ravel(), np.repeat(np.arange(len(found.best)), len(labels))
        count, (low, high) = found.observations[seed, design], found.interval[seed, design].T
        verdicts = {
            "failed": found.failures[seed, design] == count,
            "breaks a limit": found.feasibility[seed, design] < 0,
            "best": (design == found.best[seed]) & found.guaranteed[seed],
            "contender": found.is_left[seed, design],
        }
        return {
            **({"seed": seed} if self._is_batch else {}),
            "design": labels[design],
            **tables.of_points(space, points[design]),
            "value": found.value[seed, design],
            "difference": found.difference[seed, design],
            "low": low,
            "high": high,
            "observations": count,
            "verdict": np.select(list(verdicts.values()), list(verdicts), "dropped"),
        }

    def _summary(self) -> tuple[display.Table, tables.Columns | None]:
        tolerance, confidence, budget, *_ = self._guarantee
        promise = f"within {tolerance:g} of the best, with {100 * confidence:g}% confidence"
        title = f"Selection ({'maximum' if self._designs.maximize else 'minimum'})"
        if self._is_batch:
            lines = [
                ("best", display.commonest(self.best)),
                ("guaranteed", f"in {self.guaranteed.sum()} of {len(self)} seeds: {promise}"),
                ("observations", f"up to {self.observations.max():,} of {budget:,} a seed"),
            ]
        else:
            others = display.show(np.fromiter(self.contenders, object))
            lines = [
                ("best", display.show(self.best)),
                ("guaranteed", promise if self.guaranteed else f"no; the contenders are {others}"),
                ("observations", f"{self.observations:,} of {budget:,}"),
            ]
        lines += [("advice", text) for text in self.advice]
        return [(title, ""), *lines], None if self._is_batch else self._columns()
