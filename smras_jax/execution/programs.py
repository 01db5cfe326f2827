"""The pure steps, compiled for a group of seeds."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import compiling, counts, platforms, threads
from smras_jax.compiling import Effort
from smras_jax.control import each_seed, in_batches
from smras_jax.execution import footprint, units
from smras_jax.loop import choosing, handover, planning, rounds, state, updating
from smras_jax.loop.state import Run
from smras_jax.platforms import Platform
from smras_jax.simulation.device import Simulator
from smras_jax.tuning import schedules
from smras_jax.tuning.rules import FEW_SEEDS, Rules

# Numbers in a round's samples below which the search runs in less time than optimising it takes.
SMALL_SEARCH = 2048

_PREPARED: weakref.WeakSet = weakref.WeakSet()


class Programs(NamedTuple):
    advance: Any
    ask: Callable
    needs_anchor: Callable
    update: Callable
    shortlist: Callable
    settled_shortlist: Callable
    enter: Callable
    allowance: Callable
    hand_over: Callable

    def shortlist_for(self, is_settled: bool) -> Callable:
        return self.settled_shortlist if is_settled else self.shortlist


def programs_for(
    rules: Rules, seeds: int, simulator: Simulator | None = None, work: float = 0
) -> Programs:
    """Only `advance` needs the `simulator`, and the `work` of a round's simulations."""
    platform, numbers = platforms.current(), rules.size * seeds * (rules.space.dimension + 1)
    effort = Effort.NONE if seeds <= FEW_SEEDS and numbers <= SMALL_SEARCH else Effort.LIGHT
    shapes, advance = (jax.tree.structure(rules), seeds), None
    if simulator is not None:
        with_simulator = max(effort, compiling.effort_for(work, simulator.program.scatters))
        advance = _advance(platform, with_simulator, (shapes, jax.tree.structure(simulator)))
    return Programs(advance, *_steps(platform, effort, shapes))


@functools.cache
def begin(platform: Platform) -> Callable:
    return compiling.jitted(_begin, platform, Effort.NONE)


def compile_closing_meanwhile(
    shortlist: Callable, enter: Callable, runs: Run, rules: Rules
) -> None:
    """On a helper thread, so that it is ready when the search ends."""
    if shortlist not in _PREPARED:
        _PREPARED.add(shortlist)
        like = _like(runs, runs.stage.sharding)  # the search may have overwritten them by then
        threads.submit(functools.partial(_compile_closing, shortlist, enter, like, rules))


def _compile_closing(shortlist: Any, enter: Any, runs: Run, rules: Rules) -> None:
    listed, points = _like(shortlist.lower(runs, rules).compile().out_info, runs.stage.sharding)
    violations = np.zeros(points.is_listed.shape, points.points.dtype)
    enter.lower(runs, rules, listed, violations if rules.is_constrained else None).compile()


def _like(tree: Any, place: Any) -> Any:
    def shape_of(part: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            part.shape, part.dtype, sharding=place, weak_type=part.weak_type
        )

    return jax.tree.map(shape_of, tree)


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _advance(platform: Platform, effort: Effort, shapes: Hashable) -> Callable:
    def advance(evidence: jax.Array, runs: Run, *arguments: Any) -> tuple:
        """The evidence is most of a run. The rest is never donated, and so outlives a failure."""
        runs, log, count = rounds.advance(runs._replace(evidence=evidence), *arguments)
        return runs, (rounds.glance_at(runs), log, count)

    return compiling.jitted(advance, platform, effort, donated=(0,) * platform.donates)


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _steps(platform: Platform, effort: Effort, shapes: Hashable) -> list[Callable]:
    def shortlist(runs: Run, rules: Rules) -> tuple:
        def one(run: Run) -> tuple:
            listed = choosing.shortlist(run, rules)
            return listed, choosing.points_of(listed)

        return in_batches(functools.partial(each_seed, one), runs, footprint.models_at_once(rules))

    steps = rounds.ask_all, _needs_anchor, _update, shortlist
    seldom = _settled_shortlist, _enter, _allowance, _hand_over
    return [
        *(compiling.jitted(step, platform, effort) for step in steps),
        *(compiling.jitted(step, platform, Effort.NONE) for step in seldom),
    ]


def _begin(seeds: jax.Array, rules: Rules, table: schedules.Schedules) -> tuple[Run, jax.Array]:
    """The first runs; and whether theta_0 is finite, N, the M it affords, and what is kept back."""
    run = state.init(seeds[0], rules)
    kept = planning.kept_back(run, rules, counts.as_float(rules.budget))
    scheduled = schedules.look_up(table, run.search.iteration)[0]
    size, replications = planning.pace(run, rules, scheduled)
    is_finite = jnp.isfinite(run.watch.first_mode + run.watch.first_spread).all()
    facts = jnp.stack([is_finite.astype(np.int32), size, replications, sum(kept)])
    runs = jax.tree.map(lambda part: jax.lax.broadcast(part, (len(seeds),)), run)
    return runs._replace(search=runs.search._replace(seed=seeds)), facts


def _needs_anchor(runs: Run, rules: Rules, *own: Any) -> jax.Array:
    return each_seed(lambda run, *own: updating.needs_anchor(run, rules, *own), runs, *own)


def _update(runs: Run, rules: Rules, asked: Any, summary: Any, change: Any) -> tuple:
    if change is not None:
        runs = units.converted(runs, change, rules)
    runs, log = rounds.update_all(runs, rules, asked, summary)
    return runs, (rounds.glance_at(runs), log)


def _allowance(runs: Run, rules: Rules) -> handover.Allowance:
    return each_seed(lambda run: handover.allowance(run, rules), runs)


def _hand_over(*arguments: Any) -> tuple:
    runs, log = rounds.hand_over_all(*arguments)
    return runs, (rounds.glance_at(runs), log)


def _settled_shortlist(runs: Run, rules: Rules) -> tuple:
    listed = each_seed(lambda run: choosing.settled_shortlist(run, rules), runs)
    return listed, each_seed(choosing.points_of, listed)


def _enter(runs: Run, rules: Rules, *own: Any) -> dict:
    return each_seed(lambda run, *own: choosing.enter(run, rules, *own), runs, *own)
