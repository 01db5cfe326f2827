"""From runs and their logs, in NumPy and for all seeds at once, to what a `Result` holds."""

import numpy as np

from smras_jax import counts
from smras_jax.answer import evidence, runners_up
from smras_jax.execution.measuring import as_estimate, output_table
from smras_jax.loop import choosing, rounds
from smras_jax.loop.rounds import Log
from smras_jax.loop.state import Entry, Run
from smras_jax.results.estimate import widened
from smras_jax.results.history import COUNTS, Row
from smras_jax.results.result import BOTH, SMRAS, SURROGATE, Outcome
from smras_jax.results.status import Status
from smras_jax.simulation.request import MOST_BATCHES, Summary, batch_sizes
from smras_jax.statistics import Quantile
from smras_jax.storage.snapshots import Units
from smras_jax.tuning import multipliers
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.stopping import Stop

STATUSES = np.array([Status[stop.name].value for stop in Stop])


def reported(runs: Run, rules: Rules) -> Run:
    """Without the large parts that no result needs."""
    unneeded = dict.fromkeys(("scaling", "restarts", "scans", "trail"))
    if rules.space.continuous.any():
        unneeded["evidence"] = None
    winners = type(runs.contest)(runs.contest.points, *[None] * (len(runs.contest) - 1))
    limited = runs.limited and runs.limited._replace(regression=None)  # type: ignore[arg-type]
    return runs._replace(contest=winners, limited=limited, **unneeded)  # type: ignore[arg-type]


def as_row(entry: Entry, units: Units | None = None) -> Row:
    row = {
        name: counts.to_numpy(part)
        if name in ("observations", "failures")
        else np.asarray(part, np.int64 if name in COUNTS else np.float64)
        for name, part in entry._asdict().items()
        if part is not None
    }
    if units is not None:
        row |= {name: units.widened(row[name]) for name in ("threshold", "best")}
    return row


def history(earlier: Row, logs: list[tuple[Log, ...]], latest: Entry) -> Row:
    """Columns of shape (seeds, iterations, ...): the `earlier` ones, and each group's `logs`."""
    seeds, length = len(latest.iteration), int(latest.iteration.max())
    size = max((own[0].integers.shape[1] for own in logs if own), default=0)
    if not size:
        return earlier
    template = next(own[0] for own in logs if own)
    kinds = zip(template, (np.int32, np.float64), strict=True)
    table = Log(*(np.zeros((seeds, length, part.shape[2]), kind) for part, kind in kinds))
    for index, own in enumerate(logs):
        if own:
            log = Log(*map(np.concatenate, zip(*own, strict=True)))
            iteration = log.integers[..., 0]
            turn, seed = np.nonzero(iteration)
            for whole, part in zip(table, log, strict=True):
                whole[index * size + seed, iteration[turn, seed] - 1] = part[turn, seed]
    columns, is_earlier = as_row(rounds.unpacked(table, latest)), np.nonzero(earlier["iteration"])
    for name, part in earlier.items():
        columns[name][is_earlier] = part[is_earlier]
    return columns


def outcome(runs: Run, units: Units, rules: Rules, maximize: bool) -> Outcome:
    """Of finished runs."""
    summary, replications = _final_summary(runs, units), runs.closing.replications
    estimate = as_estimate(summary, replications, 1, rules.terms, maximize)
    batches = summary.means, batch_sizes(replications, MOST_BATCHES)
    interval, is_widened = widened(estimate.interval, *batches, *_event(runs, units, rules))
    stop = np.asarray(choosing.status(runs))
    stop = np.where(np.isnan(estimate.value) & (stop <= Stop.CONVERGED), Stop.FAILED, stop)
    estimate, status = estimate._replace(interval=interval), STATUSES[stop]
    finished = _outcome(runs, runs.contest.points[:, 0], *estimate, status)
    outputs, limits = output_table(summary.readings, replications, 1), finished.limits
    if runs.limited is not None:
        binds = multipliers.binds(runs.limited.multipliers)
        limits = np.dstack([runs.limited.screen.verdict.astype(np.float64), binds])
    if rules.keeps_evidence and not rules.space.continuous.any():
        finished = finished._replace(runners_up=_runners_up(runs, rules))
    with np.errstate(over="ignore"):
        gain = units.unit[:, None] * runs.start.gain
    return finished._replace(gain=gain, is_widened=is_widened, outputs=outputs, limits=limits)


