"""Compile the search's loop for an H100 where there is none, and count what a round would cost.

Nothing runs on a GPU, so these are counts and never times. The host waits at every branch, and at
every test of a loop whose length is not fixed: once more than the loop turns.
"""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import common
import jax
import numpy as np
from gpu_cases import Case
from jax.experimental import topologies

import smras_jax as sm
from smras_jax.execution import footprint, preparing, programs
from smras_jax.simulation import tiling
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import HALVES, Request, no_request
from smras_jax.solvers.smras import schedules, state
from smras_jax.solvers.smras.planning import Orders
from smras_jax.solvers.smras.rules import load_of
from smras_jax.support import platforms

DESCRIPTION = Path(__file__).with_name("h100.txtpb")
# JAX takes three quarters of the card's 80 GB.
H100 = dataclasses.replace(platforms.GPU, memory=60e9)
# These instructions only name memory.
NO_LAUNCH = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
# The N and M of so many real searches, on the CPU, stand for those of all the seeds.
SAMPLED_SEEDS = 16


class Cost(NamedTuple):
    waits: int = 0
    launches: int = 0

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(self.waits + times * other.waits, self.launches + times * other.launches)


class Report(NamedTuple):
    usual: Cost  # of the median round of the search
    worst: Cost
    memory: int  # bytes, by XLA's count
    estimate: float  # and by the library's


class Module:
    """The text of an optimised HLO module."""

    def __init__(self, text: str) -> None:
        blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
        self._lines = {name: body.splitlines() for _, name, body in blocks}
        (self._entry,) = (name for is_entry, name, _ in blocks if is_entry)

    def cost_of_a_round(self, turns: int) -> Cost:
        """One turn of the outermost loop, in which the simulations' loop makes so many `turns`."""
        (loop,) = (line for line in self._lines[self._entry] if _operation(line) == "while")
        body, test = (self._cost(_named(part, loop), turns) for part in ("body", "condition"))
        return Cost(waits=1).plus(body).plus(test)

    def _cost(self, computation: str, turns: int) -> Cost:
        costs = (self._cost_of_line(line, turns) for line in self._lines[computation])
        return functools.reduce(Cost.plus, costs, Cost())

    def _cost_of_line(self, line: str, turns: int) -> Cost:
        operation = _operation(line)
        if operation == "while":
            body = self._cost(_named("body", line), turns)
            if fixed := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return Cost().plus(body, int(fixed[1]))
            if not re.search(r'op_name="[^"]*\bsimulations/while"', line):
                raise ValueError(f"A round has a loop whose turns are unknown: {line[-500:]}")
            test = Cost(waits=1).plus(self._cost(_named("condition", line), turns))
            return test.plus(test.plus(body), turns)
        if operation == "conditional":
            arms = _arms(line)
            if re.search(r'op_name="[^"]*\bscreen\b', line):  # no round of the search takes it
                arms = arms[:1]
            return Cost(waits=1).plus(max(self._cost(arm, turns) for arm in arms))
        if operation == "call":
            return self._cost(_named("to_apply", line), turns)
        return Cost(launches=int(operation not in NO_LAUNCH))


def _operation(line: str) -> str:
    return re.search(r" = (?:\(.*?\)|\S+) ([a-z][a-z-]*)\(", line)[1]


def _named(role: str, line: str) -> str:
    return re.search(rf"\b{role}=%?([\w.-]+)", line)[1]


def _arms(line: str) -> list[str]:
    """In the order of their numbers, so that of False is first."""
    if listed := re.search(r"branch_computations=\{(.*?)\}", line):
        return re.findall(r"[\w.-]+", listed[1])
    return [_named(f"{side}_computation", line) for side in ("false", "true")]


def h100() -> Any:
    try:
        described = {"target_config": DESCRIPTION.read_text(), "topology": "1x1x1"}
        return topologies.get_topology_desc(platform="cuda", **described).devices[0]
    except RuntimeError as error:
        raise SystemExit(
            f'{error}\nCompiling for a GPU needs: pip install "jax[cuda13]"'
        ) from error


def report(case: Case, seeds: int, device: Any) -> Report:
    history = sm.run(common.seeds(SAMPLED_SEEDS), case.problem, case.config).history
    with platforms.using(H100):
        compiled, simulator, rules = compiled_loop(case, seeds, device)
        turns = turns_of_rounds(history, simulator, rules.size, seeds)
        estimate = footprint.of_a_group(rules, simulator, seeds)
    module = Module(compiled.as_text())
    costs = (module.cost_of_a_round(int(own)) for own in (np.ceil(np.median(turns)), turns.max()))
    return Report(*costs, memory_of(compiled), estimate)


def memory_of(compiled: Any) -> int:
    used = compiled.memory_analysis()
    total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    return total - used.alias_size_in_bytes


def compiled_loop(case: Case, seeds: int, device: Any) -> tuple:
    """The very program that `run` calls, with its simulator and its rules."""
    problem, config = case.problem, case.config
    simulator = Simulator.traced(problem, config.confidence)
    rules = (
        preparing.prepare_problem(range(seeds), problem, config).with_shapes(simulator.shapes).rules
    )
    load = load_of(config, rules, seeds)
    if footprint.group_size(rules, simulator, load, [device]) < seeds:
        raise SystemExit(f"{seeds:,} seeds would run in groups on an H100. Pass fewer.")
    simulator = simulator.tiled_for(load)
    keys = np.zeros((seeds, 2), np.uint32)
    runs = jax.eval_shape(jax.vmap(state.init, (0, None)), keys, rules)
    orders = Orders(schedules.tabulate(config, 0), np.int32(0), np.int32(0), np.zeros(seeds, bool))
    none = no_request(seeds, rules.size, rules.space.dimension, np.float32)
    given = runs.evidence, runs._replace(evidence=None), rules, simulator, orders, np.int32(0), none
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=place),
        jax.eval_shape(lambda *own: own, *given),
    )
    return (
        programs.programs_for(rules, seeds, simulator).advance.lower(*shapes).compile(),
        simulator,
        rules,
    )


def turns_of_rounds(
    history: sm.History, simulator: Simulator, capacity: int, seeds: int
) -> np.ndarray:
    """Of the simulations' loop, in each round of searches like those of the `history`."""
    tile, turns = simulator.tile, []
    for size, count in zip(history.sample_size.T, history.replications.T, strict=True):
        size, count = (np.resize(part, seeds).astype(np.int32) for part in (size, count))
        wanted = np.arange(capacity) < size[:, None]
        seed, halves = np.zeros((seeds, 2), np.uint32), np.full(seeds, HALVES, np.int32)
        request = Request(seed, None, None, wanted, size, count, halves)
        turns.append(0)
        for index in range(int(simulator.sections(request)) if tile.singles else 1):
            own = simulator.section(request, np.int32(index))
            first_row, batches, pieces, rows = jax.device_get(tiling.lay_out(own, tile))
            lengths = -(-np.asarray(own.replications) // (batches * pieces))
            of_rows = np.repeat(lengths, np.diff(first_row, append=rows))
            turns[-1] += np.maximum.reduceat(of_rows, np.arange(0, rows, tile.lanes)).sum()
    return np.array(turns)
