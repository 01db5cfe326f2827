"""Checkpoints and optimizers of format version 1, as runs of today.

Those files hold observations without the points that they were made at. What was told for a sample
is kept, because its points follow from the state and from `version_1_rules`. What was told for a
scan or for the answer is counted, and credited to no point.
"""

import warnings
from typing import Any

import jax
import numpy as np

from smras_jax import counts
from smras_jax.answer import evidence
from smras_jax.answer.evidence import Evidence
from smras_jax.config import Config
from smras_jax.control import each_seed, select
from smras_jax.loop import planning, updating
from smras_jax.loop.planning import Plan, Round
from smras_jax.loop.state import Entry, Run, Stage
from smras_jax.simulation.request import HALVES
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.storage import descriptions, snapshots, version_1_rules
from smras_jax.storage.archive import ungroup
from smras_jax.storage.snapshots import Snapshot, Units
from smras_jax.tuning.ledger import Ledger
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.stopping import Stop

Arrays = dict[str, np.ndarray]


def checkpoint(
    path: Any, header: dict[str, Any], arrays: Arrays, blank: Run, rules: Rules, config: Config
) -> Snapshot:
    saved, before = _snapshot(header, arrays, blank, rules), header["identity"]["config"]
    if not header["replies"]:
        return saved
    # A larger budget counts the old closing. The same budget has room for the answer only once.
    spent, failed = arrays["closing"], _journal(header, arrays)[1]
    if config.budget > before["budget"]:
        return _charged(saved, spent, failed, is_budgeted=True)
    if any(before[name] != getattr(config, name) for name in ("max_iterations", "max_seconds")):
        return saved
    warnings.warn(
        f"{path} is a finished run of format version 1, which holds no answer. The answer is "
        "chosen and valued again, on fresh observations beyond the budget.",
        stacklevel=4,
    )
    is_live = version_1_rules.plan(arrays, rules, config).replications > 0
    return _charged(_stopped(saved, is_live, rules), spent, failed, is_budgeted=False)


def optimizer(
    path: Any, header: dict[str, Any], arrays: Arrays, blank: Run, rules: Rules, config: Config
) -> tuple[Snapshot, Round | None]:
    """The runs, and the round that was being answered if it is known."""
    saved = _snapshot(header, arrays, blank, rules)
    plan = version_1_rules.plan(arrays, rules, config)
    is_live = plan.replications > 0
    is_closing = bool(header["halted"]) or not is_live.any()
    is_scanning = version_1_rules.scans(arrays, rules, config, plan, blank.watch.first_spread)
    if not is_closing and not is_scanning:
        rules = rules.with_size(max(rules.size, rules.padded(int(plan.size[is_live].max()))))
        runs, asked = jax.device_get(_ask(saved.runs, rules, plan))
        return saved._replace(runs=runs), asked

    if is_closing:
        saved = _stopped(saved, is_live, rules)
    if header["replies"] or header["asked"] or len(arrays["told"]):
        warnings.warn(
            f"{path} has format version 1, and was saved while it was "
            f"{'choosing or valuing its answer' if is_closing else 'scanning a plateau'}. That "
            "format does not hold those points, so the step is made again with new trials, beyond "
            "the budget. What was told for the old ones is only counted.",
            stacklevel=3,
        )
    saved = _charged(saved, *_journal(header, arrays), is_budgeted=False)
    return with_strays(saved, arrays["told"]), None