def _final_summary(runs: Run, units: Units) -> Summary:
    """Of the observations that value the answer, in the user's units."""
    closing, level, unit = runs.closing, units.final_level, units.final_unit
    with np.errstate(over="ignore"):
        means, worst = level[:, None] + unit[:, None] * closing.means, level + unit * closing.worst
    readings = closing.readings
    if readings is not None and units.final_outputs is not None:
        each = (slice(None), None, None, None)
        readings = readings._replace(
            outputs=units.final_outputs[..., None] + readings.outputs,
            quantiles=level[each] + unit[each] * readings.quantiles,
        )
    return Summary(means, closing.failures, worst, None, None, readings)


def _event(runs: Run, units: Units, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """The largest noise that the search saw in one observation, and whether it was a rare event."""
    with np.errstate(over="ignore"):
        size = units.unit * np.fmax(runs.events.size, runs.events.lone)
    is_rare = (runs.events.seen > 0) | (runs.events.lone > 0)
    is_quantile = rules.terms is not None and isinstance(rules.terms.objective.statistic, Quantile)
    if runs.limited is not None or is_quantile:
        # Merits are not the objective, and order statistics need no allowance.
        size = 0 * size
    return size, is_rare


def either(is_done: np.ndarray, finished: Outcome, so_far: Outcome) -> Outcome:
    """For each seed, the one that it has."""
    so_far = so_far._replace(runners_up=np.full_like(finished.runners_up, np.nan))
    pairs = zip(finished, so_far, strict=True)
    return Outcome(*(np.where(is_done, own.T, other.T).T for own, other in pairs))


def _runners_up(runs: Run, rules: Rules) -> np.ndarray:
    seen = zip(*evidence.unpacked(runs.evidence, runs.search.iteration), strict=True)
    each = zip(runs.contest.points[:, 0], seen, ~runs.noise.is_absent, strict=True)
    return np.stack(
        [runners_up.of(x, evidence.Evidence(*own), rules.common, noisy) for x, own, noisy in each]
    )


def unfinished(runs: Run, points: np.ndarray) -> Outcome:
    none = np.zeros(len(points), np.int64)
    unknown = none + np.nan, np.tile([-np.inf, np.inf], (len(points), 1)), none, none
    return _outcome(runs, points, *unknown, STATUSES[none + Stop.INTERRUPTED])


def _outcome(runs: Run, points: np.ndarray, *parts: np.ndarray) -> Outcome:
    value, interval, observations, failures, status = parts
    columns = 0 if runs.latest.outputs is None else runs.latest.outputs.shape[1]
    limits = 0 if runs.limited is None else runs.limited.multipliers.values.shape[1]
    return Outcome(
        points=points,
        value=value,
        interval=interval,
        final_observations=observations,
        final_failures=failures,
        observations=counts.to_numpy(runs.ledger.spent),
        failures=counts.to_numpy(runs.ledger.failed),
        iterations=runs.search.iteration.astype(np.int64),
        status=status,
        gain=np.full((len(points), 2), np.nan),
        is_widened=np.zeros(len(points), bool),
        outputs=np.tile([np.nan, -np.inf, np.inf, 0, 0], (len(points), columns, 1)),
        limits=np.tile([-np.inf, np.nan, np.inf, 0], (len(points), limits, 1)),
        ignores_rng=np.zeros(len(points), bool),
        runners_up=np.zeros((len(points), 0, points.shape[1])),
        solver=_solvers(runs),
    )


def _solvers(runs: Run) -> np.ndarray:
    if runs.incumbent is None:
        return np.full(len(runs.stage), SMRAS)
    first = np.where(runs.incumbent.iterations > 0, BOTH, SMRAS)
    return np.where(runs.incumbent.is_alone, SURROGATE, first)
