"""The library on a GPU: its answers, a kill and a resume, its memory, and its speed.

Each section takes under five minutes there, and needs no network. Without a GPU they take a GPU's
choices on the CPU, which tests them and measures nothing: pass --small. `offline` needs no GPU.
The exit status is 1 if a check fails.
"""

import argparse
import dataclasses
import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import common
import gpu_offline
import jax
import numpy as np
import workloads
from gpu_cases import CASES, COUNTED
from scipy import stats

import smras_jax as sm
from smras_jax.support import compiling, platforms

MOST_WAITS, MOST_LAUNCHES = 4, 500
# The chance that a statistical check fails on sound answers.
FALSE_ALARM = 1e-3
LEAST_OK, COVERAGE = 0.95, 0.93
KILLED_AT = 20
# Seconds. A longer run is timed only once.
LONG_RUN = 3


class Sizes(NamedTuple):
    seeds: int
    cpu_seeds: int
    evosax_seeds: int
    periods: int  # of the inventory, for each seed
    heavy_budget: int
    heavy_lanes: int  # of the plain vmap


FULL, SMALL = Sizes(1000, 64, 4096, 10**7, 5 * 10**7, 2**20), Sizes(8, 8, 8, 10**6, 10**4, 2**10)


def verdict(holds: bool) -> str:
    return "yes" if holds else "NO"


def offline(sizes: Sizes, cases: list[str]) -> Iterator[list]:
    device = gpu_offline.h100()
    for name in filter(COUNTED.__contains__, cases):
        usual, worst, memory, estimate = gpu_offline.report(CASES[name](), sizes.seeds, device)
        holds = usual.waits <= MOST_WAITS and usual.launches <= MOST_LAUNCHES and memory <= estimate
        yield [name, *usual, *worst, memory >> 20, int(estimate) >> 20, verdict(holds)]


def answers(sizes: Sizes, cases: list[str]) -> Iterator[list]:
    for name in cases:
        case = CASES[name]()
        found = sm.run(common.seeds(sizes.seeds), case.problem, case.config)
        with mock.patch.dict(os.environ, {platforms.VARIABLE: ""}):
            on_cpu = functools.partial(sm.run, devices=[platforms.host_device()])
            other = on_cpu(common.seeds(sizes.cpu_seeds), case.problem, case.config)
        own, theirs = (case.regrets(results.x[results.ok]) for results in (found, other))
        truth, (low, high) = own + case.optimum, found.interval[found.ok].T
        slack = np.finfo(np.float32).eps * np.abs(truth)
        covered = int(np.sum((low - slack <= truth) & (truth <= high + slack)))
        regrets = np.nanmedian(own), np.nanmedian(theirs)
        chances = (
            stats.binomtest(int(found.ok.sum()), sizes.seeds, LEAST_OK, "less").pvalue,
            stats.binomtest(covered, len(own), COVERAGE, "less").pvalue,
            stats.mannwhitneyu(own, theirs, nan_policy="omit").pvalue,
        )
        holds = min(chances) > FALSE_ALARM and regrets[0] <= case.tolerance
        yield [name, int(found.ok.sum()), covered, *regrets, verdict(holds)]


def in_a_process(job: str, *arguments: object, **environment: str) -> subprocess.Popen:
    """A function of this file. It allocates as it goes, since this process may hold the GPU too."""
    code = f"import gpu; gpu.{job}(*{arguments!r})"
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | environment
    options = {"cwd": Path(__file__).parent, "env": environment, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, **options)


def output_of(process: subprocess.Popen) -> str:
    output = process.communicate()[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args, output)
    return output


def solve(name: str, seeds: int, folder: str, waits_for_a_kill: bool) -> None:
    """It prints the first iteration that it makes."""
    iterations = []

    def callback(entry: sm.History) -> None:
        iterations.append(int(entry.iteration.max()))
        if waits_for_a_kill and iterations[-1] == KILLED_AT:
            print(iterations[0], flush=True)
            time.sleep(600)

    problem, config = CASES[name]()[:2]
    path = Path(folder, "checkpoint.npz")
    results = sm.run(common.seeds(seeds), problem, config, checkpoint=path, callback=callback)
    results.save(Path(folder, "result.npz"))
    print(iterations[0])


