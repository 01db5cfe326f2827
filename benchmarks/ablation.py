"""Take each rule of SMRAS out, and see what is lost. Arguments pick groups of problems.

An entry is the mean regret without the rule over that with it, on the same seeds. A rule is tried
on the groups that it is meant for, and counts on a problem only if it changes some answer there.
The switches are traced, so each problem compiles once.
"""

import collections
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import calibration
import common
import field_solvers
import jax.numpy as jnp
import numpy as np
import service
import suite
import traps
from field_models import design
from jax.random import normal

import smras_jax as sm
from smras_jax import search
from smras_jax.search import step
from smras_jax.solvers.smras import (
    pacing,
    planning,
    plateau,
    remedies,
    restarts,
    shortlisting,
    updating,
)
from smras_jax.solvers.smras.rules import Rules
from smras_jax.spaces import normal_rates, normal_remedies
from smras_jax.support.control import select

SEEDS = common.seeds(24)
GROUPS_OF_RULES = {
    "M follows the agreement": "field plateaus",
    "M = 1 on a tight budget": "independent wide",
    "small N once local": "independent",
    "M grows for tails and limits": "tails tilted",
    "small N under a tilt": "field chain tilted",
    "halves vote": "independent rare",
    "the worst points push": "independent",
    "narrowing follows the scaling": "independent",
    "orthogonal pairs": "field tilted",
    "steps must agree": "field chain tilted",
    "cooling": "field chain tilted short",
    "a narrow start": "field chain tilted",
    "dilation": "field chain tilted",
    "shorter steps": "field rare",
    "pull towards the start": "chain plateaus",
    "scans": "plateaus",
    "restarts": "traps",
    "scouts": "traps",
    "options held in turn": "traps",
    "careful search": "rare traps",
    "averaging": "field independent",
    "polynomial": "plateaus traps independent",
    "additive model": "orderings",
    "race": "traps orderings plateaus",
}
FIELD_BUDGETS = {"short": 10**3, "field": 10**4, "chain": 10**5}
RULES = list(GROUPS_OF_RULES)
# The rule that is out, and the `Rules` that are being traced.
switched_off, traced = [""], [None]


class Trial(NamedTuple):
    name: str
    problem: sm.Problem
    budget: int
    common: bool
    regret: Callable[[Any], Any]  # of a batch of answers
    negligible: float  # added to each mean, which may be zero


def trials(group: str) -> Iterator[Trial]:
    if group in FIELD_BUDGETS:
        for model in design.MODELS:
            if (model.name == "serial chain") == (group == "chain") and model.dimension <= 24:
                name, budget = model.name + " at 1,000" * (group == "short"), FIELD_BUDGETS[group]
                regret = lambda xs, own=model: own.regret(np.asarray(field_solvers.joined(xs)))  # noqa: E731
                yield Trial(name, field_solvers.problem(model), budget, True, regret, 0.01)
    elif group == "independent":
        for case in (*suite.DEVELOPMENT, *suite.LATER):
            if not case.common and case.budget <= 20_000:
                problem = sm.Problem(case.simulate, sm.Real(case.start, case.scale))
                yield Trial(case.name, problem, case.budget, False, case.regret, 0)
        yield from _bowls()
    elif group == "wide":
        height = lambda xs: xs**2 @ np.linspace(1, 10, 40)  # noqa: E731
        problem = sm.Problem(lambda key, x: height(x) + normal(key), sm.Real(np.full(40, 2.0), 2.0))
        yield Trial("40 dimensions", problem, 5000, False, height, 0)
    elif group == "tilted":
        for dimension in (2, 8):
            problem = sm.Problem(
                lambda key, x: jnp.sum((x + 3 * normal(key, x.shape)) ** 2),
                sm.Real(np.full(dimension, 10.0), 8.0),
            )
            regret = lambda xs: (xs**2).sum(axis=1)  # noqa: E731
            yield Trial(f"moving target in {dimension}", problem, 2000, True, regret, 0)
        yield _risky_returns()
    elif group == "plateaus":
        for number in (1, 7):
            problem = sm.paper.inventory(number)[0]
            regret = lambda xs, own=problem.args: own.exact(xs) - own.optimum()[1]  # noqa: E731
            yield Trial(f"inventory {number}", problem, 10**4, True, regret, 0)
    elif group == "rare":
        for case in (
            traps.rare_loss(True),
            traps.newsvendor(),
            traps.skew(8, True),
            traps.suppliers(),
        ):
            own = traps.of_case(case, 10**4, 0)
            yield Trial(own.name, own.problem, own.budget, case.common, own.regret, 0)
    elif group == "traps":
        for own in (
            traps.failure_rate(),
            traps.needle(50_000, 0.005),
            traps.kinds(True),
            traps.portfolio(),
            traps.few_assets(),
        ):
            yield Trial(own.name, own.problem, own.budget, own.common, own.regret, own.allowed / 10)
    elif group == "tails":
        for name in ("quantile", "cvar", "fill rate"):
            case = service.CASES[name]()
            regret = lambda xs, own=case: [abs(own.exact(x) / own.best - 1) for x in xs]  # noqa: E731
            yield Trial(name, case.problem, 10**5, case.common, regret, 0)
    else:
        yield _schedule()


