"""Checkpoints and optimizers of format version 2, as arrays of version 3.

Version 2 held the state of every rule, with counts in two words and all scores in the run's units.
Files from before a rule lack its arrays.
"""

from typing import Any

import numpy as np

from smras_jax.storage.archive import Arrays, group, ragged, ungroup

# Its stages of a run.
SEARCH, SCAN, CHOOSE, SELECT, ESTIMATE, DONE, SCREEN = range(7)
# In version 3: the stages of a closing, and the roles of a surrogate.
WAITING, RUNNING, FINISHED = range(3)
GAVE_UP, SEARCHES, STANDS = range(3)
# The first word of a count is in units of this.
WORD = 2**30
# The number of that stop, in both versions.
DIVERGED = 7
# A limit binds if its multiplier was positive in more than this share of the iterations.
BINDING_SHARE = 1 / 4
UNCHANGED = "state", "history", "outcome", "evidence", "plan", "proposal", "request"
# Where the scratch has room for what those rules knew, so that the calls in a journal are asked
# again. These folders keep their fields, and those of the second kind gain an axis of rows.
REMEMBERED = {
    "watch": "watch", "restarts": "restarts", "trail": "trail", "multipliers": "multipliers",
    "noise": "noise", "scaling": "noise/scaling", "scans": "scan",
}  # fmt: skip


def migrated(header: dict[str, Any], old: Arrays) -> tuple[dict[str, Any], Arrays]:
    """A file of any other version stays as it is."""
    if header["version"] != 2:
        return header, old
    new = {name: part for name, part in old.items() if name.split("/")[0] in (*UNCHANGED, "told")}
    new |= _search(old) | _closing(old) | _remembered(old)
    if "guide/is_active" in old:
        new |= _surrogates(old)
    return header, new


def _count(words: np.ndarray) -> np.ndarray:
    return words[..., 0].astype(np.int64) * WORD + words[..., 1]


def _is_closing(old: Arrays) -> np.ndarray:
    return old["run/stage"] > CHOOSE


