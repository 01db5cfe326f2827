"""Orderings."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from smras_jax.spaces.arithmetic import frequencies, matmul, pick, safe_log
from smras_jax.spaces.base import Feedback
from smras_jax.spaces.discrete import WholeNumbers
from smras_jax.spaces.layouts import Layout
from smras_jax.support import checks, limits

# What is left of a table's trust after an iteration, so that none is ruled out for good.
FADING = 0.95
# Of a table's logs over a sample. One that varies less foretells nothing.
LEAST_DEVIATION = 1e-3


class Tables(NamedTuple):
    """theta of an ordering: three tables of frequencies, and how far each is trusted."""

    places: jax.Array  # [place, item]
    successors: jax.Array  # [item, next item]
    precedences: jax.Array  # [item, any later item]
    log_trust: jax.Array


class Permutation(WholeNumbers):
    """An ordering of 0..n-1, drawn place by place from the items that are left.

    Good orderings share places (assignments), neighbours (tours) or precedences (schedules), and
    the family is not told which. An item's odds are a weighted geometric mean of all three, and
    the weight goes to the table that best foretells the ranks of each new sample.
    """

    def __init__(self, n: int) -> None:
        self.dimension = checks.whole_number("n", n, at_least=1, at_most=limits.PERMUTATION)
        self._layout = Layout((self.dimension,))

    def initial(self) -> Tables:
        ones = jnp.ones((self.dimension, self.dimension))
        return Tables(ones / self.dimension, ones / self.dimension, ones / 2, jnp.zeros(3))

    def sample(self, theta: Tables, key: jax.Array) -> jax.Array:
        return self._walk(theta, pick, jax.random.uniform(key, self.shape))[0]

    def mode(self, theta: Tables) -> jax.Array:
        """The likeliest item at each place in turn."""
        return self._walk(theta, lambda odds, _: jnp.argmax(odds), jnp.zeros(self.shape))[0]

    def log_density(self, theta: Tables, point: jax.Array) -> jax.Array:
        return self._walk(theta, lambda _, item: item.astype(int), point)[1]

    def fit(self, theta: Tables, points: jax.Array, weights: jax.Array) -> Tables:
        places = _by_item(points, jnp.arange(self.dimension, dtype=float)[None])

        def how_often_first(own: jax.Array) -> jax.Array:
            return matmul(weights, (1 + jnp.sign(places - own[:, None])) / 2)

        # Closing the ordering into a ring gives every item a successor.
        successors = _by_item(points, jnp.roll(points, -1, axis=1))
        return theta._replace(
            places=frequencies(points, weights, self.dimension),
            successors=frequencies(successors, weights, self.dimension),
            precedences=jax.lax.map(how_often_first, places.T),
        )

    def adapt(self, theta: Tables, feedback: Feedback) -> Tables:
        fits = self._log_fits(theta, feedback.points)
        either = (feedback.weights + feedback.rejected) / 2
        gaps = fits - matmul(either, fits)[None]
        deviations = jnp.sqrt(matmul(either, gaps**2)) + LEAST_DEVIATION
        foresight = matmul(feedback.weights - feedback.rejected, gaps) / deviations
        log_trust = FADING * theta.log_trust + foresight - foresight.mean()
        return super().adapt(theta._replace(log_trust=log_trust), feedback)

    def spread(self, theta: Tables) -> jax.Array:
        """For each place, the probability of any item but the likeliest."""
        return theta.places.sum(axis=1) - theta.places.max(axis=1)

    def _statistics(self, points: jax.Array) -> jax.Array:
        """Places, successors, neighbours and precedences."""
        index = np.arange(self.dimension, dtype=np.int32)
        places = _by_item(points, jnp.asarray(index, float)[None]).astype(np.int32)
        gaps = places[:, None] - places[:, :, None]
        follows = (gaps == 1) | (gaps == 1 - self.dimension)
        is_pair = (index[:, None] < index[None])[None]
        tables: list = [
            places[:, :, None] == index[None, None],
            follows,
            is_pair & (follows | follows.swapaxes(1, 2)),
            is_pair & (gaps > 0),
        ]
        return jnp.stack(tables).reshape(len(tables), len(points), self.dimension**2)

    def _neighbours(self, point: jax.Array) -> jax.Array:
        """A stretch reversed, its ends swapped, or either end moved past the other."""
        orders = []
        for begin, end in itertools.combinations(range(self.dimension), 2):
            first, *middle, last = stretch = list(range(begin, end + 1))
            for new in (
                stretch[::-1],
                [last, *middle, first],
                [*middle, last, first],
                [last, first, *middle],
            ):
                orders.append([*range(begin), *new, *range(end + 1, self.dimension)])
        return point[np.array(orders, int).reshape(-1, self.dimension)]

    def _shifted(self, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The item in that place swaps with the one so many places away."""
        place, rows = moves.any(axis=0).argmax(), np.arange(len(moves))
        others = np.clip(place + moves[:, place], 0, self.dimension - 1).astype(int)
        moved = np.tile(point, (len(moves), 1))
        moved[rows, others], moved[rows, place] = point[place], point[others]
        return moved

    def _log_fits(self, theta: Tables, points: jax.Array) -> jax.Array:
        """How well each table knows each ordering: (points, 3)."""
        items, index = points.astype(int), jnp.arange(self.dimension)
        places = _by_item(points, index.astype(float)[None])
        by_precedence = safe_log(theta.precedences)

        def ahead(own: tuple) -> jax.Array:
            return matmul((own[0][:, None] < places).astype(float), own[1])

        columns = (
            safe_log(theta.places)[index[None], items].sum(axis=1),
            safe_log(theta.successors)[items, jnp.roll(items, -1, axis=1)].sum(axis=1),
            jax.lax.map(ahead, (places.T, by_precedence)).sum(axis=0),
        )
        return jnp.stack(columns, axis=1)

    def _walk(
        self, theta: Tables, choose: Callable, draws: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The ordering that `choose` makes, and its log probability."""
        by_place, by_previous, by_precedence = map(safe_log, theta[:3])
        trust = jax.nn.softmax(theta.log_trust)

        def place(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            (used, previous, ahead), (own, draw) = carry, inputs
            follows = jnp.where(used.any(), by_previous[previous], own)
            # Halved, since an item's precedences over the others largely repeat each other.
            odds = trust[0] * own + trust[1] * follows + trust[2] * ahead / 2
            odds = jnp.where(used, -jnp.inf, odds)
            item = choose(odds, draw)
            carry = used.at[item].set(True), item, ahead - by_precedence[:, item]
            return carry, (item, odds[item] - logsumexp(odds))

        empty = (jnp.zeros(self.dimension, bool), jnp.zeros((), int), by_precedence.sum(axis=1))
        items, log_probabilities = jax.lax.scan(place, empty, (by_place, draws))[1]
        return items.astype(float), log_probabilities.sum()

    def _objection(self, point: np.ndarray) -> str | None:
        is_inside = np.array_equal(np.sort(point), np.arange(self.dimension))
        return None if is_inside else f"each of 0 to {self.dimension - 1} once"


def _by_item(points: jax.Array, values: jax.Array) -> jax.Array:
    """`values`, which are listed by place, listed by the item in that place."""
    rows = jnp.arange(len(points))[:, None]
    return points.at[rows, points.astype(int)].set(jnp.broadcast_to(values, points.shape))
