"""A JAX simulator as a pytree that answers requests inside `jit`."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.definition.goal import CONFIDENCE, Terms
from smras_jax.definition.outputs import ONE_SCALAR, Shapes
from smras_jax.definition.problem import Problem
from smras_jax.randomness.rewrites import CIPHER_OPERATIONS
from smras_jax.simulation import kernel, readings, sections, tiling
from smras_jax.simulation.program import Program
from smras_jax.simulation.request import Load, Request, Summary, has_huge_mean
from smras_jax.simulation.rows import Rows, in_cells
from smras_jax.simulation.scenarios import Scenarios
from smras_jax.simulation.tracing import trace_constraints, trace_simulator
from smras_jax.support import compiling, platforms
from smras_jax.support.control import select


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
        tile, bounds = tiling.Tile(1, 1, False, 1), scenarios and scenarios.bounds(terms)
        return cls(program, inputs, check, check_inputs, terms, tile, bounds)

    def for_seeds(self, seeds: np.ndarray) -> Self:
        """With the scenarios of those seeds alone."""
        inputs = self.program.inputs_of(self.inputs, lambda leaf: leaf[seeds])
        bounds = None if self.bounds is None else self.bounds[seeds]
        return dataclasses.replace(self, inputs=inputs, bounds=bounds)

    def tiled_for(self, load: Load, workers: int = 1) -> Self:
        singles = sections.buffer_for(self.terms, load.longest)
        tile = tiling.choose_tile(load, workers, self.program, singles)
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
        is_threaded = any(program.is_threaded for program in programs)
        return compiling.cores() if platforms.current().uses_threads and not is_threaded else 1

    def violations(self, points: jax.Array) -> jax.Array | None:
        if self.constraints is None:
            return None
        violation = functools.partial(self.constraints, self.constraint_inputs)
        return jax.vmap(jax.vmap(violation))(points)

    def observe(self, request: Request) -> Summary:
        # The barriers keep the simulator's arithmetic apart from that of the search around it.
        request, violations = self.checked(jax.lax.optimization_barrier(request))

        def add_section(index: Any, earlier: Any) -> Any:
            rows = self.simulate_share(self.section(request, index), np.int32(0), np.int32(1))
            return self.with_section(request, index, earlier, rows)

        if not self.tile.singles:
            total = add_section(np.int32(0), None)
        elif platforms.current().loops_are_cheap:
            count = self.sections(request)
            total = jax.lax.fori_loop(np.int32(0), count, add_section, self._no_section(request))
        else:
            total = self._sections_in_one_loop(request)
        return jax.lax.optimization_barrier(self.as_summary(total, violations))

    def checked(self, request: Request) -> tuple[Request, jax.Array | None]:
        """Without the points that break the constraints; and the violations."""
        if (violations := self.violations(request.points)) is None:
            return request, None
        return request._replace(wanted=request.wanted & (violations <= 0)), violations

    def sections(self, request: Request) -> Any:
        """How many the request takes: see `sections`."""
        return jnp.maximum(sections.count_of(request, self._cells(request)), 1)

    def section(self, request: Request, index: Any) -> Request:
        if not self.tile.singles:
            return request
        return sections.section(request, self._cells(request), index)

    def simulate_share(self, request: Request, worker: Any, workers: Any) -> Rows:
        """One worker's rows."""
        work = self._work(request)
        each = jax.lax.div(work.end + workers - 1, workers)
        begin, end = (jax.lax.min(edge * each, work.end) for edge in (worker, worker + 1))
        return kernel.simulate_rows(work._replace(begin=begin, end=end))

    def with_section(
        self, request: Request, index: Any, earlier: Any, rows: Rows, ready: Any = True
    ) -> Any:
        """What the sections up to this one show. `earlier` is the same for those before it."""
        if self.tile.singles:
            assert self.terms is not None
            own, count = self.section(request, index), jnp.asarray(index).astype(float)
            new = sections.read(self.terms, self.bounds, request, own, rows, self.tile, ready)
            if earlier is None:
                return new
            is_whole = own.replications == own.batches
            return jax.vmap(readings.merged, (0, 0, None, 0))(earlier, new, count, is_whole)
        layout = tiling.lay_out(request, self.tile)
        means, failures, worst = in_cells(rows, self.tile, request, layout, self._cells(request))
        if self.terms is not None:
            return readings.read_each(self.terms, self.bounds, request, request, means, failures)
        is_huge = has_huge_mean(means[:, 0])
        return Summary(means[:, 0], failures[:, 0], worst, is_huge, None)

    def as_summary(self, total: Any, violations: Any) -> Summary:
        if self.terms is None:
            return total._replace(violations=violations)
        return readings.as_summary(self.terms, total, violations, self.bounds)

    def _sections_in_one_loop(self, request: Request) -> readings.Section:
        """The kernel's loop on a GPU goes on from one section to the next, to spare its waits."""

        def turn(carry: tuple) -> tuple:
            index, progress, total = carry
            work = self._work(self.section(request, index))
            progress = kernel.one_turn(work, progress)
            ready = kernel.is_finished(work, progress)
            total = select(
                ready, self.with_section(request, index, total, progress.rows, ready), total
            )
            progress = progress._replace(done=jnp.where(ready, 0, progress.done))
            return index + ready.astype(np.int32), progress, total

        first = np.int32(0), kernel.no_progress(self._work(request)), self._no_section(request)
        # With nothing to observe, spare lanes would have no point to repeat.
        count = jnp.where(request.wanted.any(), self.sections(request), 0)
        return kernel.loop(lambda carry: carry[0] < count, turn, first)[2]

    def _no_section(self, request: Request) -> readings.Section:
        assert self.terms is not None
        return readings.no_section(self.terms, *request.wanted.shape)

    def _work(self, request: Request) -> kernel.Work:
        layout = tiling.lay_out(request, self.tile)
        rows = np.int32(0), layout.rows
        return kernel.Work(self.program, self.tile, self.inputs, request, layout, *rows)

    def _cells(self, request: Request) -> int:
        return tiling.cells_of_a_seed(self.tile, request.wanted.shape[1])