def resume(sizes: Sizes, cases: list[str]) -> Iterator[list]:
    name = cases[0]
    with tempfile.TemporaryDirectory() as folder:
        with in_a_process("solve", name, sizes.seeds, folder, True) as killed:
            killed.stdout.readline()
            killed.kill()
        first = int(output_of(in_a_process("solve", name, sizes.seeds, folder, False)))
        resumed = sm.Result.load(Path(folder, "result.npz"))
    whole = sm.run(common.seeds(sizes.seeds), *CASES[name]()[:2])
    same = np.sum(np.all(resumed.x == whole.x, axis=1) & (resumed.value == whole.value))
    yield [name, first, int(same), verdict(first > 1 and same == sizes.seeds)]


def peak_bytes() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)


def beside_python() -> None:
    problem = sm.Problem.from_python(lambda rng, x: (x - 1) ** 2 + rng.normal(), sm.Real(0.0))
    print(json.dumps([bool(sm.run(0, problem, sm.Config(100)).ok), peak_bytes()]))


def in_groups(seeds: int) -> None:
    case = CASES["10 dimensions"]()
    results = sm.run(common.seeds(seeds), case.problem, case.config)
    is_right = results.ok.all() and np.median(case.regrets(results.x)) <= case.tolerance
    print(json.dumps([bool(is_right), peak_bytes()]))


def memory(sizes: Sizes, cases: list[str]) -> Iterator[list]:
    is_right, peak = json.loads(output_of(in_a_process("beside_python")))
    yield ["a Python simulator", peak >> 20, verdict(is_right and peak == 0)]
    process = in_a_process("in_groups", sizes.evosax_seeds, XLA_PYTHON_CLIENT_MEM_FRACTION=".06")
    is_right, peak = json.loads(output_of(process))
    yield [f"{sizes.evosax_seeds:,} seeds in 6% of the memory", peak >> 20, verdict(is_right)]


class Timing(NamedTuple):
    first: float  # seconds, with compiling
    warm: float
    observations: int


def timed(
    problem: sm.Problem, config: sm.Config, seeds: int, devices: list | None = None
) -> Timing:
    keys, began = common.seeds(seeds), time.perf_counter()
    run = functools.partial(sm.run, keys, problem, config, progress=False, devices=devices)
    observations = run().observations.sum()
    first = time.perf_counter() - began
    warm = common.seconds(run, 1)
    return Timing(
        first, min(warm, common.seconds(run, 2)) if warm < LONG_RUN else warm, observations
    )


def compared(label: str, ours: Timing, theirs: float, target: float) -> list:
    outcome = "met" if theirs >= target * ours.warm else "missed"
    return [label, ours.first, ours.warm, theirs, theirs / ours.warm, target, outcome]


