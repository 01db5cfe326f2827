"""Between one seed's surrogate, which has rows of losses, and a run, which has scores."""

from typing import Any, NamedTuple

import numpy as np

from smras_jax.randomness.streams import iteration_of
from smras_jax.search.state import STEPS
from smras_jax.selection.intervals import Event
from smras_jax.selection.shortlist import Ground
from smras_jax.simulation import objectives
from smras_jax.simulation.request import HALVES, Request, Summary, batch_sizes
from smras_jax.solvers.evidence.samples import EXPLORES, Evidence
from smras_jax.solvers.surrogate import noise
from smras_jax.solvers.surrogate.rows import Rows
from smras_jax.solvers.surrogate.solver import Surrogate

# In first spreads: the narrowest distribution from which SMRAS goes on.
LEAST_SPREAD = 1e-4


class Limits(NamedTuple):
    """At its answer: see `Ground`."""

    binds: np.ndarray
    noise: np.ndarray
    margins: np.ndarray
    variances: np.ndarray


def as_iteration(request: Request, summary: Summary) -> tuple[Rows, dict[str, Any]]:
    """The rows of a round, and fields of its `Entry`."""
    size, replications = int(request.size), request.replications
    summary = summary._replace(means=summary.means.astype(float))
    sizes = batch_sizes(replications, HALVES)

    def by_halves(cells: np.ndarray) -> np.ndarray:
        return cells[..., : HALVES * size].reshape(*cells.shape[:-1], size, HALVES)

    with np.errstate(all="ignore"):
        scores, failures = objectives.batch_means(summary, replications, size, HALVES)
        finite = sizes - by_halves(summary.failures)
        halves, weights = -scores[None], (sizes * (failures < replications)[:, None])[None]
        entry = {"sample_size": size, "replications": replications}
        if summary.readings is not None:
            margins, outputs, failed = map(by_halves, summary.readings[:3])
            halves = np.vstack([halves, margins])
            read = sizes - by_halves(summary.readings.margin_failures)
            weights = np.vstack([weights, np.broadcast_to(read, margins.shape)])
            entry["outputs"] = _mean(outputs, sizes - failed, (1, 2))
        gaps = np.where(finite.all(axis=1), halves[..., 0] - halves[..., 1], np.nan)
        values = _mean(halves, weights, 2)
        # To the models, an infinite margin is a failure.
        is_read = np.isfinite(values[1:]).all(axis=0)
        tables = [
            np.where(is_read, own, np.nan).T for own in (values, gaps * replications / HALVES)
        ]
    counts = np.full(size, replications), failures, np.full(size, iteration_of(request.stream) + 1)
    rows = Rows(request.points[:size].astype(float), *tables, *np.array(counts, np.int64))

    scores = np.sort(-rows.values[rows.has_value, 0])
    middle, best = scores[[len(scores) // 2, -1]] if len(scores) else (-np.inf, -np.inf)
    entry |= {"threshold": middle, "best": best, "effective_size": len(scores)}
    means = rows.values[rows.has_value].mean(axis=0) if len(scores) else rows.values[0] + np.nan
    entry |= {"objective": -means[0]} | ({"margins": means[1:]} if len(means) > 1 else {})
    entry["step"] = STEPS.index("3a" if len(scores) else "none")
    return rows, entry


def _mean(values: np.ndarray, weights: np.ndarray, axis: Any) -> np.ndarray:
    shares = weights / weights.sum(axis, keepdims=True)
    return np.sum(shares * np.where(weights > 0, values, 0), axis)


def shrink(own: Surrogate, common: bool, is_leaving: bool, stands: bool) -> np.ndarray:
    """Of theta_0's spreads, to where the optimum may be; NaN if that is not known.

    SMRAS begins as wide as the surrogate's samples, unless the optimum must be near.
    """
    spread = own.findings.spread
    is_sure = not is_leaving or (stands and noise.is_exact(own.rows, common))
    found = np.maximum(
        spread if is_sure and np.isfinite(spread).all() else own.radius, LEAST_SPREAD
    )
    return np.broadcast_to(found if own.has_fit else np.nan, own.centre.shape)


def of_limits(own: Surrogate, count: int) -> Limits:
    found, zeros = own.findings, np.zeros(count)
    if found.margins.size != count:
        return Limits(zeros > 0, zeros, zeros, zeros + np.inf)
    return Limits(found.binds > 0, found.noise, found.margins, found.variances)


def as_ground(
    own: Surrogate, count: int, is_ordered: np.ndarray, unit: np.ndarray, spread: np.ndarray
) -> Ground:
    gradients = np.zeros((count + 2, len(unit)))
    if own.findings.margins.size == count:
        gradients[:-1, is_ordered] = own.findings.gradients
        gradients[0] *= -1
    return Ground(unit, spread / unit, gradients, gradients, *of_limits(own, count))


def events(own: Surrogate, count: int, common: bool) -> Event:
    """Of the score, and of so many margins. Single observations show noise only as errors."""
    rows, found, is_exact = own.rows, own.findings, noise.is_exact(own.rows, common)
    is_noise = not is_exact and found.surprise > noise.LEAST_SURPRISE * own.units[:1].sum()
    sizes = np.append(max(noise.size(rows), found.surprise * is_noise), np.zeros(count))
    if found.margins.size == count:
        sizes[1:] = noise.steps_of_margins(rows)
    rare = found.rare if len(found.rare) == len(sizes) else 0 * sizes
    return Event(np.maximum(sizes, rare), rare > 0)


def hidden_noise(own: Surrogate) -> float:
    """Of the loss. Earlier observations may be spread so widely that beside their unit all noise
    passes for the model's error, until a repeat shows it.
    """
    has_earlier = own.rows.own.size < own.rows.size
    return own.findings.surprise * (has_earlier and np.isnan(noise.of_repeats(own.rows)[0]))


def as_evidence(rows: Rows, slots: int, kept: int, count: int) -> Evidence:
    """With so many margins. Its samples are too wide for any model but the surrogate."""
    points = np.zeros((slots, kept, rows.points.shape[1] + count))
    scores = np.full((slots, kept), -np.inf)
    iterations, replications = np.zeros((2, slots), np.int32)
    for iteration in np.unique(rows.own.streams[rows.own.has_value]):
        own, slot = rows.where((rows.streams == iteration) & rows.has_value), iteration - 1
        iterations[slot], replications[slot] = iteration, own.replications[0]
        points[slot, : own.size] = np.hstack([own.points, own.values[:, 1:]])
        scores[slot, : own.size] = -own.values[:, 0]
    return Evidence(
        iterations, replications, points, scores, np.full(scores.shape, EXPLORES, np.int8)
    )
