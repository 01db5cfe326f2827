"""One round at a time, for simulations that run outside the loop. The session has one group."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.execution import units
from smras_jax.execution.groups import Group
from smras_jax.execution.session import Session
from smras_jax.execution.surrogates import Surrogates
from smras_jax.loop.planning import Round
from smras_jax.loop.state import Run, Stage
from smras_jax.simulation.request import Summary
from smras_jax.tuning.rules import Rules


class Asked(NamedTuple):
    """A round that is not yet answered, and the runs as it left them."""

    runs: Run
    round: Round


def ask(session: Session, until: int, check: Callable) -> Asked | None:
    """None if there is no round to make before iteration `until`. See `Session.choose`."""
    (group,) = session.groups
    if _has_surrogates(group):
        group = session.groups[0] = Surrogates(session, check).settled(group, until)
    if group.is_choosing:
        group = session.groups[0] = session.choose(group, check)
    if (orders := session.orders_for(group, until)) is None:
        return None
    rules = session.rules_for(group)
    # Planning does not touch the evidence, which would only be copied.
    runs, asked = session.programs_for(rules).ask(group.runs._replace(evidence=None), rules, orders)
    if _has_surrogates(group):
        asked = Surrogates(session, check).filled(group, asked, until)
    elif not group.logs:
        session.compile_closing_meanwhile(group)
    return Asked(runs._replace(evidence=group.runs.evidence), asked)


def tell(session: Session, asked: Asked, summary: Summary, check: Callable) -> None:
    """`summary` is in float64 if the simulator is in Python."""
    (group,), rules, change = session.groups, _rules(session, asked), None
    in_units = summary
    if session.setup.on_host:
        in_units, own_units, change = _narrowed(session, asked, summary)
        group = group._replace(units=own_units)
    update = session.programs_for(rules).update
    group = group.after(*update(asked.runs, rules, asked.round, in_units, change))
    if _has_surrogates(group):
        observed = jax.device_get((asked.round.request, summary))
        group = Surrogates(session, check).told(group, *observed)
    session.groups[0] = group


def _has_surrogates(group: Group) -> bool:
    return bool(np.any(group.glance.stage == Stage.ELSEWHERE))


def without(
    session: Session, asked: Asked, summary: Summary, seeds: list[int]
) -> tuple[Asked, Summary]:
    """The round as if those seeds had been done before it."""
    (group,), (plan, proposal, request) = session.groups, asked.round
    is_out = np.isin(np.arange(session.size), seeds)

    def replaced(new: Any, old: Any) -> Any:
        return np.where(is_out.reshape(-1, *[1] * (new.ndim - 1)), old, new).astype(new.dtype)

    runs = jax.tree.map(replaced, asked.runs, group.runs)
    runs = runs._replace(stage=replaced(runs.stage, Stage.DONE))
    plan = plan._replace(replications=replaced(plan.replications, 0))
    request = request._replace(
        replications=replaced(request.replications, 0), wanted=replaced(request.wanted, False)
    )
    placed = jax.device_put(Asked(runs, Round(plan, proposal, request)), group.device)
    return placed, summary._replace(failures=replaced(summary.failures, 0))


def needs_anchor(session: Session, asked: Asked, summary: Summary) -> np.ndarray:
    rules, summary = _rules(session, asked), _narrowed(session, asked, summary)[0]
    return np.asarray(
        session.programs_for(rules).needs_anchor(asked.runs, rules, asked.round, summary)
    )


def _rules(session: Session, asked: Asked) -> Rules:
    return session.rules_for(session.groups[0], asked.round.request.points.shape[1])


def _narrowed(session: Session, asked: Asked, summary: Summary) -> tuple[Any, Any, Any]:
    is_iteration = np.asarray(asked.round.plan.replications) > 0
    return units.narrowed(
        summary, session.groups[0].units, session.setup.rules, asked.runs, is_iteration
    )