def speed(sizes: Sizes, cases: list[str]) -> Iterator[list]:
    """A rival that is timed on fewer observations has its time scaled to as many as ours."""
    problem, preset = sm.paper.inventory(1, sizes.periods)
    paths = 8 * preset.budget
    each = common.seconds(functools.partial(workloads.numpy_inventory, paths)) / paths
    for label, config in (("preset", preset), ("default", sm.Config(preset.budget))):
        ours = timed(problem, dataclasses.replace(config, common_random_numbers=False), sizes.seeds)
        label = f"{sizes.seeds:,} inventory seeds, {label} / NumPy's bare simulation"
        yield compared(label, ours, each * ours.observations, 200)

    label = f"{sizes.evosax_seeds:,} seeds in 10 dimensions / evosax"
    ours = timed(*workloads.ten_dimensions(), sizes.evosax_seeds)
    if importlib.util.find_spec("evosax") is None:
        yield [label, *ours[:2], "not installed", "", 1, "skipped"]
    else:
        import evosax_rival

        keys = jax.vmap(jax.random.key)(np.array(common.seeds(sizes.evosax_seeds)))
        rival = functools.partial(evosax_rival.solver(workloads.TEN_DIMENSIONS, 80, 1), keys)
        regret = np.median(workloads.TEN_DIMENSIONS.regret(np.asarray(rival())))
        yield compared(f"{label}, to a regret of {regret:.2g}", ours, common.seconds(rival), 1)

    heavy = workloads.WIDE["call centre"]
    ours = timed(heavy, sm.Config(sizes.heavy_budget, common_random_numbers=False), 1)
    keys = jax.random.split(jax.random.key(0), sizes.heavy_lanes)
    plain = jax.jit(jax.vmap(heavy.simulate, (0, None)))
    each = common.seconds(functools.partial(plain, keys, np.float32([1.2, 1]))) / len(keys)
    yield compared("one seed of a call centre / one big vmap", ours, each * ours.observations, 0.8)

    fills_the_cores = platforms.CPU.largest_group * compiling.cores()
    for name, seeds in (("inventory", 1), ("inventory", sizes.seeds), ("queues", sizes.seeds)):
        (problem, config), fewer = CASES[name]()[:2], min(seeds, fills_the_cores)
        ours = timed(problem, config, seeds)
        with mock.patch.dict(os.environ, {platforms.VARIABLE: ""}):
            on_cpu = timed(problem, config, fewer, [platforms.host_device()])
        label = f"{name} × {seeds:,} / the CPU, whose first {fewer} took {on_cpu.first:.2g} s"
        yield compared(label, ours, on_cpu.warm * seeds / fewer, 1)


SECTIONS: dict[str, tuple[str, list[str], Callable]] = {
    "answers": (
        "Against the exact optima, and the CPU's answers",
        ["problem", "ok", "intervals that hold", "median regret", "the CPU's", "holds"],
        answers,
    ),
    "resume": (
        "Killed, and resumed in a new process",
        ["problem", "resumed at iteration", "seeds with the same bits", "holds"],
        resume,
    ),
    "memory": ("The GPU's memory", ["run", "peak MiB", "holds"], memory),
    "speed": (
        "Warm, against the targets",
        ["ours / theirs", "first call, s", "ours, s", "theirs, s", "times as fast", "target", ""],
        speed,
    ),
    "offline": (
        "A round compiled for an H100: the median one, the worst, and the loop's MiB",
        ["problem", "waits", "launches", "waits", "launches", "by XLA", "estimated", "holds"],
        offline,
    ),
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", nargs="?", choices=SECTIONS, help="default: all but offline")
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--small", action="store_true", help="few seeds, to test this script")
    parser.add_argument("--json", action="store_true", help="of offline: print one JSON object")
    options = parser.parse_args(arguments)
    if options.json and options.section != "offline":
        parser.error("--json applies only to offline. Leave it out.")
    sizes, cases = SMALL if options.small else FULL, options.case or list(CASES)
    if options.section == "offline":
        jax.config.update("jax_platforms", "cpu")
    if options.json:
        rows = list(offline(sizes, cases))
        print(json.dumps({row[0]: {"waits": row[1], "launches": row[2]} for row in rows}))
        return int(any(row[-1] == verdict(False) for row in rows))

    print(common.hardware())
    if options.section != "offline" and jax.default_backend() == "cpu":
        print("There is no GPU here. The CPU takes a GPU's choices, so no time below is a GPU's.")
        os.environ[platforms.VARIABLE] = "gpu"
    rows = []
    for name in [options.section] if options.section else list(SECTIONS)[:-1]:
        title, header, section = SECTIONS[name]
        common.table(title, header, (rows.append(row) or row for row in section(sizes, cases)))
    return int(any(row[-1] == verdict(False) for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
