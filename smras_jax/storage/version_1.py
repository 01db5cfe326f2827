"""Checkpoints and optimizers of format version 1, as arrays of version 3.

Those files hold observations without the points that they were made at. What was told for a sample
is kept, because its points follow from the state and from `version_1_rules`. What was told for a
scan or for the answer is counted, and credited to no point.
"""

import warnings
from typing import Any

import numpy as np

from smras_jax.simulation.request import HALVES
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.storage import version_1_rules
from smras_jax.storage.archive import Arrays, group, ungroup
from smras_jax.storage.version_1_rules import Run

Header = dict[str, Any]
# Its names for why a search stopped, in the order of their numbers in version 3.
STOPS = (
    "",
    "budget",
    "iterations",
    "time",
    "stopped",
    "converged",
    "flat",
    "diverged",
    "failed",
    "infeasible",
)
# The best quarter of a sample has this tag.
ELITE = 1
# Where the scratch has room for what its rules knew.
REMEMBERED = {
    "last_repeat": "noise/last_repeat", "is_flaky": "noise/is_flaky", "scans": "scan/done",
    "saw_order": "watch/saw_order", "unchanged": "watch/unchanged", "unpaid": "watch/infeasible",
    "restart": "restarts/is_due",
}  # fmt: skip


def checkpoint(path: Any, header: Header, old: Arrays, run: Run) -> tuple[Header, Arrays]:
    header, new = _migrated(header, old, run)
    before = header["identity"]["config"]
    config = run.config
    if not header["replies"]:
        return header, new
    # A larger budget counts the old closing. The same budget has room for the answer only once.
    spent, failed = old["closing"], _journal_counts(header, old)[1]
    if config.budget > before["budget"]:
        return header, _charged(new, spent, failed, is_budgeted=True)
    if any(before[name] != getattr(config, name) for name in ("max_iterations", "max_seconds")):
        return header, new
    warnings.warn(
        f"{path} is a finished run of format version 1, which holds no answer. The answer is "
        "chosen and valued again, on fresh observations beyond the budget.",
        stacklevel=4,
    )
    new = _stopped(new, header, version_1_rules.plan(old, run).replications > 0, run)
    return header, _charged(new, spent, failed, is_budgeted=False)


def optimizer(path: Any, header: Header, old: Arrays, run: Run) -> tuple[Header, Arrays]:
    """If it was answering a sample, the arrays have the `plan` from which that is drawn."""
    (header, new), plan = _migrated(header, old, run), version_1_rules.plan(old, run)
    is_live = plan.replications > 0
    is_closing = bool(header["halted"]) or not is_live.any()
    if not is_closing and not version_1_rules.scans(old, run, plan):
        new = _restarted(new, is_live & old["gauges/restart"], old, run)
        new["state/sample_size"] = np.where(is_live, plan.size, new["state/sample_size"])
        fields = {"replications": plan.replications, "mixing": plan.mixing}
        fields |= {} if run.config.smoothing is None else {"smoothing": plan.smoothing}
        return header, new | group("plan", fields)

    if is_closing:
        new = _stopped(new, header, is_live, run)
    if header["replies"] or header["asked"] or len(old["told"]):
        warnings.warn(
            f"{path} has format version 1, and was saved while it was "
            f"{'choosing or valuing its answer' if is_closing else 'scanning a plateau'}. That "
            "format does not hold those points, so the step is made again with new trials, beyond "
            "the budget. What was told for the old ones is only counted.",
            stacklevel=3,
        )
    return header, with_strays(
        _charged(new, *_journal_counts(header, old), is_budgeted=False), old["told"]
    )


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


def with_strays(new: Arrays, values: np.ndarray) -> Arrays:
    """Count values whose points, and even whose seeds, are not known: for the first seed."""
    is_first, failed = np.arange(len(new["progress/stop"])) == 0, np.sum(~np.isfinite(values))
    return _charged(new, is_first * len(values), is_first * failed, is_budgeted=False)


def _journal_counts(header: dict[str, Any], arrays: Arrays) -> tuple[Any, Any]:
    """The least that its replies can have spent, which is all if no batch had two; and failures."""
    spent = failed = 0
    for index in range(header["replies"]):
        means, failures = arrays[f"journal/{index}/means"], arrays[f"journal/{index}/failures"]
        spent += np.sum((means != 0) + failures, axis=1)
        failed += failures.sum(axis=1)
    return spent, failed


def _charged(new: Arrays, spent: Any, failed: Any, is_budgeted: bool) -> Arrays:
    changes = {
        "progress/spent": spent,
        "progress/failed": failed,
        "progress/left": -spent * is_budgeted,
    }
    return new | {name: new[name] + change for name, change in changes.items()}


def _stopped(new: Arrays, header: Header, is_live: np.ndarray, run: Run) -> Arrays:
    stop = np.where(is_live, header["halt"], STOPS.index("budget"))
    is_last = new["progress/iteration"] >= (run.config.max_iterations or np.inf)
    stop = np.where(is_last, STOPS.index("iterations"), stop)
    return new | {"progress/stop": np.where(new["progress/stop"] != 0, new["progress/stop"], stop)}


