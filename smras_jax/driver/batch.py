"""The pure steps, compiled over a batch of seeds, with one transfer to the host an iteration."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import compiling, search
from smras_jax.answer.evidence import kept_points
from smras_jax.driver.pacing import Plan
from smras_jax.pytrees import Pytree
from smras_jax.results.history import CORRELATED
from smras_jax.search.ranking import usable_scores
from smras_jax.search.step import select
from smras_jax.simulation.request import Reply, batch_means, batch_sizes, capacity_for
from smras_jax.spaces import Space

HALVES = 2


def bucket_for(size: int, seeds: int) -> int:
    """The padded sample size. Only the search's own cheap work is padded, so buckets are wide."""
    bucket = 32 if seeds > 4 else 128
    while bucket < size:
        bucket *= 4
    return bucket


class Steps(NamedTuple):
    propose: Callable
    recheck: Callable
    update: Callable


def steps_for(state: search.State, size: int) -> Steps:
    (device,) = state.anchor.devices()
    numbers = size * (state.anchor.size + len(state.anchor))
    return _compiled(device.platform, is_small=size <= 128 and numbers <= 2048)


@functools.cache
def _compiled(platform: str, is_small: bool) -> Steps:
    options = compiling.for_search(platform, is_small)
    return Steps(
        jax.jit(propose, static_argnames=("size", "with_anchor"), compiler_options=options),
        jax.jit(recheck, compiler_options=options),
        jax.jit(update, static_argnames="keeps_evidence", compiler_options=options),
    )


class Report(Pytree):
    """Named arrays, each with a leading axis of seeds, packed into one."""

    def __init__(self, fields: dict[str, jax.Array]) -> None:
        self.layout = tuple((name, part.shape) for name, part in fields.items())
        parts = [part.astype(float).reshape(len(part), -1) for part in fields.values()]
        self.packed = jnp.concatenate(parts, axis=1)

    def fetch(self) -> dict[str, np.ndarray]:
        packed, fields, begin = jax.device_get(self.packed), {}, 0
        for name, shape in self.layout:
            end = begin + math.prod(shape[1:])
            fields[name], begin = packed[:, begin:end].reshape(shape), end
        return fields


def _each_seed(function: Callable, *arguments: Any) -> Any:
    """`vmap`, but for a lone seed, where it would only double the time spent on tracing."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    alone = function(*jax.tree.map(lambda part: jax.lax.squeeze(part, [0]), arguments))
    return jax.tree.map(lambda part: jax.lax.expand_dims(part, [0]), alone)


def _own(settings: search.Settings, plan: Plan) -> search.Settings:
    settings = copy.copy(settings)
    settings.mixing = plan.mixing  # type: ignore[assignment]
    if settings.smoothing is not None:
        settings.smoothing = plan.smoothing  # type: ignore[assignment]
    return settings


def _padded(array: jax.Array, size: int) -> jax.Array:
    widths = [(0, 0), (0, capacity_for(size) - array.shape[1])] + [(0, 0)] * (array.ndim - 2)
    return jnp.pad(array, widths)


def propose(
    state: search.State,
    space: Space,
    settings: search.Settings,
    plan: Plan,
    size: int,
    with_anchor: bool,
) -> tuple[search.State, search.Proposal, jax.Array, jax.Array]:
    """The state as planned, its proposal, and the `points` and `wanted` of a request.

    `with_anchor`, the point after the sample is the one that step 3c would observe again.
    """

    def one(state: search.State, plan: Plan) -> tuple:
        is_live = plan.replications > 0
        fresh = search.init(state.seed, space, settings)._replace(iteration=state.iteration)
        state = select(plan.restart & is_live, fresh, state)
        state = state._replace(sample_size=jnp.where(is_live, plan.size, state.sample_size))
        proposal = search.propose(state, space, _own(settings, plan), size)
        points, wanted = proposal.points, proposal.wanted
        if with_anchor:
            is_anchor = jnp.arange(size, dtype=np.int32) == plan.size
            points = jnp.where(is_anchor[:, None], state.anchor[None], points)
            wanted |= is_anchor & jnp.isfinite(state.threshold)
        return state, proposal, points, wanted & is_live

    state, proposal, points, wanted = _each_seed(one, state, plan)
    return state, proposal, _padded(points, size), _padded(wanted, size)


def _observed(reply: Reply, plan: Plan, size: int) -> tuple[search.Observed, jax.Array]:
    halves, failures = batch_means(reply, plan.replications, size, HALVES)
    count = jnp.maximum(plan.replications, 1)[:, None]
    second = (batch_sizes(plan.replications, HALVES)[:, 1:] / count).astype(float)
    scores = halves[..., 0] * (1 - second) + halves[..., 1] * second
    observed = search.Observed(
        scores=jnp.where(failures < count, scores, jnp.nan),
        halves=jnp.where(count[..., None] > 1, halves, jnp.nan),
        violations=None if reply.violations is None else reply.violations[:, :size],
    )
    return observed, failures


def _demoted(
    observed: search.Observed, failures: jax.Array, plan: Plan, proposal: search.Proposal
) -> search.Observed:
    """Move the points that often fail, in their order, behind all the others."""
    is_usable = proposal.wanted & jnp.isfinite(observed.scores)
    if observed.violations is not None:
        is_usable &= observed.violations <= 0
    is_suspect = failures > plan.replications[:, None] // 20
    best_suspect = jnp.where(is_usable & is_suspect, observed.scores, -jnp.inf).max(axis=1)
    worst_other = jnp.where(is_usable & ~is_suspect, observed.scores, jnp.inf).min(axis=1)
    drop = jnp.maximum(best_suspect - worst_other, 0)[:, None]
    return observed._replace(scores=jnp.where(is_suspect, observed.scores - drop, observed.scores))


def recheck(
    state: search.State,
    settings: search.Settings,
    plan: Plan,
    proposal: search.Proposal,
    reply: Reply,
) -> tuple[jax.Array, jax.Array]:
    """The `points` and `wanted` of step 3c's request. The host need not wait to learn who is in."""
    size = proposal.counted.shape[1]
    observed = _demoted(*_observed(reply, plan, size), plan, proposal)
    needed = jax.vmap(search.needs_recheck, (0, None, 0, 0))(state, settings, proposal, observed)
    return _padded(state.anchor[:, None], size), _padded(needed[:, None], size)


