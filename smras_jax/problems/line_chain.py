"""The continuous-time Markov chain of a line of unreliable servers."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


@functools.lru_cache(maxsize=4096)
def throughput(
    buffers: tuple[int, ...],
    service: tuple[float, ...],
    failure: tuple[float, ...],
    repair: tuple[float, ...],
    fails_when_idle: bool,
) -> float:
    """Jobs a unit of time in the steady state.

    A state holds, for each buffer, the jobs that the server before it has finished and the server
    after it has not, and for each server whether it is down.
    """
    servers = len(service)
    shape = [size + 3 for size in buffers] + [2] * servers
    grid = np.indices(shape, dtype=np.int16).reshape(len(shape), -1)
    jobs, down = grid[: servers - 1], grid[servers - 1 :].astype(bool)

    possible = np.ones(grid.shape[1], bool)
    blocked = np.zeros_like(down)
    for i in reversed(range(servers - 1)):
        room = buffers[i] + ~blocked[i + 1]
        blocked[i] = jobs[i] == room + 1
        possible &= jobs[i] <= room + 1
    busy = ~blocked
    busy[1:] &= jobs > 0
    if not fails_when_idle:
        possible &= ~np.any(down & ~busy, axis=0)

    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    job_strides = np.concatenate([[0], strides[: servers - 1], [0]])
    position = np.cumsum(possible) - 1
    sources, targets, rates = [], [], []
    for i in range(servers):
        down_stride = strides[servers - 1 + i]
        for enabled, jump, rate in (
            (busy[i] & ~down[i], job_strides[i + 1] - job_strides[i], service[i]),
            ((busy[i] | fails_when_idle) & ~down[i], down_stride, failure[i]),
            (down[i], -down_stride, repair[i]),
        ):
            states = np.flatnonzero(enabled & possible)
            sources.append(position[states])
            targets.append(position[states + jump])
            rates.append(np.full(len(states), rate))
    source, target, speed = map(np.concatenate, (sources, targets, rates))
    probability = _stationary(source, target, speed, int(possible.sum()))
    return float(service[-1] * probability @ (busy[-1] & ~down[-1])[possible])


def _stationary(
    sources: np.ndarray, targets: np.ndarray, rates: np.ndarray, size: int
) -> np.ndarray:
    """Solve the balance equations iteratively: a direct solver fills in badly at five servers."""
    leaving = np.bincount(sources, rates, size)
    jumps = sparse.csr_array((rates / leaving[sources], (targets, sources)), (size, size))
    uniform = np.full(size, 1 / size)
    # Adding the total makes the singular system regular, with the same solution.
    system = linalg.LinearOperator(
        (size, size), lambda flow: flow - jumps @ flow + uniform * flow.sum(), dtype=float
    )
    flow, failed = linalg.gcrotmk(system, uniform, uniform, rtol=1e-10)
    if failed:
        raise RuntimeError("The Markov chain's equations did not converge. Use smaller buffers.")
    probability = flow / leaving
    return probability / probability.sum()
