"""Whole runs against NumPy, Numba and evosax, warm and cold; and how time and memory scale.

Run it with nothing else running. Arguments pick sections: `speed.py warm cold`.
"""

import dataclasses
import functools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import baselines
import common
import evosax_rival
import jax
import numpy as np
import workloads
from common import in_turns, seconds

import smras_jax as sm
from smras_jax import reference
from smras_jax.execution import programs
from smras_jax.support import compiling

RATIO = ["ours, s", "theirs, s", "times as fast"]


def whole_run(problem: sm.Problem, config: sm.Config, seeds: int) -> Callable[[], sm.Result]:
    return functools.partial(sm.run, common.seeds(seeds), problem, config, progress=False)


def independent(package: Any, name: str, *arguments: int) -> tuple:
    """An experiment of `sm.paper` or `reference`, in which every candidate has its own noise."""
    problem, settings = getattr(package, name)(*arguments)
    return problem, dataclasses.replace(settings, common_random_numbers=False)


def reference_runs(task: tuple, seeds: int) -> Callable:
    return lambda: [reference.run(seed, *task) for seed in range(seeds)]


def versus(label: str, ours: Callable, theirs: Callable, repeats: int = 2) -> list:
    ours()
    own, other = in_turns(ours, theirs, repeats)
    return [label, own, other, other / own]


def warm() -> Iterator[list]:
    problem, preset = independent(sm.paper, "inventory", 1, 10**7)
    shared = dataclasses.replace(preset, common_random_numbers=True)
    paths, ours = 25 * preset.budget, whole_run(problem, preset, 25)
    bare = functools.partial(workloads.numpy_inventory, paths)
    yield versus("inventory, independent noise / NumPy's bare simulation", ours, bare)
    label = "inventory, common random numbers / NumPy's bare simulation"
    yield versus(label, whole_run(problem, shared, 25), functools.partial(bare, common=True))
    numba = functools.partial(baselines.numba_inventory, paths)
    numba()
    yield versus("inventory, independent noise / parallel Numba kernel", ours, numba)
    for label, name, arguments, seeds in (
        ("inventory", "inventory", (1, 10**7), 25),
        ("Rosenbrock", "rosenbrock", (), 50),
        ("5-server line", "buffer_allocation", (5, 10), 16),
    ):
        ours = whole_run(*independent(sm.paper, name, *arguments), seeds)
        theirs = reference_runs(independent(reference, name, *arguments), seeds)
        yield versus(f"{label}, independent noise / reference", ours, theirs, 1)
    ours, theirs = whole_run(problem, shared, 25), reference_runs(reference.inventory(1, 10**7), 25)
    yield versus("inventory, common random numbers / reference", ours, theirs, 1)

    own = sm.Problem(workloads.plain_inventory, problem.space)
    keys, x = jax.random.split(jax.random.key(0), paths), np.array([341.0, 541.0])
    big = jax.jit(jax.vmap(workloads.plain_inventory, (0, None))).lower(keys, x).compile()
    label = "a user's own simulator / one big vmap"
    yield versus(label, whole_run(own, preset, 25), lambda: big(keys, x), 1)


def wide() -> Iterator[list]:
    """One seed's whole search, against as many bare simulations at its answer."""
    keys = jax.random.split(jax.random.key(0), 20_000)
    for name, problem in workloads.WIDE.items():
        plain, row = jax.jit(jax.vmap(problem.simulate, (0, None))), [name]
        for is_common in (True, False):
            ours = whole_run(problem, sm.Config(len(keys), common_random_numbers=is_common), 1)
            theirs = functools.partial(plain, keys, ours().x[0])
            row += versus("", ours, theirs, 3)[1:]
        yield row


def quality() -> Iterator[list]:
    """Each side takes the least budget, in steps of two, at which it matches the paper.

    Ours has no surrogate, as the manual advises for many seeds of a cheap simulator.
    """
    for case, count in baselines.paper_quality_cases():
        problem = case.simulate.__self__.problem(sm.Real(case.start, case.scale))
        for budget in baselines.budgets(case):
            config = sm.Config(budget, common_random_numbers=case.common, surrogate=False)
            ours = whole_run(problem, config, count)
            if case.regret(ours().x).mean() <= 0:
                break
        else:
            raise RuntimeError(f"{case.name} did not reach the paper's quality")
        theirs, their_budget = baselines.quickest_evosax(case, count)
        _, *times = versus("", ours, theirs, 1)
        yield [case.name, f"{budget:,}", their_budget, *times]


def share_outside_xla(run: Callable) -> float:
    """Of all cores' time in a run: that in Python, and that spent idle."""
    inside, programs_for = [], programs.programs_for

    @functools.cache
    def timed(program: Callable) -> Callable:
        @functools.wraps(program)
        def call(*arguments: object) -> object:
            began, results = time.perf_counter(), jax.block_until_ready(program(*arguments))
            inside.append(time.perf_counter() - began)
            return results

        call.lower = program.lower
        return call

    def timed_programs(*arguments: object) -> programs.Programs:
        return programs.Programs(*(each and timed(each) for each in programs_for(*arguments)))

    with mock.patch.object(programs, "programs_for", timed_programs):
        run()
        inside.clear()
        whole = seconds(run, 1)
    return 1 - sum(inside) / (compiling.cores() * whole)