def _restarted(new: Arrays, is_due: np.ndarray, old: Arrays, run: Run) -> Arrays:
    """In that format, every restart samples from theta_0 itself."""
    new, seeds = {name: np.copy(part) for name, part in new.items()}, np.flatnonzero(is_due)
    place = seeds, new["ends/searches"][seeds]
    best = (old["last/best"] - new["units/level"]) / new["units/unit"]
    new["ends/points"][place], new["ends/scores"][place] = old["last/mean"][seeds], best[seeds]
    new["ends/searches"][seeds] += 1
    for name in run.first_state.keys() - {"iteration", "seed"}:
        new[f"state/{name}"][seeds] = run.first_state[name]
    for name in ("restart", "saw_order", "unchanged"):
        new[f"scratch/run/{REMEMBERED[name]}"][seeds] = 0
    return new


def _migrated(header: Header, old: Arrays, run: Run) -> tuple[Header, Arrays]:
    """At the last whole iteration."""
    last, gauges = ungroup("last", old), ungroup("gauges", old)
    columns, spent = _columns(last, ungroup("rows", old)), last["observations"] + gauges["sunk"]
    seen, units = _evidence(ungroup("samples", old), len(spent), run)
    zeros = np.zeros(len(spent), int)
    progress = {
        "iteration": last["iteration"],
        "stop": np.array([STOPS.index(verdict) for verdict in gauges["verdict"]]),
        "spent": spent,
        "failed": last["failures"],
        "left": header["identity"]["config"]["budget"] - spent,
    }
    start = np.tile(run.space.snap(run.first_mode), (len(spent), 1)).astype(run.first_mode.dtype)
    closing = dict.fromkeys(("stage", "size", "spent", "failed"), zeros)
    closing["points"] = start[:, None]
    remembered = {name: gauges[before] for before, name in REMEMBERED.items()} | {
        "noise/is_seen": ~gauges["is_noiseless"],
        "pace/log_replications": np.nan_to_num(gauges["log_replications"]),
    }
    folders = {
        "state": ungroup("state", old) | {"sample_size": gauges["next_size"]},
        "progress": progress,
        "start": {"point": start, "is_given": (zeros == 0) & run.space._has_start},
        "history": columns,
        "evidence": seen,
        "units": units,
        "ends": _ends(columns, units),
        "events": {"size": zeros[:, None] * 0.0, "seen": zeros[:, None]},
        "closing": closing,
        "scratch/run": remembered,
    }
    new = {
        name: part for folder, own in folders.items() for name, part in group(folder, own).items()
    }
    return header | {"halt": STOPS.index(header["halted"] or "")}, new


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


def _ends(columns: Arrays, units: Arrays) -> Arrays:
    """With room for one more."""
    count = columns["restarts"].max(axis=1, initial=0)
    seed, before = np.nonzero(np.diff(columns["restarts"], axis=1) > 0)
    place, scores = columns["restarts"][seed, before], np.zeros((len(count), count.max() + 1))
    points = np.zeros((*scores.shape, columns["mean"].shape[2]))
    points[seed, place] = columns["mean"][seed, before]
    level, unit = units["level"][seed], units["unit"][seed]
    scores[seed, place] = (columns["best"][seed, before] - level) / unit
    return {"searches": count, "points": points, "scores": scores}


def _evidence(samples: Arrays, seeds: int, run: Run) -> tuple[Arrays, Arrays]:
    """Each sample had a level and a unit of its own. All are put into those of the last."""
    if not samples:
        blank = np.zeros((1, seeds), int)
        samples = {
            "iteration": blank,
            "replications": blank,
            "level": blank * 0.0,
            "unit": blank + 1.0,
        }
        samples |= {
            "lengths": np.ones(1, int),
            "points": np.zeros(run.space.dimension),
            "scores": np.array(-np.inf),
        }
    iteration, replications, level, unit = (
        samples[name].T for name in ("iteration", "replications", "level", "unit")
    )
    latest, lengths = (np.arange(seeds), iteration.argmax(axis=1)), samples["lengths"]
    is_real = np.arange(lengths.max()) < lengths[:, None]
    points = np.zeros((seeds, *is_real.shape, run.space.dimension))
    scores = np.full(points.shape[:3], -np.inf)
    points[:, is_real], scores[:, is_real] = samples["points"], samples["scores"]
    better = np.argsort(np.argsort(-scores, axis=2, kind="stable"), axis=2)
    tags = ELITE * (4 * better < np.isfinite(scores).sum(axis=2, keepdims=True))
    shift = (level - level[latest][:, None]) * (not run.config.common_random_numbers)
    with np.errstate(over="ignore"):
        scores = (shift[..., None] + unit[..., None] * scores) / unit[latest][:, None, None]
        points = np.asarray(run.space.snap(points))
    seen = {
        "iteration": iteration,
        "replications": replications,
        "points": points,
        "scores": scores,
        "tags": tags,
    }
    return seen, {"level": level[latest], "unit": unit[latest]}
