"""The answer of a solver that had the run before SMRAS, and its place in the finals."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer.candidates import Candidate
from smras_jax.answer.finalists import Entries, Shortlist
from smras_jax.control import select
from smras_jax.pytrees import Array


class Role(enum.IntEnum):
    """Files hold these numbers, so they stay."""

    NONE = 0  # that solver has given up
    ALONE = 1  # it has the run still, and its answer is the only finalist
    STANDING = 2  # SMRAS went on from it, and must prove better

    @property
    def code(self) -> np.int32:
        return np.int32(self)


class Incumbent(NamedTuple):
    role: Array
    iterations: Array  # that its solver made
    point: Array
    beats_start: Array  # so plainly that no duel is needed
    variances: Array  # of the errors of its margins

    @property
    def is_alone(self) -> Array:
        return self.role == Role.ALONE.code

    @property
    def stands(self) -> Array:
        return self.role == Role.STANDING.code


def init(start: jax.Array, limits: int) -> Incumbent:
    zero = jnp.zeros((), np.int32)
    return Incumbent(zero + Role.ALONE.code, zero, start, jnp.zeros((), bool), jnp.zeros(limits))


def shortlist(listed: Shortlist, incumbent: Incumbent) -> Shortlist:
    def replaced(entries: Entries, is_listed: bool) -> Entries:
        points = jnp.broadcast_to(incumbent.point, entries.points.shape)
        own = Entries(points, jnp.broadcast_to(is_listed, entries.is_listed.shape))
        return select(incumbent.is_alone, own, entries)

    others = {name: replaced(getattr(listed, name), False) for name in ("rivals", "peak", "uphill")}
    return listed._replace(favourites=replaced(listed.favourites, True), **others)


def foreseen(entrants: Candidate, incumbent: Incumbent, margins: Array, noise: Array) -> Candidate:
    """If it is alone, the screen begins with what its solver knew of its margins."""
    tiny = jnp.finfo(noise.dtype).tiny
    worth = jnp.min(noise / incumbent.variances.clip(tiny)).clip(1)
    known = {"count": worth, "margins": margins, "variances": incumbent.variances, "noise": noise}
    each = {name: jnp.broadcast_to(known[name], getattr(entrants, name).shape) for name in known}
    return select(incumbent.is_alone, entrants._replace(**each), entrants)
