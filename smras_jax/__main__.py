"""`python -m smras_jax inventory`: solve one of the paper's problems; or else a study file."""

import argparse
import json
import math
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

import smras_jax as sm
from smras_jax.shell import command_line


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m smras_jax",
        description="Solve a problem of the paper, and print the answer beside the exact optimum.",
        epilog="To optimise a program of your own, pass a file such as study.toml instead.",
    )
    add = parser.add_argument
    add("problem", choices=["inventory", "goldstein-price", "rosenbrock", "buffer-allocation"],
        type=lambda name: name.replace("_", "-"))  # fmt: skip
    add("--seeds", type=int, default=1, help="how many runs, as one batch (default: 1)")
    add("--seed", type=int, default=0, help="the first of them (default: 0)")
    add("--budget", type=float, help="observations for each seed (default: the paper's)")
    add("--case", type=int, help="of inventory, 1 to 8 (default: 1)")
    add("--servers", type=int, help="of buffer-allocation, 3 or 5 (default: 3)")
    add("--spaces", type=int, help="of buffer-allocation (default: 5)")
    add("--paper", action="store_true", help="use the paper's settings, not the self-tuning ones")
    add("--json", action="store_true", help="print one JSON object")
    return parser


def _task(options: argparse.Namespace) -> "tuple[sm.Problem, sm.Config]":
    make, defaults = {
        "inventory": (sm.paper.inventory, {"case": 1}),
        "goldstein-price": (sm.paper.goldstein_price, {}),
        "rosenbrock": (sm.paper.rosenbrock, {}),
        "buffer-allocation": (sm.paper.buffer_allocation, {"servers": 3, "spaces": 5}),
    }[options.problem]
    given = {name: getattr(options, name) for name in ("case", "servers", "spaces")}
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() - defaults.keys():
        raise ValueError(f"--{name} does not apply to {options.problem}. Leave it out.")
    if options.seeds < 1:
        raise ValueError(f"--seeds is {options.seeds}. Pass 1 or more.")
    problem, preset = make(**defaults | given)  # type: ignore[operator]
    budget = preset.budget if options.budget is None else options.budget
    # Shared random numbers would cancel the test functions' additive noise altogether.
    common = options.problem in ("inventory", "buffer-allocation")
    config = sm.Config(budget, common_random_numbers=common)  # type: ignore[arg-type]
    return problem, sm.paper._with_budget(preset, config.budget) if options.paper else config


def _finite(value: Any) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def _solve(options: argparse.Namespace) -> dict[str, Any]:
    problem, config = _task(options)
    seeds, began = range(options.seed, options.seed + options.seeds), time.perf_counter()
    results = sm.run(seeds, problem, config)
    seconds = time.perf_counter() - began
    best, optimum = problem.args.optimum()
    runs = [
        {
            "seed": seed,
            "x": result.x.tolist(),
            "exact": _finite(problem.args.exact(result.x)),
            "value": _finite(result.value),
            "interval": list(map(_finite, result.interval)),
            "observations": result.observations,
            "status": result.status,
            "advice": result.advice,
        }
        for seed, result in zip(seeds, results, strict=True)
    ]
    return {
        "problem": options.problem,
        "budget": config.budget,
        "seconds": seconds,
        "ok": bool(results.ok.all()),
        "optimum": {"x": best.tolist(), "exact": optimum},
        "runs": runs,
    }


def _as_text(report: dict[str, Any]) -> str:
    def number(value: float | None) -> str:
        return "-" if value is None else f"{value:.6g}"

    def answer(entry: dict[str, Any]) -> list[str]:
        return [f"({', '.join(f'{part:.5g}' for part in entry['x'])})", number(entry["exact"])]

    rows = [["", "x", "exact objective", "estimate", "95% interval", "status"]]
    for run in report["runs"]:
        estimate = number(run["value"]), " to ".join(map(number, run["interval"]))
        rows.append([f"seed {run['seed']}", *answer(run), *estimate, run["status"]])
    rows.append(["optimum", *answer(report["optimum"]), "", "", ""])
    widths = np.char.str_len(np.array(rows)).max(axis=0)
    title = "{problem}: {budget:,} observations a seed, {seconds:.1f} s with compilation"
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    advice = [f"seed {run['seed']}: {text}" for run in report["runs"] for text in run["advice"]]
    return "\n".join([title.format(**report), *lines, *advice])


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, or 1 if a seed's answer is not `ok`, or 2 for bad arguments."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if any(own.lower().endswith(".toml") for own in arguments):
        return command_line.main(arguments)
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        report = _solve(options)
    except ValueError as error:
        parser.error(str(error))
    print(json.dumps(report) if options.json else _as_text(report))
    return 0 if report["ok"] else 1


if __name__ == "__main__":
    raise SystemExit(main())
