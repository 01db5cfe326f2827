"""A JAX simulator as a pytree that answers requests inside `jit`."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import compiling
from smras_jax.goal import CONFIDENCE, Terms
from smras_jax.outputs import ONE_SCALAR, Shapes
from smras_jax.problem import Problem
from smras_jax.simulation import kernel, readings, sections, tiling
from smras_jax.simulation.program import CIPHER_OPERATIONS, Program
from smras_jax.simulation.request import Load, Request, Summary
from smras_jax.simulation.scenarios import Scenarios
from smras_jax.simulation.tracing import trace_constraints, trace_simulator


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=("inputs", "constraint_inputs", "terms", "bounds"),
    meta_fields=("program", "constraints", "tile"),
)
@dataclasses.dataclass(frozen=True)
class Simulator:
    """Its methods take a leading axis of seeds. New `args` compile nothing."""

    program: Program
    inputs: Any
    constraints: Program | None
    constraint_inputs: Any
    terms: Terms | None
    tile: tiling.Tile
    bounds: Any = None  # of the limits, if each scenario has its own

    @classmethod
    def traced(
        cls, problem: Problem, confidence: float = CONFIDENCE, scenarios: Scenarios | None = None
    ) -> Self:
        """It has yet to be tiled. With `scenarios`, each seed has its own."""
        program, inputs, terms = trace_simulator(problem, confidence, scenarios and scenarios.args)
        check, check_inputs = trace_constraints(problem) if problem.constraints else (None, None)
        tile, bounds = tiling.Tile(1, 1, False, 1, 1), scenarios and scenarios.bounds(terms)
        return cls(program, inputs, check, check_inputs, terms, tile, bounds)

    def for_seeds(self, seeds: np.ndarray) -> Self:
        """With the scenarios of those seeds alone."""
        inputs = self.program.inputs_of(self.inputs, lambda leaf: leaf[seeds])
        bounds = None if self.bounds is None else self.bounds[seeds]
        return dataclasses.replace(self, inputs=inputs, bounds=bounds)

    def tiled_for(self, load: Load, platform: str, workers: int) -> Self:
        singles = sections.buffer_for(self.terms, load.longest)
        tile = tiling.choose_tile(platform, load, workers, self.program.largest_array, singles)
        return dataclasses.replace(self, tile=tile)

    @property
    def shapes(self) -> Shapes:
        return ONE_SCALAR if self.terms is None else self.terms.shapes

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

        def observe_section(index: Any, earlier: Any) -> Any:
            share = self.simulate_share(self.section(request, index), np.int32(0), np.int32(1))
            return self.with_section(request, index, earlier, *share)

        first = np.int32(0)
        if self.tile.singles:
            shapes = jax.eval_shape(observe_section, first, None)
            blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
            total = jax.lax.fori_loop(first, self.sections(request), observe_section, blank)
        else:
            total = observe_section(first, None)
        return jax.lax.optimization_barrier(self.as_summary(*total))

    def sections(self, request: Request) -> Any:
        """How many the request takes: see `sections`."""
        return jnp.maximum(sections.count_of(request, self._cells(request)), 1)

    def section(self, request: Request, index: Any) -> Request:
        if not self.tile.singles:
            return request
        return sections.section(request, self._cells(request), index)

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

    def with_section(
        self, request: Request, index: Any, earlier: Any, rows: kernel.Rows, violations: Any
    ) -> tuple:
        """What the sections up to this one show, and the violations. `earlier` is the same."""
        own = self.section(request, index)
        layout = tiling.lay_out(own, self.tile)
        if self.terms is None:
            return kernel.summarise(rows, self.tile, own, layout), violations
        means, failures, _ = kernel.in_cells(rows, self.tile, own, layout)
        wanted = request.wanted if violations is None else request.wanted & (violations <= 0)
        asked = request._replace(wanted=wanted, replications=own.replications)
        columns = own.batches, means.swapaxes(0, 1), failures.swapaxes(0, 1)
        if not self.tile.singles:
            return jax.vmap(self._read)(self.bounds, asked, *columns), violations
        new = sections.read(self.terms, self.bounds, asked, *columns)
        if earlier is not None:
            is_whole, count = own.replications == own.batches, jnp.asarray(index).astype(float)
            new = jax.vmap(readings.merged, (0, 0, None, 0))(earlier[0], new, count, is_whole)
        return new, violations

    def as_summary(self, total: Any, violations: Any) -> Summary:
        if self.terms is None:
            return total._replace(violations=violations)
        return readings.as_summary(self.terms, total, violations, self.bounds)

    def _read(self, bounds: Any, *own: Any) -> readings.Section:
        assert self.terms is not None
        return readings.read(self.terms.with_bounds(bounds), *own)

    def _cells(self, request: Request) -> int:
        return tiling.cells_of_a_seed(self.tile, request.wanted.shape[1])