def told_values(
    header: dict[str, Any], arrays: Arrays, sample: Worksheet, maximize: bool
) -> np.ndarray:
    """All that was told in the round of `optimizer`.

    If that had reached step 3c, only the means of the sample's halves remain of its values.
    """
    if not header["replies"]:
        return arrays["told"]
    point, replication = sample.locate(0, len(sample))
    seed, half = sample.seeds[point], replication % HALVES
    cell = seed, HALVES * sample.candidates[point] + half
    in_half = (sample.request.replications[seed] + 1 - half) // HALVES
    failures = arrays["journal/0/failures"][cell]
    scores = arrays["journal/0/means"][cell] * (in_half / np.maximum(in_half - failures, 1))
    values = np.where(replication // HALVES < failures, np.nan, scores if maximize else -scores)
    return np.concatenate([values, arrays["told"]])


def with_strays(saved: Snapshot, values: np.ndarray) -> Snapshot:
    """Count values whose points, and even whose seeds, are not known: for the first seed."""
    is_first = np.arange(len(saved.runs.stage)) == 0
    failed = np.sum(~np.isfinite(values))
    return _charged(saved, is_first * len(values), is_first * failed, is_budgeted=False)


def _journal(header: dict[str, Any], arrays: Arrays) -> tuple[Any, Any]:
    """The least that its replies can have spent, which is all if no batch had two; and failures."""
    spent = failed = 0
    for index in range(header["replies"]):
        means, failures = arrays[f"journal/{index}/means"], arrays[f"journal/{index}/failures"]
        spent += np.sum((means != 0) + failures, axis=1)
        failed += failures.sum(axis=1)
    return spent, failed


def _charged(saved: Snapshot, spent: Any, failed: Any, is_budgeted: bool) -> Snapshot:
    changes = zip(saved.runs.ledger, (spent, failed, -spent * is_budgeted), strict=True)
    ledger = Ledger(*(counts.from_numpy(counts.to_numpy(old) + change) for old, change in changes))
    return saved._replace(runs=saved.runs._replace(ledger=ledger))


def _stopped(saved: Snapshot, is_live: np.ndarray, rules: Rules) -> Snapshot:
    runs = saved.runs
    stop = np.where(is_live, saved.halt, Stop.BUDGET)
    stop = np.where(runs.search.iteration >= rules.max_iterations, Stop.ITERATIONS, stop)
    stop = np.where(runs.stop != 0, runs.stop, stop).astype(np.int32)
    return saved._replace(runs=runs._replace(stop=stop, stage=np.full_like(stop, Stage.CHOOSE)))


@jax.jit
def _ask(runs: Run, rules: Rules, plan: version_1_rules.Plan) -> tuple[Run, Round]:
    def one(run: Run, plan: version_1_rules.Plan) -> tuple[Run, Round]:
        is_live = plan.replications > 0
        restarts = is_live & run.restarts.is_due
        run = planning.restarted_if(restarts, run, rules)
        # In that format, every restart samples from theta_0 itself.
        fresh = run.search._replace(theta=rules.space.initial(), smoothed=rules.space.initial())
        run = run._replace(search=select(restarts, fresh, run.search))
        run = select(is_live, run._replace(search=run.search._replace(sample_size=plan.size)), run)
        smoothing = None if rules.settings.smoothing is None else plan.smoothing
        return run, planning.propose(run, rules, Plan(plan.replications, plan.mixing, smoothing))

    return each_seed(one, runs, plan)


def _snapshot(header: dict[str, Any], arrays: Arrays, blank: Run, rules: Rules) -> Snapshot:
    """At the last whole iteration."""
    last, gauges = ungroup("last", arrays), ungroup("gauges", arrays)
    columns, spent = _columns(last, ungroup("rows", arrays)), last["observations"] + gauges["sunk"]
    seen, units = _evidence(ungroup("samples", arrays), blank.evidence, rules)
    left = header["identity"]["config"]["budget"] - spent
    state = descriptions.rebuild_state(ungroup("state", arrays), blank.search.theta)
    runs = blank._replace(
        stop=np.array([_code(verdict) for verdict in gauges["verdict"]]),
        search=state._replace(sample_size=gauges["next_size"]),
        latest=_entries(last, units),
        ledger=Ledger(*map(counts.from_numpy, (spent, last["failures"], left))),
        noise=blank.noise._replace(
            log_replications=np.nan_to_num(gauges["log_replications"]),
            last_repeat=gauges["last_repeat"],
            is_seen=~gauges["is_noiseless"],
            is_flaky=gauges["is_flaky"],
        ),
        watch=blank.watch._replace(
            saw_order=gauges["saw_order"],
            unchanged=gauges["unchanged"],
            infeasible=gauges["unpaid"],
        ),
        restarts=_restarts(blank.restarts, columns, units)._replace(is_due=gauges["restart"]),
        scans=blank.scans._replace(done=gauges["scans"]),
        evidence=seen,
    )
    with np.errstate(over="ignore"):
        runs = jax.tree.map(lambda part, like: np.asarray(part, like.dtype), runs, blank)
    if columns["iteration"].size:
        is_current = (columns["iteration"] > 0) & (columns["restarts"] == last["restarts"][:, None])
        entries = _entries(columns, Units.plain(1))._replace(threshold=None, best=None)
        runs = runs._replace(trail=jax.device_get(_trails(runs, entries, is_current)))
    else:
        runs = runs._replace(latest=blank.latest)
    return Snapshot(runs, columns, units, header["seconds"], _code(header["halted"]), None)


def _code(status: str | None) -> int:
    return Stop[status.upper()].value if status else 0


def _columns(last: Arrays, rows: Arrays) -> Arrays:
    """Rows were stored round by round, with the iteration 0 for a seed that sat one out."""
    seeds, length = len(last["iteration"]), last["iteration"].max()
    columns = {
        n: np.zeros((seeds, length, *part.shape[1:]), part.dtype) for n, part in last.items()
    }
    for name, part in rows.items():
        turn, seed = np.nonzero(rows["iteration"])
        columns[name][seed, rows["iteration"][turn, seed] - 1] = part[turn, seed]
    return columns


def _entries(columns: Arrays, units: Units) -> Entry:
    changed = {name: counts.from_numpy(columns[name]) for name in ("observations", "failures")}
    changed |= {name: (columns[name] - units.level) / units.unit for name in ("threshold", "best")}
    return Entry(**(columns | changed))


def _restarts(blank: Any, columns: Arrays, units: Units) -> Any:
    seed, before = np.nonzero(np.diff(columns["restarts"], axis=1) > 0)
    place = columns["restarts"][seed, before]
    ends, scores = blank.ends.copy(), blank.scores.astype(float)
    ends[seed, place] = columns["mean"][seed, before]
    scores[seed, place] = (columns["best"][seed, before] - units.level[seed]) / units.unit[seed]
    return blank._replace(done=columns["restarts"].max(axis=1, initial=0), ends=ends, scores=scores)


@jax.jit
def _trails(runs: Run, entries: Entry, is_current: jax.Array) -> Any:
    def one(run: Run, entries: Entry, is_current: jax.Array) -> Any:
        def add(path: Any, step: tuple) -> tuple:
            return updating.with_entry(path, step[0], run.watch.first_spread, step[1]), None

        return jax.lax.scan(add, run.trail, (entries, is_current))[0]

    return each_seed(one, runs, entries, is_current)


def _evidence(samples: Arrays, blank: Any, rules: Rules) -> tuple[Any, Units]:
    """Each sample had a level and a unit of its own. All are put into those of the last."""
    seeds = np.arange(len(blank))
    if not samples:
        return blank, Units.plain(len(seeds))
    iteration, replications, level, unit = (
        samples[name].T for name in ("iteration", "replications", "level", "unit")
    )
    latest = seeds, iteration.argmax(axis=1)
    units = Units.plain(len(seeds))._replace(level=level[latest], unit=unit[latest])
    lengths = samples["lengths"]
    is_real = np.arange(lengths.max()) < lengths[:, None]
    points = np.zeros((len(seeds), *is_real.shape, rules.space.dimension))
    scores = np.full(points.shape[:3], -np.inf)
    points[:, is_real], scores[:, is_real] = samples["points"], samples["scores"]
    better = np.argsort(np.argsort(-scores, axis=2, kind="stable"), axis=2)
    is_elite = evidence.ELITE_ONE_IN * better < np.isfinite(scores).sum(axis=2, keepdims=True)
    shift = (level - units.level[:, None]) * (not rules.common)
    with np.errstate(over="ignore"):
        scores = (shift[..., None] + unit[..., None] * scores) / units.unit[:, None, None]
        points = np.asarray(rules.space.snap(points))
    seen = Evidence(iteration, replications, points, scores, is_elite * evidence.ELITE)
    return snapshots.as_ring(seen, blank), units