def _events(old: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The size of the largest, and whether it is rare: for the score, and then for each margin."""
    zeros = np.zeros(len(old["run/stage"]))
    size, lone, gains, losses = (
        old.get(f"events/{n}", zeros) for n in ("size", "lone", "gains", "losses")
    )
    of_margins = np.maximum(
        *(old.get(f"margin_noise/{n}", zeros[:, None][:, :0]) for n in ("least", "rare"))
    )
    # Under limits, that of the score was of its merit.
    sizes = np.column_stack([np.fmax(size, lone) * (not of_margins.size), of_margins])
    return sizes, np.column_stack([(gains + losses > 0) | (lone > 0), of_margins > 0])


def _search(old: Arrays) -> Arrays:
    new = {"progress/iteration": old["state/iteration"], "progress/stop": old["run/stop"]}
    for name in ("spent", "failed", "left"):
        both = (_count(old[f"{folder}/{name}"]) for folder in ("before_closing", "ledger"))
        new[f"progress/{name}"] = np.where(_is_closing(old), *both)
    start = {"point": old["watch/first_mode"], "is_given": np.zeros(len(old["run/stage"]), bool)}
    new |= {f"start/{name}": old.get(f"start/{name}", part) for name, part in start.items()}
    new |= {f"units/{name}": old[f"units/{name}"] for name in ("level", "unit")}
    ends = {"searches": "done", "points": "ends", "scores": "scores"}
    new |= {f"ends/{name}": old[f"restarts/{before}"] for name, before in ends.items()}
    return new | dict(zip(("events/size", "events/seen"), _events(old), strict=True))


def _remembered(old: Arrays) -> Arrays:
    new: Arrays = {}
    for before, folder in REMEMBERED.items():
        new |= group(f"scratch/run/{folder}", ungroup(before, old))
    new |= group("scratch/run/pace", ungroup("noise", old))
    if "margin_noise/variance" in old:
        variances = old["multipliers/score_noise"] ** 2, old["margin_noise/variance"]
        new["scratch/run/noise/variances"] = np.column_stack(variances)
    return new | {
        f"scratch/run/noise/events/{n}": part[:, None] for n, part in ungroup("events", old).items()
    }


def _closing(old: Arrays) -> Arrays:
    stage, points = old["run/stage"], old["contest/points"]
    size = np.where(stage == SELECT, old["contest/entrants"], 1)
    awaits_duel = (
        (stage == SELECT) & (old["contest/duel_allowance"] >= 2) & (size < points.shape[1])
    )
    is_incumbent = awaits_duel[:, None] & (np.arange(points.shape[1]) == size[:, None])
    points = np.where(is_incumbent[..., None], old["contest/incumbent"][:, None], points)
    size = size + awaits_duel
    if "screen/size" in old:
        points = np.where((stage == SCREEN)[:, None, None], old["moved/point"], points)
        size = np.where(stage == SCREEN, old["screen/size"], size)
    if "request/size" in old:  # those are the points that the told values belong to
        is_asked = old["request/replications"] > 0
        points = np.where(
            is_asked[:, None, None], old["request/points"][:, : points.shape[1]], points
        )
        size = np.where(is_asked, old["request/size"], size)
    own = {"stage": np.where(stage == DONE, FINISHED, RUNNING), "size": size}
    for name in ("spent", "failed"):
        own[name] = _count(old[f"ledger/{name}"]) - _count(old[f"before_closing/{name}"])
    own = {name: part * _is_closing(old) for name, part in own.items()}
    return group("closing", own | {"points": points} | group("answer", _answer(old)))


def _answer(old: Arrays) -> Arrays:
    """Of the seeds that are done."""
    level, unit, (size, is_rare) = old["units/final_level"], old["units/final_unit"], _events(old)
    first_spread = old["watch/first_spread"]
    distance = abs(old["latest/mean"] - old["watch/first_mode"])
    is_lost = (
        (distance > 1e5 * first_spread)
        & (first_spread > 0)
        & (old["latest/spread"] > 0.1 * distance)
    )
    with np.errstate(over="ignore"):
        answer = ungroup("closing", old) | {
            "stop": np.where(
                is_lost.any(axis=1) & (old["run/stop"] == 1), DIVERGED, old["run/stop"]
            ),
            "means": level[:, None] + unit[:, None] * old["closing/means"],
            "worst": level + unit * old["closing/worst"],
            "event/size": old["units/unit"] * size[:, 0],
            "event/is_rare": is_rare[:, 0],
        }
        if "start/gain" in old:
            answer["gain"] = old["units/unit"][:, None] * old["start/gain"]
        if "readings/outputs" in old:
            answer["outputs"] = old["units/final_outputs"][..., None] + old["readings/outputs"]
            answer["output_failures"] = old["readings/failures"]
            answer["quantile"] = level[:, None] + unit[:, None] * old["readings/quantiles"][:, 0, 0]
    if "screen/verdict" in old:
        answer |= {
            "verdict": old["screen/verdict"],
            "binds": old["multipliers/binding"] > BINDING_SHARE,
        }
    return answer


def _surrogates(old: Arrays) -> Arrays:
    is_active = old["guide/is_active"]
    new = {
        "progress/role": np.select([is_active, old["guide/has_ended"]], [SEARCHES, STANDS], GAVE_UP)
    }
    if "plan/replications" in old:
        new["plan/replications"] = old["plan/replications"] * ~is_active
    return new | ragged([_surrogate(old, seed) for seed in range(len(is_active))])


def _surrogate(old: Arrays, seed: int) -> Arrays:
    guide, seen, found, units = (
        {name: part[seed] for name, part in ungroup(folder, old).items()}
        for folder in ("guide", "rows", "findings", "units")
    )
    is_filled, unit, centre = seen["replications"] > 0, units["unit"], guide["centre"].astype(float)
    values, gradients = seen["values"].T[is_filled].astype(float), found["gradients"].astype(float)
    values[:, 0], gradients[0] = unit * values[:, 0] - units["level"], unit * gradients[0]
    rows = {name: seen[name][is_filled].astype(int) for name in ("replications", "streams")}
    rows |= {
        "points": seen["points"][is_filled].astype(float),
        "values": values,
        "gaps": values + np.nan,
    }
    rows["failures"] = rows["replications"] * np.isnan(values).any(axis=1)
    first_spread = old["watch/first_spread"][seed]
    found |= {
        "answer": centre,
        "penalties": found["walls"],
        "spread": found["spread"] / np.where(first_spread > 0, first_spread, 1),
        "surprise": unit * old["memory/unit"][seed, 0] * found["surprise"],
        "largest_loss": unit * np.nan_to_num(old["events/lone"][seed]),
        "gradients": gradients,
    }
    lasting = {
        "centre": centre,
        "radius": np.float64(guide["reach"]),
        "queue": guide["queue"][: guide["queued"]].astype(float),
    }
    scratch = {"allowed_for": np.array([len(values), 0]), "rivals": guide["rivals"].astype(float)}
    scratch |= group("findings", found)
    return group("surrogate", lasting | group("rows", rows)) | group("scratch/surrogate", scratch)
