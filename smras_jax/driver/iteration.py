"""One iteration of a batch: propose, observe, update, and then the bookkeeping."""

import functools
from collections.abc import Generator

import jax.numpy as jnp
import numpy as np

from smras_jax.answer.evidence import Sample, forget_old
from smras_jax.driver import batch, budget, pacing, scanning, stopping
from smras_jax.driver.progress import Gauges, Progress, Setup
from smras_jax.randomness.streams import Purpose, label
from smras_jax.results.history import Row
from smras_jax.search import Settings
from smras_jax.search.sampling import most_draws
from smras_jax.simulation.request import Reply, Request, batch_sizes


def iterate(
    setup: Setup, on_device: tuple, progress: Progress, plan: pacing.Plan
) -> Generator[Request, Reply, Progress]:
    """Yield what is to be observed, and return the progress after it."""
    space, settings = on_device
    progress = yield from scanning.scan_if_due(setup, progress, plan)
    done, is_live = progress.last["iteration"], plan.replications > 0
    draws = most_draws(plan.size) if settings.skips_repeats else plan.size
    # On a device a spare lane costs less than a second request, so the anchor of step 3c goes
    # along with every sample. It is charged, and looked at, only if that step is taken.
    with_anchor = settings.threshold_rises and not setup.on_host
    size = batch.bucket_for(int(draws[is_live].max()) + with_anchor, len(done))
    steps = batch.steps_for(progress.state, size)
    state, proposal, points, wanted = steps.propose(
        progress.state, space, settings, plan, size, with_anchor
    )
    streams = label(Purpose.OBSERVE, done)
    sizes = np.where(is_live, plan.size + with_anchor, 0)
    request = Request(setup.seeds, streams, points, wanted, sizes, plan.replications, batch.HALVES)
    reply, level, unit = _narrowed(setup, settings, request, (yield request))
    replies: tuple[Reply, ...] = (reply,)

    if settings.threshold_rises and not with_anchor:
        points, wanted = steps.recheck(state, settings, plan, proposal, reply)
        if not setup.config.common_random_numbers:
            streams = label(Purpose.RECHECK, done)
        sizes = is_live.astype(np.int32)
        again = yield request._replace(streams=streams, points=points, wanted=wanted, sizes=sizes)
        replies += (_narrowed(setup, settings, request, again)[0],)

    keeps_evidence = setup.config.refine or setup.is_constrained or setup.prefers_sample
    state, report = steps.update(state, space, settings, plan, proposal, replies, keeps_evidence)
    fields = report.fetch()
    with np.errstate(over="ignore"):
        for name in ("threshold", "best"):
            fields[name] = level + unit * fields[name]
    row = _row(progress, plan, fields)
    gauges = stopping.judge(setup, progress, _gauges(setup, progress, plan, fields), row, fields)
    samples = progress.samples
    if keeps_evidence:
        sample = Sample.of(row, fields["points"], fields["scores"], level, unit)
        samples = (*samples, sample)
    last = {name: _where(is_live, row[name], progress.last[name]) for name in row}
    gauges = Gauges(*map(functools.partial(_where, is_live), gauges, progress.gauges))
    samples = forget_old(samples, last["iteration"], budget.planned_iterations(setup))
    return Progress(state, last, gauges, (*progress.rows, row), samples)


def _where(mask: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new if mask.all() else np.where(mask.reshape(-1, *[1] * (new.ndim - 1)), new, old)


def _narrowed(
    setup: Setup, settings: Settings, request: Request, reply: Reply
) -> tuple[Reply, np.ndarray, np.ndarray]:
    """The reply in JAX's floats, as (score - level) / unit; and that level and unit.

    Python's float64 can have an offset or a scale that float32 would lose. Where only ranks
    matter, both are taken out first.
    """
    level, unit = np.zeros(len(setup.seeds)), np.ones(len(setup.seeds))
    if not setup.on_host:
        return reply, level, unit
    if settings.weighs_by_rank and not settings.threshold_rises:
        for seed, cells in enumerate(reply.means):
            seen = np.sort(cells[(cells != 0) & (reply.failures[seed] == 0)])
            if len(seen):
                level[seed] = seen[len(seen) // 2]
                gaps = np.sort(np.abs(seen - level[seed])[seen != level[seed]])
                unit[seed] = gaps[len(gaps) // 2] if len(gaps) else abs(level[seed])
    sizes = np.maximum(batch_sizes(request.replications, batch.HALVES), 1)
    finite_share = 1 - reply.failures / np.tile(sizes, reply.failures.shape[1] // batch.HALVES)
    finfo = np.finfo(jnp.result_type(float))

    def narrow(values: np.ndarray) -> np.ndarray:
        return np.clip(values, finfo.min / 2, finfo.max / 2).astype(finfo.dtype)

    with np.errstate(over="ignore"):
        means = narrow((reply.means - finite_share * level[:, None]) / unit[:, None])
        worst = narrow((reply.worst - level) / unit)
    violations = reply.violations
    if violations is not None:
        violations = narrow(np.where(violations > 0, np.maximum(violations, finfo.tiny), 0))
    return Reply(means, reply.failures, worst, violations), level, unit


def _row(progress: Progress, plan: pacing.Plan, fields: Row) -> Row:
    last = progress.last
    charged, high, low = (
        fields[name].astype(np.int64) for name in ("charged", "failures_high", "failures_low")
    )
    counts = {
        "iteration": np.where(plan.replications > 0, last["iteration"] + 1, 0),
        "observations": progress.spent + charged * plan.replications,
        "failures": last["failures"] + 1024 * high + low,
        "sample_size": plan.size,
        "replications": plan.replications,
        "restarts": last["restarts"] + plan.restart,
    }
    return {name: (counts | fields)[name].astype(part.dtype) for name, part in last.items()}


def _gauges(setup: Setup, progress: Progress, plan: pacing.Plan, fields: Row) -> Gauges:
    gauges, repeated = progress.gauges, ~np.isnan(fields["agreement"])
    return gauges._replace(
        next_size=fields["next_size"].astype(np.int64),
        log_replications=pacing.steer(setup, plan, gauges.log_replications, fields["agreement"]),
        is_noiseless=gauges.is_noiseless & (fields["is_noisy"] == 0),
        is_flaky=gauges.is_flaky | (fields["is_flaky"] != 0),
        last_repeat=np.where(repeated, progress.last["iteration"] + 1, gauges.last_repeat),
        sunk=np.zeros_like(gauges.sunk),
    )
