"""The iterations that the surrogates have asked for, and that are not yet told."""

from typing import NamedTuple

import numpy as np

from smras_jax.simulation.request import Request
from smras_jax.solvers.surrogate.pacing import LARGEST_SIZE, Pending
from smras_jax.storage.archive import Arrays


class OpenRound(NamedTuple):
    request: Request
    is_awaited: np.ndarray  # for each of its points: whether it has yet to become a row


OpenRounds = tuple[OpenRound, ...]  # the oldest first


def opened(request: Request) -> OpenRound:
    wanted = request.wanted[:, :LARGEST_SIZE]
    own = request._replace(points=request.points[:, :LARGEST_SIZE], wanted=wanted)
    return OpenRound(own.with_room(LARGEST_SIZE), own.with_room(LARGEST_SIZE).wanted)


def costs(rounds: OpenRounds, seed: int) -> list[int]:
    """The observations in each of that seed's."""
    each = (int(own.request.size[seed]) * int(own.request.replications[seed]) for own in rounds)
    return list(filter(None, each))


def pending(rounds: OpenRounds, seed: int, dimension: int) -> Pending:
    points = [own.request.points[seed, own.is_awaited[seed]] for own in rounds]
    counts = [own.is_awaited[seed].sum() * int(own.request.replications[seed]) for own in rounds]
    return Pending(np.vstack([np.zeros((0, dimension)), *points]), int(sum(counts)))


def place_of(rounds: OpenRounds, request: Request) -> int | None:
    """Each iteration of a seed has a stream of its own."""
    for place, (own, _) in enumerate(rounds):
        if np.any((own.stream == request.stream) & own.wanted[:, 0] & request.wanted[:, 0]):
            return place
    return None


def as_arrays(rounds: OpenRounds) -> Arrays:
    """With an axis of rounds after that of the seeds."""
    columns = zip(*((*own.request, own.is_awaited) for own in rounds), strict=True)
    names = (*Request._fields, "is_awaited")
    return {name: np.stack(own, axis=1) for name, own in zip(names, columns, strict=False)}


def from_arrays(arrays: Arrays) -> OpenRounds:
    return tuple(
        OpenRound(
            Request(*(arrays[name][:, place] for name in Request._fields)),
            arrays["is_awaited"][:, place],
        )
        for place in range(arrays["size"].shape[1] if arrays else 0)
    )
