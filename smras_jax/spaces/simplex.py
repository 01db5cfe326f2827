"""Real shares of a total."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.base import sides
from smras_jax.spaces.layouts import Layout, broadcast, require
from smras_jax.spaces.normal import Moments, Normal, moves_towards_box
from smras_jax.spaces.ordered import SPREADS_IN_RANGE
from smras_jax.support import checks, limits
from smras_jax.support.pytrees import Aside

# Of the total. A user's shares may miss it by this much, as those in float32 do.
TOLERANCE = 1e-6
# The first spread of a fixed share, over that of the widest. It only keeps the covariance regular.
LEAST_SCALE = 1e-3
# In deviations. A share that strays takes the others with it, so it may stray less than a Real.
OVERHANG = 0.5
# In first spreads. A model's move of the last share off its bound is noise if it is shorter.
LEAST_DEPARTURE = 0.1
# In deviations. An average this near a face is on it, within its own error.
NEAR_FACE = 0.1
# A share within so many roundings of the total from a bound is on it.
ROUNDINGS = 4


class Simplex(Normal):
    """`n` real shares, each `>= 0`, that sum to `total`: a budget, a portfolio, a routing.

    A normal is over all the shares but the last, which takes the rest. Each draw is projected onto
    the simplex, so faces and corners are hit with positive probability.

    Args:
        lower, upper: bounds on the shares: one number, or one for each. pandas Series are matched
            by their labels.
        start: the first shares. Unset, they are as even as the bounds allow.

    >>> Simplex(3, upper=[0.2, 1, 1]).present(np.array([[0.5, 0.6]])).round(2)
    array([[0.2 , 0.75, 0.05]])
    """

    def __init__(
        self, n: int, total: float = 1.0, *, lower: Any = None, upper: Any = None, start: Any = None
    ) -> None:
        count = checks.whole_number("n", n, at_least=2, at_most=limits.SHARES)
        self.total = checks.number("total", total, above=0)
        layout, given = broadcast(start=start, lower=lower, upper=upper)
        if layout.shape not in ((), (count,)):
            raise ValueError(
                f"n is {count}, but {' or '.join(given)} has shape {layout.shape}. Pass one number "
                "for each share."
            )
        given = {name: np.broadcast_to(part, count).astype(float) for name, part in given.items()}
        self._layout = layout if layout.shape else Layout((count,))
        self._given = Aside(given)
        least = given.get("lower", np.zeros(count))
        most = given.get("upper", np.full(count, np.inf))
        require(least >= 0, "lower is {}. Shares are never negative, so pass at least 0", least)
        require(least <= most, "lower = {} is above upper = {}. Put it at or below", least, most)
        slack = self.total - least.sum()
        if not min(slack, most.sum() - self.total) >= -TOLERANCE * self.total:
            raise ValueError(
                f"total is {total}, but lower sums to {least.sum():g} and upper to {most.sum():g}. "
                "Pass bounds that leave room for it."
            )
        rooms = np.minimum(most - least, max(slack, 0))
        self.least, self.most = least, np.where(most - least > rooms, least + rooms, most)

        scales = np.minimum(rooms / SPREADS_IN_RANGE, slack / count)
        scales = np.maximum(scales, LEAST_SCALE * (scales.max() or self.total))
        self.give = scales**2 / np.sum(scales**2)  # each share's part in making up the total
        covariance = np.sum(scales**2) * (np.diag(self.give) - np.outer(self.give, self.give))
        self.factor = np.linalg.cholesky(covariance[:-1, :-1])
        middle = least + rooms * max(slack, 0) / (rooms.sum() or 1)
        bounds, deviations = (self.least[:-1], self.most[:-1]), np.linalg.norm(self.factor, axis=1)
        super().__init__(middle[:-1], deviations, *bounds, (False,) * (count - 1))
        if start is not None:
            try:
                self.start = self.encode(given["start"])
            except ValueError as error:
                raise ValueError(f"In start: {error}") from None

    def initial(self) -> Moments:
        return super().initial()._replace(factor=jnp.asarray(self.factor, float))

    def snap(self, points: Any) -> Any:
        return self._shares(points)[..., :-1]

    def decode(self, point: jax.Array) -> jax.Array:
        return self._shares(point)

    def present(self, points: np.ndarray) -> np.ndarray:
        return self._shares(points.astype(np.float64), points.dtype)

    def encode(self, x: Any) -> np.ndarray:
        shares, slack = self._layout.flat(x).astype(np.float64), TOLERANCE * self.total
        require(
            (self.least - slack <= shares) & (shares <= self.most + slack),
            "x = {} is not a share in [{}, {}]. Pass one that is",
            shares,
            self.least,
            self.most,
        )
        if abs(shares.sum() - self.total) > slack:
            raise ValueError(f"x sums to {shares.sum():g}. Pass shares that sum to {self.total:g}.")
        return shares[:-1]

    def _encode_anywhere(self, x: Any) -> np.ndarray:
        shares = self._layout.flat(x).astype(np.float64)
        is_whole = abs(shares.sum() - self.total) <= TOLERANCE * self.total
        return shares[:-1] if is_whole else self.encode(x)

    @property
    def labels(self) -> list[str]:
        return self._layout.labels[:-1]

    def _on_bounds(self, points: np.ndarray) -> dict[str, np.ndarray]:
        found = sides(self.present(points), self.least, self.most, self.scale.max())
        return dict(zip(self._layout.labels, found, strict=True))

    def _columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._layout.labels, self.present(points).T, strict=True))

    def _along(self, point: np.ndarray, amounts: np.ndarray) -> dict[str, np.ndarray]:
        """The others give in proportion to what they can spare, and take as they have room."""
        shares, found = self._shares(point), {}
        for label, axis in zip(self._layout.labels, np.eye(len(shares)), strict=True):
            spare, room = shares - self.least, self.most - shares
            least, most = min(spare @ axis, room @ (1 - axis)), min(room @ axis, spare @ (1 - axis))
            moves = amounts.mean(axis=0).clip(-least, most)[:, None]
            others = np.where(moves > 0, spare, room) * (1 - axis)
            others /= others.sum(axis=1, keepdims=True).clip(1e-300)
            found[label] = point + (moves * (axis - others))[:, :-1]
        return found

    def _kept_on_faces(self, point: jax.Array, moves: jax.Array) -> jax.Array:
        last, is_moved = self._shares(point)[-1], (moves != 0).astype(moves.dtype)
        excess = moves.sum(axis=1, keepdims=True)
        stays = (last == self.least[-1]) | (last == self.most[-1])
        stays = stays & (
            jnp.abs(excess) < LEAST_DEPARTURE * jnp.linalg.norm(self.factor.sum(axis=0))
        )
        shares = is_moved / is_moved.sum(axis=1, keepdims=True).clip(1)
        return moves - jnp.where(stays, excess * shares, 0)

    def _onto_near_faces(self, theta: Moments, point: jax.Array) -> jax.Array:
        deviations = jnp.linalg.norm(_of_all_shares(theta.factor), axis=1)
        return self._onto_bounds(self._shares(point), NEAR_FACE * deviations)[:-1]

    def _near_the_box(self, factor: jax.Array, points: jax.Array) -> jax.Array:
        whole = _of_all_shares(factor)
        moves = moves_towards_box(whole, self._levelled(points), self.least, self.most, OVERHANG)
        return points + moves[:, :-1]

    def _levelled(self, points: Any) -> Any:
        """All the shares, each moved by its `give` until, once clipped, they sum to the total.

        That sum is linear between the moves at which some share meets a bound.
        """
        xp, (least, most, give) = points.__array_namespace__(), self._vectors(points)
        shares = xp.concatenate([points, self.total - points.sum(axis=-1, keepdims=True)], axis=-1)
        kinks = xp.concatenate([(least - shares) / give, (most - shares) / give], axis=-1)
        moved = shares[..., None, :] + kinks[..., None] * give[..., None, :]
        excess = xp.clip(moved, least[..., None, :], most[..., None, :]).sum(axis=-1) - self.total
        short = xp.where(excess <= 0, kinks, kinks.min(axis=-1, keepdims=True))
        before = short.max(axis=-1, keepdims=True)
        at_kink = xp.clip(shares + before * give, least, most)
        is_free = (kinks[..., : shares.shape[-1]] <= before) & (
            kinks[..., shares.shape[-1] :] > before
        )
        slope = xp.where(is_free, give, 0).sum(axis=-1, keepdims=True)
        missing = self.total - at_kink.sum(axis=-1, keepdims=True)
        return shares + (before + missing / xp.where(slope > 0, slope, np.inf)) * give

    def _shares(self, points: Any, precision: Any = None) -> Any:
        rounding = ROUNDINGS * float(np.finfo(precision or points.dtype).eps) * self.total
        return self._onto_bounds(self._levelled(points), rounding)

    def _onto_bounds(self, shares: Any, tolerance: Any) -> Any:
        """A share within `tolerance` of a bound is put on it, and the others make up for that."""
        xp, (least, most, _) = shares.__array_namespace__(), self._vectors(shares)
        shares = xp.where(shares < least + tolerance, least, shares)
        shares = xp.where(shares > most - tolerance, most, shares)
        leeway = xp.minimum(shares - least, most - shares)
        missing = self.total - shares.sum(axis=-1, keepdims=True)
        scale = leeway.sum(axis=-1, keepdims=True)
        return xp.clip(shares + missing * leeway / xp.where(scale > 0, scale, 1), least, most)

    def _vectors(self, points: Any) -> list:
        xp, last_axis = points.__array_namespace__(), (None,) * (points.ndim - 1)
        return [xp.asarray(v, points.dtype)[last_axis] for v in (self.least, self.most, self.give)]


def _of_all_shares(factor: jax.Array) -> jax.Array:
    """With a row for the last share too."""
    return jnp.vstack([factor, -factor.sum(axis=0)])
