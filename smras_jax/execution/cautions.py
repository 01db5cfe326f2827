"""What would make a search misread its problem: noisy or roomless constraints, and float32."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smras_jax.execution import chunks
from smras_jax.execution.session import Session
from smras_jax.results import advice
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.worker import take
from smras_jax.simulation.worksheet import violations_of
from smras_jax.spaces import Space

# Draws near theta_0. If at most two are allowed, the constraints leave little room.
PROBES = 64
# Lines then lead from some of them down the violation's slope, both ways, this many times as far as
# that slope alone would need. On most of them an equality's violation all but vanishes and returns.
LINES, LINE_POINTS, OVERSHOOT, VANISHED = 16, 256, 4, 1 / 25
# The slope is measured over this share of the draws' spread.
NEAR = 0.01
NO_ROOM = (
    "The constraints leave next to no room, as an equality does, so the search can hardly move "
    "and x may be far from the best. Use Simplex for shares of a total, or eliminate a variable."
)


def for_python(session: Session, constraints: Callable | None) -> None:
    if constraints is not None:
        space, points = session.setup.space, probes(session)
        _require_steady(constraints, space, points)
        _check_room(session, lambda own: violations_of(constraints, space.present(own), len(own)))


def for_jax(session: Session, simulator: Simulator) -> None:
    session.if_it_fails = simulator.program.advice
    if not jax.enable_x64.value:
        for text in advice.about_precision(session.setup.space, probes(session)[:1]):
            warnings.warn(text, stacklevel=2)
    if simulator.constraints is not None:
        _check_room(session, lambda own: chunks.violations(simulator, own[None])[0])


def probes(session: Session) -> np.ndarray:
    """The start, and points about it."""
    space, (_, mode, spread) = session.setup.space, session.context.first
    draws = np.random.default_rng(0).normal(size=(PROBES, space.dimension))
    draws[0] = 0
    return np.asarray(space.snap(mode + np.where(space._sloped, spread * draws, 0)))


def _require_steady(constraints: Callable, space: Space, points: np.ndarray) -> None:
    """Of a Python function. One in JAX has no key, and so no noise."""
    xs = space.present(points)
    for index in range(len(points)):
        first, second = (jax.tree.leaves(constraints(take(xs, index))) for _ in range(2))
        if not all(map(_are_equal, first, second)):
            raise ValueError(
                f"constraints gave {first} and then {second} at the same x, but it must have no "
                "noise. Return that quantity from simulate, and limit it with subject_to."
            )


def _check_room(session: Session, violations: Callable) -> None:
    """`violations` takes `PROBES` points at a time."""
    space, points = session.setup.space, probes(session)
    if space.continuous.sum() < 2 or np.sum((ends := violations(points)) <= 0) > 2:
        return
    gaps = NEAR * (points - points[0]) * space.continuous
    rises = violations(points[1:][np.argsort(ends[1:])[PROBES // 2]] + gaps)
    unit = np.where(gaps.any(axis=0), gaps.std(axis=0), 1)
    slope = np.linalg.lstsq(gaps / unit, rises - rises[0])[0]
    if not slope.any():
        return
    multiples = np.linspace(-OVERSHOOT, OVERSHOOT, LINE_POINTS)[:, None]
    steps = multiples * slope * unit / (slope @ slope)
    lines = points[:LINES, None] + ends[:LINES, None, None] * steps
    found = np.concatenate([violations(own) for own in lines.reshape(-1, *points.shape)])
    found = found.reshape(LINES, LINE_POINTS)
    crosses = (found.min(axis=1) < VANISHED * ends[:LINES]) & (np.sum(found <= 0, axis=1) <= 1)
    if crosses.mean() > 1 / 2:
        warnings.warn(NO_ROOM, stacklevel=2)
        session.notes += (NO_ROOM,)


def _are_equal(first: Any, second: Any) -> bool:
    try:
        return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))
    except (TypeError, ValueError):
        return True  # no numbers, which has its own message