def many_seeds() -> Iterator[list]:
    case, count = workloads.TEN_DIMENSIONS, 256
    ours = whole_run(*workloads.ten_dimensions(), count)
    keys = jax.vmap(jax.random.key)(np.array(common.seeds(count)))
    theirs = functools.partial(evosax_rival.solver(case, 80, 1), keys)
    regrets = f"{case.regret(ours().x).mean():.3f} / {case.regret(theirs()).mean():.3f}"
    row = versus("256 seeds in 10 dimensions", ours, theirs, 3)
    yield [*row, regrets, f"{share_outside_xla(ours):.0%}"]
    ours = whole_run(sm.paper.inventory(1)[0], sm.Config(10_000), 1000)
    yield ["1,000 inventory seeds", "", "", "", "", f"{share_outside_xla(ours):.0%}"]


def process_seconds(code: str, repeats: int = 3) -> float:
    command = [sys.executable, "-c", code]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats)


PYTHON_JOB = """
import smras_jax as sm
def simulate(rng, x):
    return ((x - 3) ** 2).sum() + rng.normal()
problem = sm.Problem.from_python(simulate, sm.Real([0, 0], 5))
sm.run(0, problem, sm.Config(200, common_random_numbers=False))
"""
EVOSAX_JOB = """
import jax, jax.numpy as jnp
from evosax.algorithms import CMA_ES
strategy = CMA_ES(population_size=20, solution=jnp.zeros(2))
params = strategy.default_params
def generation(state, key):
    asking, noise, telling = jax.random.split(key, 3)
    xs, state = strategy.ask(asking, state, params)
    values = ((xs - 3) ** 2).sum(axis=1) + jax.random.normal(noise, (20,))
    return strategy.tell(telling, xs, values, state, params)[0], None
first = strategy.init(jax.random.key(0), jnp.zeros(2), params)
print(jax.lax.scan(generation, first, jax.random.split(jax.random.key(1), 1000))[0].mean)
"""


def cold() -> Iterator[list]:
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    example = readme.split("```python\n")[1].split("```")[0]
    yield ["importing JAX", process_seconds("import jax; jax.devices()"), ""]
    yield ["the README's example", process_seconds(example), ""]
    yield ["a Python simulator, budget 200", process_seconds(PYTHON_JOB), ""]
    yield ["a small search by evosax", process_seconds(EVOSAX_JOB), ""]
    cells = "for case in range(1, 9) for periods in (10**5, 10**6, 5 * 10**6, 10**7)"
    for label, loop in (("inventory", "for case, periods in [(1, 10**7)]"), ("Table 3", cells)):
        ours = f"[sm.run(range(25), *sm.paper.inventory(case, periods)) {loop}]"
        theirs = f"[r.run(s, *r.inventory(case, periods)) {loop} for s in range(25)]"
        own = process_seconds(f"import smras_jax as sm; {ours}", 1)
        yield [label, own, process_seconds(f"import smras_jax.reference as r; {theirs}", 1)]


def bare_simulation(problem: sm.Problem, config: sm.Config, seeds: int) -> Callable:
    """The budget's observations at one point, with no search or padding."""
    return functools.partial(
        sm.evaluate, common.seeds(seeds), problem, problem.space.start, config.budget
    )


def scaling() -> Iterator[list]:
    for periods, seeds in ((10**7, 5), (10**7, 50), (10**8, 5), (10**9, 5)):
        problem, preset = independent(sm.paper, "inventory", 1, periods)
        bare, cells = bare_simulation(problem, preset, seeds), []
        jax.block_until_ready(bare())
        for config in (preset, sm.Config(preset.budget, common_random_numbers=False)):
            run = whole_run(problem, config, seeds)
            spent = run().observations.mean() / config.budget
            whole, simulating = in_turns(run, bare, 3)
            cells += [whole, f"{1 - spent * simulating / whole:.0%}"]
        yield [seeds, f"{periods:,}", *cells]


def memory() -> Iterator[list]:
    default = "sm.Config(preset.budget, common_random_numbers=False)"
    tail = "dataclasses.replace(problem, objective=sm.CVaR(level=0.95))"
    for periods in (10**7, 10**8, 10**9):
        peaks = []
        for arguments in ("problem, preset", f"problem, {default}", f"{tail}, {default}"):
            code = (
                "import dataclasses, smras_jax as sm\n"
                f"problem, preset = sm.paper.inventory(1, {periods})\n"
                f"sm.run(range(5), {arguments})\n"
                "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
            )
            peaks.append(int(subprocess.check_output([sys.executable, "-c", code])) // 1024)
        yield [f"{periods:,}", *peaks]


SECTIONS = {
    "warm": ("Warm, with the paper's presets", ["ours / theirs", *RATIO], warm),
    "seeds": (
        "Many seeds, against evosax",
        ["default run", *RATIO, "mean regrets", "our time outside XLA"],
        many_seeds,
    ),
    "wide": (
        "Wide states: a search with common random numbers, and one without, against a plain vmap",
        ["simulator", *RATIO, *RATIO],
        wide,
    ),
    "quality": ("To the paper's quality", ["problem", "our budget", "evosax's", *RATIO], quality),
    "cold": ("Cold, from the start of the process", ["job", "ours, s", "reference, s"], cold),
    "scaling": (
        "Inventory case 1: seconds, and the share of them spent on search and padding",
        ["seeds", "periods", "preset", "share", "default", "share"],
        scaling,
    ),
    "memory": (
        "Peak MiB, 5 seeds of inventory case 1",
        ["periods", "preset", "default", "CVaR"],
        memory,
    ),
}

if __name__ == "__main__":
    print(common.hardware())
    for name in sys.argv[1:] or SECTIONS:
        title, header, rows = SECTIONS[name]
        common.table(title, header, rows())