def update(
    state: search.State,
    space: Space,
    settings: search.Settings,
    plan: Plan,
    proposal: search.Proposal,
    replies: tuple[Reply, ...],
    keeps_evidence: bool,
) -> tuple[search.State, Report]:
    size = proposal.counted.shape[1]
    observed, failures = _observed(replies[0], plan, size)
    scores, failed_again = observed.scores, None
    if settings.threshold_rises:
        # The anchor has a reply of its own, or else follows the sample.
        again, failed = _observed(replies[1], plan, 1) if replies[1:] else (observed, failures)
        place = jnp.arange(len(scores)), 0 if replies[1:] else plan.size
        observed, failed_again = observed._replace(recheck=again.scores[place]), failed[place]
        failures = jnp.where(proposal.counted, failures, 0)
    is_flaky = jnp.any((failures > 0) & (failures < plan.replications[:, None]), axis=1)
    observed = _demoted(observed, failures, plan, proposal)

    def one(
        before: search.State, plan: Plan, proposal: search.Proposal, observed: search.Observed
    ) -> tuple:
        state, record = search.update(before, space, _own(settings, plan), proposal, observed)
        fields = _describe(state, space, record, proposal, observed)
        return select(plan.replications > 0, state, before), fields

    state, fields = _each_seed(one, state, plan, proposal, observed)
    if keeps_evidence:
        fields |= _each_seed(_evidence, proposal, observed._replace(scores=scores))
    if failed_again is not None:
        failures = jnp.column_stack([failures, jnp.where(fields["step"] == 2, failed_again, 0)])
    # In two parts, each of which a float holds exactly.
    carried, low = jnp.divmod((failures % 1024).sum(axis=1, dtype=np.int32), 1024)
    high = carried + (failures // 1024).sum(axis=1, dtype=np.int32)
    return state, Report(
        fields | {"is_flaky": is_flaky, "failures_high": high, "failures_low": low}
    )


def _describe(
    state: search.State,
    space: Space,
    record: search.Record,
    proposal: search.Proposal,
    observed: Any,
) -> dict[str, jax.Array]:
    charged = proposal.wanted
    if observed.violations is not None:
        charged &= observed.violations <= 0
    differs = jnp.abs(observed.halves[:, 0] - observed.halves[:, 1]) > 0
    return {
        "charged": charged.sum() + (record.step == 2),
        "is_noisy": jnp.any(charged & differs),
        "next_size": state.sample_size,
        "blind": state.blind,
        "agreement": record.agreement,
        "threshold": state.threshold,
        "best": record.best,
        "elite_fraction": state.elite_fraction,
        "step": record.step,
        "effective_size": record.effective_size,
        "reliability": state.reliability,
        "mean": record.mode,
        "spread": record.spread,
        "correlation": space.correlation(state.smoothed, min(space.dimension, CORRELATED)),
    }


def _evidence(proposal: search.Proposal, observed: search.Observed) -> dict[str, jax.Array]:
    points, scores = proposal.points, usable_scores(proposal, observed)
    scores = jnp.where(proposal.wanted, scores, -jnp.inf)
    kept = kept_points(points.shape[1])
    if kept < len(scores):
        scores, order = jax.lax.top_k(scores, kept)
        points = points[order]
    return {"points": points, "scores": scores}
