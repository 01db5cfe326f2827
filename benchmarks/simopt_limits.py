"""The default `Config` against SimOpt's solvers under stochastic constraints, at SimOpt's budgets.

Every answer is judged on the same fresh observations. Arguments pick problems.
"""

import functools
import sys
from collections.abc import Iterator

import common
import numpy as np
from simopt.directory import problem_directory
from simopt_solvers import RUNS, solver_answers

import smras_jax as sm

PROBLEMS, SOLVERS, JUDGED_ON = ["SAN-2", "CONTAM-2"], ["FCSA", "RNDSRCH"], 5000


@functools.cache
def judged(name: str, x: tuple) -> tuple[float, float]:
    """The objective, and the largest constraint."""
    found = sm.evaluate(0, sm.interop.from_simopt(problem_directory[name]()), x, JUDGED_ON)
    return found.value, float(found.outputs["constraints"].value.max())


def peer_results(name: str) -> dict[str, list]:
    return {each: [judged(name, tuple(x)) for x in solver_answers(name, each)] for each in SOLVERS}


def row(name: str, solver: str, results: list) -> list:
    costs, largest = np.array(results).T
    feasible = costs[largest <= 0]
    mean = common.mean_and_error(feasible, 4) if len(feasible) > 1 else feasible.round(3).tolist()
    return [name, solver, f"{len(feasible)}/{RUNS}", mean, f"{feasible.min(initial=np.inf):.4g}"]


def rows(names: list[str]) -> Iterator[list]:
    for name in names:
        theirs = problem_directory[name]()
        config = sm.Config(theirs.factors["budget"])
        ours = sm.run(common.seeds(RUNS), sm.interop.from_simopt(theirs), config)
        results = [judged(name, tuple(x)) for x in ours.x.tolist()]
        yield row(name, f"ours ({ours.ok.sum()} ok)", results)
        for solver, results in common.cached(name, functools.partial(peer_results, name)).items():
            yield row(name, solver, results)


if __name__ == "__main__":
    heads = ["problem", "solver", "feasible", "their mean cost (standard error)", "their least"]
    common.table("SimOpt, with stochastic constraints", heads, rows(sys.argv[1:] or PROBLEMS))
