"""Real variables that vary by factors."""

from typing import Any

import numpy as np

from smras_jax.spaces.axes import Sinh
from smras_jax.spaces.layouts import broadcast, require
from smras_jax.spaces.ordered import Ordered
from smras_jax.support.pytrees import Aside

# The scale is logarithmic down to about this share of the start's distance from the bound.
KNEE = 1 / 16
# Of u, so that x stays finite.
HIGHEST = 40


class Magnitude(Ordered):
    """Real numbers from `lower` up, such as rates or sizes, on a logarithmic scale.

    The normal is over u, with x = lower + unit * sinh(u). That turns linear near `lower`, so the
    bound can be reached. It ends at `upper`, or 10^16 times as far from `lower` as `start` is.
    `scale` and the history are in units of u: 1 is a factor of e.
    """

    is_whole = False

    def __init__(
        self, start: Any, scale: Any = 1.0, *, lower: Any = 0.0, upper: Any = np.inf
    ) -> None:
        layout, given = broadcast(start=start, scale=scale, lower=lower, upper=upper)
        given = {name: part.astype(np.float64) for name, part in given.items()}
        first, least, most = given["start"], given["lower"], given["upper"]
        require(
            np.isfinite(first - least) & (first > least),
            "start is {} and lower is {}. Pass a finite start above a finite lower",
            first,
            least,
        )
        unit = KNEE * (first - least)
        highest = np.minimum(most, least + unit * np.sinh(HIGHEST))
        self._lay_out(layout, given | {"upper": highest}, Sinh(least, most, unit))
        self._given = Aside(given)
