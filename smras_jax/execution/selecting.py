"""A selection of one seed, stage by stage: all designs that are left get the same observations."""

import math

import numpy as np

from smras_jax.definition.goal import Terms
from smras_jax.results.selection import Guarantee, Standings
from smras_jax.selection import elimination
from smras_jax.selection.intervals import mean_and_interval
from smras_jax.simulation import batches
from smras_jax.simulation.batches import Batches

# Each stage adds this share to a design's observations, so a design drops out about 5% late.
GROWTH = 0.1
# Of a later stage. The first one keeps its single observations.
STAGE_BATCHES = 4
# An interval takes some ten copies of its batches.
INTERVALS_AT_ONCE = 1024


class Race:
    def __init__(self, is_repeat: np.ndarray, guarantee: Guarantee, maximize: bool) -> None:
        """A design `is_repeat` if an earlier one is the same point."""
        designs, self._is_repeat = len(is_repeat), is_repeat
        self.left, self.done, self.spent = np.arange(designs), 0, 0
        self._designs, self._guarantee, self._maximize = designs, guarantee, maximize
        self._seen: Batches | None = None  # of the designs that are left
        self._dropped: list[tuple[np.ndarray, Batches]] = []
        self._events: elimination.Events | None = None
        self._means = np.full(designs, np.inf)
        self._excess = np.zeros(designs)  # the largest mean margin
        self._is_feasible = np.zeros(designs, bool)  # shown to be
        self._is_infeasible = np.zeros(designs, bool)

    @property
    def is_decided(self) -> bool:
        return len(self.left) == 1 and bool(self._is_feasible[self.left[0]])

    @property
    def _looks(self) -> float:
        return self.done / self._guarantee.first_stage

    def next_sizes(self, terms: Terms | None) -> np.ndarray | None:
        """Of the batches that each design that is left gets next. None once the race is over."""
        wanted = math.ceil(GROWTH * self.done) or self._guarantee.first_stage
        count = min(wanted, (self._guarantee.budget - self.spent) // max(len(self.left), 1))
        if self.is_decided or not len(self.left) or not count:
            return None
        return batches.split(count, STAGE_BATCHES if self.done else count, terms)

    def update(self, new: Batches, terms: Terms | None) -> None:
        self.done += int(new.sizes.sum())
        self.spent += int(new.sizes.sum()) * len(self.left)
        self._seen = new if self._seen is None else self._seen.followed_by(new)
        losses, margins = self._seen.statistics(terms, self._maximize)
        means = losses @ self._seen.sizes / self.done
        has_value = np.isfinite(means)
        self._means[self.left] = np.where(has_value, means, np.inf)
        if self.done < self._guarantee.first_stage:
            self._is_feasible[self.left] = self._designs == 1 and not margins.size
            return
        risk = (1 - self._guarantee.confidence) / (2 if margins.size else 1)
        self._judge_limits(margins, terms, risk)
        stays = has_value & ~(self._is_infeasible | self._is_repeat)[self.left]
        if stays.sum() > 1:
            self._events = self._events or elimination.Events.among(losses[has_value])
            stays[stays] = ~elimination.are_beaten(
                losses[stays],
                self._seen.sizes,
                self._is_feasible[self.left[stays]],
                self._events,
                self._guarantee.tolerance,
                self._looks,
                risk / (self._designs - 1),
            )
        if not stays.all():
            self._dropped.append((self.left[~stays], self._seen.at(~stays)))
            self.left, self._seen = self.left[stays], self._seen.at(stays)

    def _judge_limits(self, margins: np.ndarray, terms: Terms | None, risk: float) -> None:
        """Any design may pass by luck, and the best may fail any of its limits by bad luck."""
        if terms is None or not margins.size:
            self._is_feasible[:] = True
            return
        assert self._seen is not None
        each = self._designs + len(terms.bounds)
        is_infinite = ~np.isfinite(margins).all(axis=2)
        margins = np.where(is_infinite[..., None], 0, margins)
        sizes = self._seen.finite[:, terms.margin_column]
        means, is_shown = elimination.shown_margins(
            margins, sizes, terms.bounds, self._looks, risk / each
        )
        means, is_shown = np.where(is_infinite, np.inf, means), is_shown | is_infinite
        self._excess[self.left] = np.nan_to_num(means.max(axis=1), nan=np.inf)
        self._is_feasible[self.left] |= np.all(is_shown & (means <= 0), axis=1)
        self._is_feasible[self.left] &= ~is_infinite.any(axis=1)
        is_broken = np.any(is_shown & (means > 0), axis=1)
        self._is_infeasible[self.left] = is_broken & ~self._is_feasible[self.left]

    def standings(self, terms: Terms | None) -> Standings:
        """After at least one stage."""
        assert self._seen is not None
        is_left = np.isin(np.arange(self._designs), self.left)
        excess = np.where(self._is_feasible, -np.inf, self._excess)
        best = int(np.lexsort((self._means, excess, np.isinf(self._means), ~is_left))[0])
        groups = [*self._dropped, (self.left, self._seen)]
        own = next(seen.at(designs == best) for designs, seen in groups if best in designs)

        observations, failures = np.zeros((2, self._designs), np.int64)
        sign = -1 if self._maximize else 1
        differences = np.full((self._designs, len(own.sizes)), np.nan)
        for designs, seen in groups if len(self.left) else self._dropped:
            observations[designs] = seen.sizes.sum()
            failures[designs] = (seen.sizes - seen.counted(terms)).sum(axis=1)
            losses = sign * own.beside(seen).statistics(terms, self._maximize)[0]
            differences[designs, : losses.shape[1]] = losses[1:] - losses[:1]
        paired = [
            mean_and_interval(part, np.where(np.isnan(part), 0, own.sizes))
            for part in np.array_split(differences, math.ceil(self._designs / INTERVALS_AT_ONCE))
        ]
        difference, interval = (np.concatenate(own) + 0.0 for own in zip(*paired, strict=True))
        values = np.where(np.isinf(self._means), np.nan, sign * self._means)
        each = observations, failures, values, difference, interval
        feasibility = self._is_feasible.astype(np.int8) - self._is_infeasible
        is_guaranteed = np.array(self.is_decided and not self._guarantee.needed)
        return Standings(np.array(best), is_guaranteed, is_left, feasibility, *each)
