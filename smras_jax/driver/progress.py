"""What a run is, and how far it has come."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax import compiling, search
from smras_jax.answer.evidence import Sample
from smras_jax.config import Config
from smras_jax.results.history import Row, empty_row
from smras_jax.spaces import Space


class Setup(NamedTuple):
    space: Space
    config: Config
    maximize: bool
    seeds: np.ndarray  # (seeds, 2)
    is_batch: bool
    is_constrained: bool
    on_host: bool  # whether the observations come from Python, in float64
    origin: tuple[np.ndarray, np.ndarray]  # the mode and the spread of theta_0

    @property
    def prefers_sample(self) -> bool:
        """Division by the density keeps a discrete distribution flat, so its mode says little."""
        divides = search.Settings(self.config, self.space).density_power is not None
        return divides and not self.space.continuous.any()


class Gauges(NamedTuple):
    """What the host knows of each seed beyond its last row of history."""

    next_size: np.ndarray  # N after step 3
    log_replications: np.ndarray  # the M that the noise asks for; NaN until it is measured
    is_noiseless: np.ndarray  # every repeated observation so far was the same
    is_flaky: np.ndarray  # some point has had both failed and finite replications
    last_repeat: np.ndarray  # the last iteration that repeated its observations
    saw_order: np.ndarray  # since the last restart, some sample ranked its points
    unchanged: np.ndarray  # iterations for which the mode has stayed where it is
    unpaid: np.ndarray  # iterations in a row whose points all broke the constraints
    scans: np.ndarray  # how many times a scan has been due
    restart: np.ndarray  # whether the next iteration starts again from theta_0
    verdict: np.ndarray  # the text of a status that no larger budget would change, or ""
    sunk: np.ndarray  # observations since the last row: of a scan, or of an earlier closing


class Progress(NamedTuple):
    """A batch between two iterations. It is never changed in place, so Ctrl-C cannot tear it."""

    state: search.State
    last: Row  # each seed's latest row
    gauges: Gauges
    rows: tuple[Row, ...]
    samples: tuple[Sample, ...]

    @property
    def spent(self) -> np.ndarray:
        return self.last["observations"] + self.gauges.sunk


@compiling.hasty_jit
def origin_of(space: Space) -> tuple[jax.Array, jax.Array]:
    return space.mode(space.initial()), space.spread(space.initial())


@compiling.hasty_jit
def _init(seeds: jax.Array, space: Space, settings: search.Settings) -> search.State:
    return jax.vmap(search.init, (0, None, None))(seeds, space, settings)


def begin(setup: Setup, theta: Any = None) -> Progress:
    """Before iteration 0. `theta`, with a leading axis of seeds, replaces the first theta-hat."""
    count, settings = len(setup.seeds), search.Settings(setup.config, setup.space)
    state = _init(setup.seeds, setup.space, settings)
    if theta is not None:
        state = state._replace(theta=theta, smoothed=theta)
    zeros = np.zeros(count, np.int64)
    gauges = Gauges(
        next_size=zeros + int(settings.sample_size),
        log_replications=zeros + math.nan,
        is_noiseless=zeros == 0,
        is_flaky=zeros != 0,
        last_repeat=zeros,
        saw_order=zeros != 0,
        unchanged=zeros,
        unpaid=zeros,
        scans=zeros,
        restart=zeros != 0,
        verdict=np.full(count, "", "U32"),
        sunk=zeros,
    )
    last = empty_row(count, setup.space.dimension)
    last["reliability"] += 1
    return Progress(state, last, gauges, (), ())
