"""The pure steps, compiled for a group of seeds."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import search
from smras_jax.execution import footprint, units
from smras_jax.simulation.device import Simulator
from smras_jax.solvers.entry import CORRELATED, Entry
from smras_jax.solvers.evidence.trail import Trail
from smras_jax.solvers.smras import planning, rounds, schedules, shortlisting, state, updating
from smras_jax.solvers.smras.rules import FEW_SEEDS, Rules
from smras_jax.solvers.smras.state import Run
from smras_jax.solvers.smras.stopping import Watch
from smras_jax.spaces import Space
from smras_jax.support import compiling, counts, platforms, threads
from smras_jax.support.compiling import Effort
from smras_jax.support.control import each_seed, in_batches, select
from smras_jax.support.platforms import Platform

# Numbers in a round's samples below which the search runs in less time than optimising it takes.
SMALL_SEARCH = 2048

_PREPARED: weakref.WeakSet = weakref.WeakSet()


class Programs(NamedTuple):
    advance: Any
    ask: Callable
    needs_anchor: Callable
    update: Callable
    shortlist: Callable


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
def first(platform: Platform) -> Callable:
    return compiling.jitted(_first, platform, Effort.NONE)


@functools.cache
def begin(platform: Platform) -> Callable:
    return compiling.jitted(_begin, platform, Effort.NONE)


@functools.cache
def centre(platform: Platform) -> Callable:
    return compiling.jitted(_centre, platform, Effort.NONE)


def compile_meanwhile(program: Any, runs: Run, rules: Rules) -> None:
    """On a helper thread, so that it is ready when the search ends."""
    if program not in _PREPARED:
        _PREPARED.add(program)
        like = _like(runs, runs.stop.sharding)  # the search may have overwritten them by then
        threads.submit(lambda: program.lower(like, rules).compile())


def _like(tree: Any, place: Any) -> Any:
    def shape_of(part: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            part.shape, part.dtype, sharding=place, weak_type=part.weak_type
        )

    return jax.tree.map(shape_of, tree)


# Here and in `_steps`, `shapes` is only a key of the cache, which so drops old programs one by one.
@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _advance(platform: Platform, effort: Effort, shapes: Hashable) -> Callable:
    def advance(evidence: jax.Array, runs: Run, *arguments: Any) -> tuple:
        """The evidence is most of a run. The rest is never donated, and so outlives a failure."""
        runs, log, count, summary = rounds.advance(runs._replace(evidence=evidence), *arguments)
        return runs, (rounds.glance_at(runs), log, count), summary

    return compiling.jitted(advance, platform, effort, donated=(0,) * platform.donates)


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _steps(platform: Platform, effort: Effort, shapes: Hashable) -> list[Callable]:
    def shortlist(runs: Run, rules: Rules) -> tuple:
        of_each = functools.partial(each_seed, lambda run: shortlisting.of(run, rules))
        return in_batches(of_each, runs, footprint.models_at_once(rules))

    steps = rounds.ask_all, _needs_anchor, _update, shortlist
    return [compiling.jitted(step, platform, effort) for step in steps]


def _first(space: Space, settings: search.Settings) -> tuple:
    """The first state of a search with no seed, and the mode and the spread of theta_0."""
    own = search.init(np.zeros(2, np.uint32), space, settings)
    return own, *(jnp.asarray(of(own.theta), float) for of in (space.mode, space.spread))


def _begin(seeds: jax.Array, rules: Rules, table: schedules.Schedules) -> tuple[Run, jax.Array]:
    """The first runs; and their N, the M that they can afford, and what is kept back."""
    run = state.init(seeds[0], rules)
    size, replications = planning.pace(
        run, rules, schedules.look_up(table, run.search.iteration)[0]
    )
    facts = jnp.stack([size, replications, counts.clipped(planning.kept_back(run, rules))])
    return jax.tree.map(lambda part: jax.lax.broadcast(part, (len(seeds),)), run), facts


def _centre(space: Space, thetas: Any, points: jax.Array, shrinks: jax.Array) -> tuple:
    """Each theta about its point, unless its shrink is NaN; its mode, spread and correlations."""

    def one(theta: Any, point: jax.Array, shrink: jax.Array) -> tuple:
        theta = select(jnp.isnan(shrink).any(), theta, space._about(point, shrink))
        correlation = space.correlation(theta, min(space.dimension, CORRELATED))
        return theta, space.mode(theta), space.spread(theta), correlation

    return each_seed(one, thetas, points, shrinks)


def _needs_anchor(runs: Run, rules: Rules, *own: Any) -> jax.Array:
    return each_seed(lambda run, *own: updating.needs_anchor(run, rules, *own), runs, *own)


def _update(runs: Run, rules: Rules, asked: Any, summary: Any, change: Any) -> tuple:
    if change is not None:
        runs = each_seed(lambda run, own: units.converted(run, own, rules), runs, change)
    runs, log = rounds.update_all(runs, rules, asked, summary)
    return runs, (rounds.glance_at(runs), log)


@jax.jit
def drawn(runs: Run, rules: Rules, plan: planning.Plan) -> planning.Round:
    return each_seed(lambda run, own: planning.propose(run, rules, own), runs, plan)


@jax.jit
def trails(blank: Trail, watch: Watch, columns: dict, is_current: jax.Array) -> Trail:
    """From those entries of a history that are current."""

    def one(path: Trail, first_spread: jax.Array, steps: tuple) -> Trail:
        def add(path: Trail, step: tuple) -> tuple:
            return updating.with_entry(path, step[0], first_spread, step[1]), None

        return jax.lax.scan(add, path, steps)[0]

    entries = Entry(**dict.fromkeys(Entry._fields) | columns)
    return each_seed(one, blank, watch.first_spread, (entries, is_current))
