"""A JAX simulator as a pytree that answers requests inside `jit`."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np

from smras_jax import compiling
from smras_jax.problem import Problem
from smras_jax.simulation import kernel, tiling
from smras_jax.simulation.request import Load, Request, Summary
from smras_jax.simulation.tracing import (
    CIPHER_OPERATIONS,
    Program,
    trace_constraints,
    trace_simulator,
)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=("inputs", "constraint_inputs"),
    meta_fields=("program", "constraints", "tile"),
)
@dataclasses.dataclass(frozen=True)
class Simulator:
    """Its methods take a leading axis of seeds. New `args` compile nothing."""

    program: Program
    inputs: Any
    constraints: Program | None
    constraint_inputs: Any
    tile: tiling.Tile

    @classmethod
    def of(cls, problem: Problem, load: Load, platform: str) -> Self:
        program, inputs = trace_simulator(problem)
        check, check_inputs = trace_constraints(problem) if problem.constraints else (None, None)
        tile = tiling.choose_tile(platform, load, 1, program.largest_array)
        return cls(program, inputs, check, check_inputs, tile)

    def tiled_for(self, load: Load, platform: str, workers: int) -> Self:
        tile = tiling.choose_tile(platform, load, workers, self.program.largest_array)
        return dataclasses.replace(self, tile=tile)

    @property
    def operations(self) -> float:
        """Roughly, for one observation. The kernel adds a cipher for its key."""
        return self.program.operations + CIPHER_OPERATIONS

    @property
    def cpu_threads(self) -> int:
        """How many host threads may run it at once."""
        programs = filter(None, (self.program, self.constraints))
        return 1 if any(program.is_threaded for program in programs) else compiling.cores()

    def violations(self, points: jax.Array) -> jax.Array | None:
        if self.constraints is None:
            return None
        violation = functools.partial(self.constraints, self.constraint_inputs)
        return jax.vmap(jax.vmap(violation))(points)

    def observe(self, request: Request) -> Summary:
        # The barriers keep the simulator's arithmetic apart from that of the search around it.
        request = jax.lax.optimization_barrier(request)
        summary = self.summarise(request, *self.simulate_share(request, np.int32(0), np.int32(1)))
        return jax.lax.optimization_barrier(summary)

    def simulate_share(self, request: Request, worker: Any, workers: Any) -> tuple:
        """One worker's rows, and the violations."""
        violations = self.violations(request.points)
        if violations is not None:
            request = request._replace(wanted=request.wanted & (violations <= 0))
        layout = tiling.lay_out(request, self.tile)
        each = jax.lax.div(layout.rows + workers - 1, workers)
        span = [jax.lax.min(edge * each, layout.rows) for edge in (worker, worker + 1)]
        rows = kernel.simulate_rows(
            self.program, self.tile, self.inputs, request, layout, tuple(span)
        )
        return rows, violations

    def summarise(
        self, request: Request, rows: kernel.Rows, violations: jax.Array | None
    ) -> Summary:
        layout = tiling.lay_out(request, self.tile)
        summary = kernel.summarise(rows, self.tile, request, layout)
        return summary._replace(violations=violations)