def _bowls() -> Iterator[Trial]:
    """With noise that shrinks with the cost, with noise that is now and then huge, and cut off."""
    space, height = sm.Real(np.full(5, 2.0), 2.0), lambda xs: (xs**2).sum(axis=-1)
    noises = {
        "proportional noise": lambda key, x: height(x) * jnp.exp(normal(key)),
        "Cauchy noise": lambda key, x: height(x) + 0.1 * jnp.divide(*normal(key, (2,))),
    }
    for name, simulate in noises.items():
        yield Trial(name, sm.Problem(simulate, space), 10**4, False, height, 1e-8)
    bounded = sm.Problem(
        lambda key, x: height(x) + normal(key), sm.Real([3.0, 3.0], 2.0, lower=[2, -9])
    )
    yield Trial("on a bound", bounded, 4000, False, lambda xs: height(xs) - 4, 0)


def _risky_returns() -> Trial:
    def utility(means):
        return means["gain"] - calibration.variance(means) ** 0.5 / 2

    goal = {"maximize": True, "objective": sm.Function(utility)}
    problem = sm.Problem(calibration.portfolio, sm.Simplex(5), **goal)
    # The best, by SLSQP on the exact moments, is 0.09539.
    regret = lambda xs: 0.09539 - utility(calibration.of_portfolio(xs))  # noqa: E731
    return Trial("risky returns", problem, 10**5, True, regret, 0)


def _schedule() -> Trial:
    """Weighted completion time on one machine, which Smith's rule minimises."""
    times, weights = jnp.asarray(np.random.default_rng(0).uniform(1, 10, (2, 12)))

    def cost(order):
        return jnp.sum(weights[order] * jnp.cumsum(times[order], axis=-1), axis=-1)

    problem = sm.Problem(lambda key, x: cost(x) + 30 * normal(key), sm.Permutation(12))
    least = cost(jnp.argsort(times / weights))
    return Trial("schedule", problem, 5000, False, lambda xs: cost(xs) - least, 0.01)


def wrap(name: str, *homes: Any) -> Callable:
    """Put a function in the place of that one. It gets the original as its first argument."""

    def install(wrapper: Callable) -> None:
        original = getattr(homes[0], name)
        for home in homes:
            setattr(home, name, lambda *arguments, **more: wrapper(original, *arguments, **more))

    return install


def is_on(rules: Rules, rule: str) -> Any:
    return rules.switches[RULES.index(rule)]


@wrap("__init__", Rules)
def _(original, rules, *arguments):
    original(rules, *arguments)
    rules.switches = np.array([rule != switched_off[0] for rule in RULES])
    rules.race_share *= switched_off[0] != "race"


@wrap("of", pacing)
def _(original, rules, pace, noise, aim, *rest):
    pace = pace._replace(
        log_replications=pace.log_replications * is_on(rules, "M follows the agreement")
    )
    skips = is_on(rules, "M = 1 on a tight budget") | ~noise.is_seen
    noise = noise._replace(last_repeat=jnp.where(skips, noise.last_repeat, -pacing.SKIPS))
    if noise.tilt is not None:
        disorder = noise.tilt.disorder * is_on(rules, "small N under a tilt")
        noise = noise._replace(tilt=noise.tilt._replace(disorder=disorder))
    aim = aim._replace(progress=aim.progress * is_on(rules, "M grows for tails and limits"))
    aim = aim._replace(is_local=aim.is_local & is_on(rules, "small N once local"))
    return original(rules, pace, noise, aim, *rest)


