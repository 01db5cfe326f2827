"""After the search: choose the answer, and estimate its value from fresh observations."""

from collections.abc import Generator

import numpy as np

from smras_jax.answer import finalists
from smras_jax.answer.evidence import evidence_of
from smras_jax.driver import budget, measuring, selection
from smras_jax.driver.progress import Progress, Setup
from smras_jax.limits import REPLICATIONS
from smras_jax.randomness.streams import Purpose, label
from smras_jax.results.estimate import Estimate
from smras_jax.results.history import Row, stack_rows
from smras_jax.results.result import Outcome, Result
from smras_jax.results.status import Status
from smras_jax.simulation.request import Reply, Request


def close(
    setup: Setup, progress: Progress, status: np.ndarray
) -> Generator[Request, Reply, Result]:
    config, done = setup.config, progress.last["iteration"]
    columns = stack_rows(progress.rows, len(setup.seeds), setup.space.dimension)
    lists = _shortlists(setup, progress, columns)
    fields, modelled, is_allowed = yield from selection.allowed(setup, lists)

    # A search that ended early closes in proportion to what it spent.
    left = config.budget - progress.spent
    is_early = status != Status.BUDGET
    total = np.where(is_early, np.clip(2 * progress.spent, 100, None), config.budget)
    total = np.minimum(total, config.budget)
    kept = budget.estimate_share(config, total, budget.is_surely_noiseless(progress))
    kept = np.minimum(kept, left)
    for_check = np.minimum(budget.check_share(setup, progress, total), left - kept)
    for_race, spare = budget.race_share(setup, progress, total), left - kept - for_check
    for_race = np.where(is_early | (for_race == 0), np.minimum(for_race, spare), spare)
    points, race = yield from selection.race(setup, done, fields, for_race)
    is_favourite = np.all(points == [own[0] for own in fields], axis=1)
    # A polynomial can misread a cliff or a plateau. Its usual gain is too small for a race to see,
    # so it is dropped only on evidence: a one-sided test at the 10% level.
    modelled = np.where(is_favourite[:, None], modelled, points)
    points, check = yield from selection.check(setup, done, points, modelled, for_check, 1.28)
    raced, race_failures = race + check

    if config.final_observations is None:
        kept = np.where(is_early, kept, np.minimum(left - raced, REPLICATIONS))
    kept = np.where(is_allowed, kept, 0)
    measured = yield from measuring.observe(
        setup.seeds, label(Purpose.ESTIMATE, done), list(points[:, None]), kept, measuring.BATCHES
    )
    estimate = measuring.as_estimate(measured, kept, setup.maximize)
    status = np.where((estimate.failures == kept) & (kept > 0), Status.FAILED, status)
    status = np.where(is_allowed, status, Status.INFEASIBLE)
    spent = progress.spent + raced + kept
    failed = progress.last["failures"] + race_failures + estimate.failures
    return _result(setup, progress, columns, points, estimate, status, (spent, failed))


def so_far(setup: Setup, progress: Progress) -> Result:
    """The result of an unfinished run. It simulates nothing, so it has no value."""
    count = len(setup.seeds)
    columns = stack_rows(progress.rows, count, setup.space.dimension)
    # With constraints, only a point that was observed is known to be allowed.
    place = -1 if setup.is_constrained else 0
    points = np.array([own.favourites[place] for own in _shortlists(setup, progress, columns)])
    none = np.zeros(count, np.int64)
    estimate = Estimate(none + np.nan, np.tile([-np.inf, np.inf], (count, 1)), none, none)
    status, counts = np.full(count, Status.INTERRUPTED), (progress.spent, progress.last["failures"])
    return _result(setup, progress, columns, points, estimate, status, counts)


def _shortlists(setup: Setup, progress: Progress, columns: Row) -> list[finalists.Shortlist]:
    space, common, lists = setup.space, setup.config.common_random_numbers, []
    for seed, done in enumerate(progress.last["iteration"]):
        after = done - budget.planned_iterations(setup)
        seen = evidence_of(progress.samples, seed, after, space.dimension)
        if done and setup.config.refine:
            path = {name: part[seed, :done] for name, part in columns.items()}
            lists.append(finalists.shortlist(space, path, seen, common, setup.is_constrained))
        else:
            mode = progress.last["mean"][seed] if done else setup.origin[0]
            lists.append(finalists.as_in_the_paper(mode, seen, setup.prefers_sample))
    return lists


def _result(
    setup: Setup,
    progress: Progress,
    columns: Row,
    points: np.ndarray,
    estimate: Estimate,
    status: np.ndarray,
    counts: tuple[np.ndarray, np.ndarray],
) -> Result:
    outcome = Outcome(
        points=points,
        value=estimate.value,
        interval=estimate.interval,
        final_observations=estimate.observations,
        final_failures=estimate.failures,
        observations=counts[0],
        failures=counts[1],
        iterations=progress.last["iteration"],
        status=status.astype(str),
    )
    facts = setup.space, setup.maximize, setup.config.budget, setup.is_batch
    return Result(outcome, columns, progress.state, *facts)
