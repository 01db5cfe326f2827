"""Fresh observations decide among the finalists."""

import math
from collections.abc import Generator

import numpy as np

from smras_jax.answer import finalists
from smras_jax.driver import measuring
from smras_jax.driver.progress import Setup
from smras_jax.limits import REPLICATIONS
from smras_jax.randomness.streams import Purpose, label
from smras_jax.simulation.request import Reply, Request, batch_sizes

CHECK_BATCHES = 32
# A race admits one finalist for this many of its observations.
LEAST_EACH = 6


def allowed(
    setup: Setup, lists: list[finalists.Shortlist]
) -> Generator[Request, Reply, tuple[list[np.ndarray], np.ndarray, np.ndarray]]:
    """For each seed: its distinct, allowed finalists, the favourite first; the modelled point, or
    else the favourite again; and whether any is allowed.
    """
    entries = [setup.space.snap(np.vstack(own)) for own in lists]
    passes = yield from measuring.which_allowed(setup, entries)
    fields, modelled, has_any = [], [], []
    for own, points, passed in zip(lists, entries, passes, strict=True):
        ends = np.cumsum([len(part) for part in own])
        favourites, rivals, peak, uphill, _ = np.split(np.arange(len(points)), ends)
        first = favourites[passed[favourites]][:1]
        places = [*first, *rivals[passed[rivals]]]
        field = points[places or [0]]
        firsts = np.sort(np.unique(field, axis=0, return_index=True)[1])
        fields.append(field[firsts[: finalists.MOST_RIVALS + 1]])
        # If a constraint cuts the way uphill, the optimum is on it, and the average short of it.
        before_wall = uphill[: np.argmin([*passed[uphill], True])][-1:]
        modelled.append(points[[*peak[passed[peak]], *before_wall, *places, 0][0]])
        has_any.append(len(places) > 0)
    return fields, np.array(modelled), np.array(has_any)


def race(
    setup: Setup, done: np.ndarray, fields: list[np.ndarray], allowance: np.ndarray
) -> Generator[Request, Reply, tuple[np.ndarray, np.ndarray]]:
    """Successive halving: the winners, and the observations (spent, failed)."""
    fields = [
        own[: max(int(most // LEAST_EACH), 1)] for own, most in zip(fields, allowance, strict=True)
    ]
    totals = [np.zeros(len(own)) for own in fields]
    spent, failed = np.zeros((2, len(fields)), np.int64)
    for turn in range(math.ceil(math.log2(max(map(len, fields))))):
        sizes = np.array([len(own) for own in fields])
        turns_left = np.ceil(np.log2(np.maximum(sizes, 2))).astype(np.int64)
        left = allowance - spent
        replications = np.clip(left // (turns_left * sizes), left >= sizes, REPLICATIONS)
        replications = np.where(sizes > 1, replications, 0)
        streams = label(Purpose.RACE + turn, done)
        means, _, failures, _ = yield from measuring.observe(
            setup.seeds, streams, fields, replications
        )
        spent += sizes * replications
        failed += failures.sum(axis=1)
        for seed in np.flatnonzero(replications):
            size = sizes[seed]
            has_value = failures[seed, :size] < replications[seed]
            share = replications[seed] / allowance[seed]
            total = totals[seed] + np.where(has_value, share * means[seed, :size, 0], -np.inf)
            best = np.argsort(-total, kind="stable")[: (size + 1) // 2]
            fields[seed], totals[seed] = fields[seed][best], total[best]
    return np.array([own[0] for own in fields]), np.stack([spent, failed])


def check(
    setup: Setup,
    done: np.ndarray,
    points: np.ndarray,
    favoured: np.ndarray,
    allowance: np.ndarray,
    doubt: float,
) -> Generator[Request, Reply, tuple[np.ndarray, np.ndarray]]:
    """The `favoured` points, but for those that prove worse by `doubt` standard errors.

    Also the observations (spent, failed).
    """
    differs = np.any(points != favoured, axis=1)
    replications = np.where(differs, np.minimum(allowance // 2, REPLICATIONS), 0)
    if not replications.any():
        return points, np.zeros((2, len(points)), np.int64)
    pairs, streams = list(np.stack([points, favoured], axis=1)), label(Purpose.CHECK, done)
    means, _, failures, _ = yield from measuring.observe(
        setup.seeds, streams, pairs, replications, CHECK_BATCHES
    )
    is_worse = failures[:, 1] > failures[:, 0]
    for seed, sizes in enumerate(batch_sizes(replications, CHECK_BATCHES)):
        losses = (means[seed, 0] / 2 - means[seed, 1] / 2)[sizes > 0]
        losses /= np.abs(losses).max(initial=np.finfo(float).tiny)
        error = losses.std(ddof=1) / math.sqrt(len(losses)) if len(losses) > 1 else 0
        is_worse[seed] |= not len(losses) or losses.mean() > doubt * error
    chosen = np.where(is_worse[:, None], points, favoured)
    return chosen, np.stack([2 * replications, failures.sum(axis=1)])