@wrap("settings_for", planning, updating)
def _(original, run, rules, plan):
    settings, traced[0] = original(run, rules, plan), rules
    settings.halves_vote &= is_on(rules, "halves vote")
    if (own := settings.remedies).cooling is None:
        restraint = jnp.where(is_on(rules, "narrowing follows the scaling"), own.restraint, 1)
        settings.remedies = own._replace(restraint=restraint)
    else:
        settings.remedies = own._replace(
            cooling=own.cooling * is_on(rules, "cooling"),
            pull=own.pull * is_on(rules, "pull towards the start"),
            usual_slope=jnp.where(is_on(rules, "shorter steps"), own.usual_slope, jnp.nan),
        )
    return settings


@wrap("update_with_ranks", updating)
def _(original, *arguments):
    with mock.patch.object(
        step, "MOST_REPULSION", step.MOST_REPULSION * is_on(traced[0], "the worst points push")
    ):
        return original(*arguments)


@wrap("advance", normal_rates)
def _(original, mean, factor, paths, feedback):
    if feedback.cooling is not None:
        excused = feedback.tilt * ~is_on(traced[0], "steps must agree")
        reliability = 1 - (1 - excused) * (1 - feedback.reliability)
        feedback = feedback._replace(tilt=feedback.tilt - excused, reliability=reliability)
    return original(mean, factor, paths, feedback)


@wrap("propose", search)
def _(original, state, space, settings, size):
    if (own := settings.remedies).disorder is not None:
        disorder = own.disorder * is_on(traced[0], "orthogonal pairs")
        settings.remedies = own._replace(disorder=disorder)
    return original(state, space, settings, size)


@wrap("evened", normal_remedies)
def _(original, factor, scale, slope, tilt):
    return original(factor, scale, slope, tilt * is_on(traced[0], "dilation"))


@wrap("drawn_in", remedies)
def _(original, *arguments):
    return select(is_on(traced[0], "a narrow start"), original(*arguments), arguments[2])


@wrap("begun_if_due", plateau)
def _(original, scan, rules, may_begin, *rest):
    return original(scan, rules, may_begin & is_on(rules, "scans"), *rest)


@wrap("update", restarts)
def _(original, searches, rules, signs, *rest):
    after, is_final = original(searches, rules, signs, *rest)
    ends = after.is_due & signs.has_converged & ~after.is_careful & ~is_on(rules, "restarts")
    is_pinned = after.is_pinned & is_on(rules, "options held in turn")
    return after._replace(is_due=after.is_due & ~ends, is_pinned=is_pinned), is_final | ends


@wrap("_makes_way", restarts)
def _(original, searches, rules, spent):
    return original(searches, rules, spent) & is_on(rules, "options held in turn")


@wrap("_has_scouted", restarts)
def _(original, searches, rules, *rest):
    return original(searches, rules, *rest) & is_on(rules, "scouts")


@wrap("_needs_care", restarts)
def _(original, searches, rules, *rest):
    return original(searches, rules, *rest) & is_on(rules, "careful search")


@wrap("settled", planning, shortlisting)
def _(original, run, rules):
    average, first = original(run, rules)
    return jnp.where(is_on(rules, "averaging"), average, rules.space.snap(run.latest.mean)), first


@wrap("of", shortlisting)
def _(original, run, rules):
    listed, found = original(run, rules)
    is_kept = is_on(rules, "polynomial" if rules.space._averaged.any() else "additive model")
    return listed._replace(
        peak=listed.peak._replace(is_listed=listed.peak.is_listed & is_kept)
    ), found


def regrets(trial: Trial, rule: str) -> np.ndarray:
    switched_off[0] = rule
    config = sm.Config(trial.budget, common_random_numbers=trial.common, surrogate=False)
    return (
        np.asarray(trial.regret(sm.run(SEEDS, trial.problem, config).x), float) + trial.negligible
    )


def rows(groups: list[str]) -> Iterator[list]:
    ratios = collections.defaultdict(dict)
    for group in groups:
        for trial in trials(group):
            usual = regrets(trial, "")
            for rule in (rule for rule in RULES if group in GROUPS_OF_RULES[rule].split()):
                if not np.array_equal(found := regrets(trial, rule), usual):
                    ratios[rule][trial.name] = found.mean() / usual.mean()
    for rule in (rule for rule in RULES if rule in ratios):
        own = ratios[rule]
        each = ", ".join(f"{name} {own[name]:.3g}" for name in sorted(own, key=own.get)[::-1])
        yield [rule, len(own), float(np.exp(np.mean(np.log(list(own.values()))))), each]


if __name__ == "__main__":
    every = sorted({group for own in GROUPS_OF_RULES.values() for group in own.split()})
    header = ["rule", "problems", "geometric mean", "each"]
    common.table("Regret without each rule, over that with it", header, rows(sys.argv[1:] or every))
