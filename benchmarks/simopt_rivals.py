"""The default `Config` against SimOpt's solvers, at SimOpt's own budgets.

Every answer is valued on the same fresh observations. Arguments pick problems.
"""

import functools
import sys
from collections.abc import Iterator

import common
import numpy as np
from simopt.directory import problem_directory, solver_directory
from simopt_solvers import solve

import smras_jax as sm

RUNS = 10
# With stochastic constraints: problems, solvers, and the observations that judge an answer.
LIMITED, LIMITED_SOLVERS, JUDGED_ON = ["SAN-2", "CONTAM-2"], ["FCSA", "RNDSRCH"], 5000
CONTINUOUS, DISCRETE = ["ASTRODF", "NELDMD"], ["RNDSRCH"]
# The observations that value an answer are fewer where each takes long.
PROBLEMS = {
    "CNTNEWS-1": (CONTINUOUS, 10_000),
    "SSCONT-1": (CONTINUOUS, 1000),
    "SAN-1": (CONTINUOUS, 1000),
    "MM1-1": (CONTINUOUS, 500),
    "DUALSOURCING-1": (DISCRETE, 200),
    "TABLEALLOCATION-1": (DISCRETE, 1000),
    "AMBULANCE-1": (CONTINUOUS + DISCRETE, 200),
    "FACSIZE-2": (DISCRETE, 2000),
    "RMITD-1": (DISCRETE, 2000),
    "AMUSEMENTPARK-1": (DISCRETE, 50),
    "HOTEL-1": (DISCRETE, 100),
}


def values(name: str, answers: list) -> list[float]:
    # Random search answers RMITD-1 with fractions, though that problem is declared discrete.
    integers = [] if np.any(np.mod(answers, 1)) else None
    problem = sm.interop.from_simopt(problem_directory[name](), integers=integers)
    count = PROBLEMS[name][1]
    known = {x: sm.evaluate(0, problem, x, count).value for x in set(map(tuple, answers))}
    return [known[tuple(x)] for x in answers]


def solver_answers(name: str, solver: str) -> list:
    problem, chosen = problem_directory[name](), solver_directory[solver]
    model, budget = problem.optimization_problem, problem.factors["budget"]
    histories = (solve(model, chosen(), budget, seed).history for seed in range(RUNS))
    return [own["solution"][own["budget"] <= budget].iloc[-1] for own in histories]


def peer_values(name: str) -> dict[str, list[float]]:
    solvers = PROBLEMS[name][0]
    return common.cached(
        name, lambda: {each: values(name, solver_answers(name, each)) for each in solvers}
    )


def own_values(name: str, seeds: range) -> list[float]:
    theirs = problem_directory[name]()
    config = sm.Config(theirs.factors["budget"])
    return values(name, sm.run(seeds, sm.interop.from_simopt(theirs), config).x.tolist())


def rows(names: list[str]) -> Iterator[list]:
    for name in names:
        goal = "max" if problem_directory[name].minmax[0] > 0 else "min"
        peers = [
            f"{s} {common.mean_and_error(np.array(v), 4)}" for s, v in peer_values(name).items()
        ]
        ours = np.array(own_values(name, common.seeds(RUNS)))
        yield [name, goal, common.mean_and_error(ours, 4), ", ".join(peers)]


@functools.cache
def judged(name: str, x: tuple) -> tuple[float, float]:
    """The objective, and the largest constraint."""
    found = sm.evaluate(0, sm.interop.from_simopt(problem_directory[name]()), x, JUDGED_ON)
    return found.value, float(found.outputs["constraints"].value.max())


def peer_results(name: str) -> dict[str, list]:
    return {
        each: [judged(name, tuple(x)) for x in solver_answers(name, each)]
        for each in LIMITED_SOLVERS
    }


def row(name: str, solver: str, results: list) -> list:
    costs, largest = np.array(results).T
    feasible = costs[largest <= 0]
    mean = common.mean_and_error(feasible, 4) if len(feasible) > 1 else feasible.round(3).tolist()
    return [name, solver, f"{len(feasible)}/{RUNS}", mean, f"{feasible.min(initial=np.inf):.4g}"]


def limited_rows(names: list[str]) -> Iterator[list]:
    for name in names:
        theirs = problem_directory[name]()
        config = sm.Config(theirs.factors["budget"])
        ours = sm.run(common.seeds(RUNS), sm.interop.from_simopt(theirs), config)
        results = [judged(name, tuple(x)) for x in ours.x.tolist()]
        yield row(name, f"ours ({ours.ok.sum()} ok)", results)
        for solver, results in common.cached(name, functools.partial(peer_results, name)).items():
            yield row(name, solver, results)


if __name__ == "__main__":
    names = sys.argv[1:] or [*PROBLEMS, *LIMITED]
    title, plain = (
        f"SimOpt: mean objective of {RUNS} runs (standard error)",
        [n for n in names if n in PROBLEMS],
    )
    common.table(title, ["problem", "goal", "ours", "SimOpt"], rows(plain))
    heads = ["problem", "solver", "feasible", "their mean cost (standard error)", "their least"]
    common.table(
        "With stochastic constraints", heads, limited_rows([n for n in names if n in LIMITED])
    )
