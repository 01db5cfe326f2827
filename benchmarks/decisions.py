"""`sweep` against a loop over `run`, and `select` against the procedure of Kim and Nelson (2001).

Arguments pick sections: `decisions.py sweep select traps many`.
"""

import dataclasses
import subprocess
import sys
from collections.abc import Iterator

import common
import jax
import jax.numpy as jnp
import numpy as np

import smras_jax as sm

RUNS, TOLERANCE = 2000, 0.2
# Each with a mean of 0 and a variance of 1, from a standard normal.
NOISES = {
    "normal": lambda z: z,
    "exponential": lambda z: -jax.scipy.special.log_ndtr(z) - 1,
    "lognormal": lambda z: (jnp.exp(z) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1)),
}
# Of the first design, which is the best, and of the last.
DEVIATIONS = {"equal": (1, 1), "rising": (0.5, 1.5), "falling": (1.5, 0.5)}
# Rivals are all just "beyond" the tolerance, or on a "ladder" with three at each half of it.
SETTINGS = [
    ("normal", "equal", 0.0, "beyond"),
    ("normal", "falling", 0.7, "beyond"),
    ("normal", "rising", 0.0, "ladder"),
    ("exponential", "equal", 0.0, "beyond"),
    ("exponential", "rising", 0.0, "beyond"),
    ("lognormal", "rising", 0.0, "beyond"),
]


def sweep() -> Iterator[list]:
    rng, problem, config = np.random.default_rng(0), sm.paper.inventory(1)[0], sm.Config(10_000)
    costs = np.exp(rng.uniform(np.log([100, 5, 50]), np.log([1000, 50, 5000]), (500, 3)))
    models, found = [sm.problems.Inventory(*own) for own in costs], {}
    best = np.array([model.optimum()[1] for model in models])

    def swept() -> None:
        found["sweep"] = sm.sweep(common.seeds(500), problem, config, models).x

    def looped(count: int = 500) -> None:
        pairs = zip(common.seeds(count), models, strict=False)
        each = [(seed, dataclasses.replace(problem, args=model)) for seed, model in pairs]
        found["loop"] = [sm.run(seed, own, config).x for seed, own in each]

    swept(), looped(1)
    for name, seconds in zip(found, common.in_turns(swept, looped, 2), strict=True):
        costs = np.array([model.exact(x) for model, x in zip(models, found[name], strict=True)])
        yield [name, seconds, common.mean_and_error(100 * (costs / best - 1), 3)]


def designs(count: int, noise: str, deviations: str, correlation: float, means: str) -> tuple:
    """The problem, whose x is an index, and the true means."""
    steps = np.arange(count)
    truth = 1.001 * TOLERANCE * ((steps > 0) if means == "beyond" else np.ceil(steps / 3) / 2)
    args = truth, np.linspace(*DEVIATIONS[deviations], count), correlation

    def simulate(key, index, args):
        shared, own = jax.random.normal(key), jax.random.normal(jax.random.fold_in(key, index))
        normal = jnp.sqrt(args[2]) * shared + jnp.sqrt(1 - args[2]) * own
        return args[0][index] + args[1][index] * NOISES[noise](normal)

    return sm.Problem(simulate, sm.Integer(lower=0, upper=count - 1), args=args), truth


def kim_nelson(problem: sm.Problem, count: int, first: int = 20) -> list[float]:
    """Its choices and its mean observations, with one observation a stage and 95% confidence."""
    import numba

    @jax.jit
    def draw(key):
        each = jax.vmap(problem.simulate, (None, 0, None))
        return jax.vmap(each, (0, None, None))(
            jax.random.split(key, 256), np.arange(count), jax.device_put(problem.args)
        )

    @numba.njit
    def stages(values, reach, is_left, sums, done, spent):
        for row in values:
            left = np.flatnonzero(is_left)
            sums[left] += row[left]
            done, spent = done + 1, spent + len(left)
            for i in left if done >= first else left[:0]:
                for j in left:
                    if sums[i] - sums[j] > max(reach[i, j] - TOLERANCE * done / 2, 0.0):
                        is_left[i] = False
                        break
            if is_left.sum() == 1:
                break
        return done, spent

    eta = ((2 * 0.05 / (count - 1)) ** (-2 / (first - 1)) - 1) / 2
    choices, total = [], 0
    for seed in common.seeds(RUNS):
        is_left, sums, done, spent = np.ones(count, bool), np.zeros(count), 0, 0
        while is_left.sum() > 1:
            values = np.asarray(draw(jax.random.key(1000 * seed + done // 256)), float)
            if not done:
                table = np.cov(values[:first].T)
                variances = np.diag(table)[:, None] + np.diag(table) - 2 * table
                reach = eta * (first - 1) * variances / TOLERANCE
            done, spent = stages(values, reach, is_left, sums, done, spent)
        choices.append(int(is_left.argmax()))
        total += spent
    return [choices, total / RUNS]


def select() -> Iterator[list]:
    for setting in SETTINGS:
        cells = []
        for count in (2, 10, 100):
            problem, truth = designs(count, *setting)
            demand = {"tolerance": TOLERANCE, "budget": 10**7}
            ours, vouched = (
                sm.select(common.seeds(RUNS), problem, range(count), first_stage=n, **demand)
                for n in (None, 20)
            )
            name = "-".join(map(str, ("KN", count, *setting)))
            choices, spent = common.cached(name, lambda p=problem, n=count: kim_nelson(p, n))
            within = (np.mean(truth[own] <= TOLERANCE) for own in (ours.best, choices))
            shares = " / ".join(f"{100 * share:.1f}" for share in within)
            costs = (f"{own.observations.mean() / spent:.2g}" for own in (ours, vouched))
            cells.append("{}: {} ({})".format(shares, *costs))
        yield [*setting, *cells]


def traps() -> Iterator[list]:
    """The second design is the better one, by more than the tolerance."""

    def rare_loss(key, rate):
        event, own = jax.random.split(jax.random.fold_in(key, (1000 * rate).astype(int)))
        return (jax.random.uniform(event) < rate) + 0.05 * jax.random.normal(own)

    def newsvendor(key, stock):
        return stock + 100 * jnp.maximum(100 + 20 * jax.random.normal(key) - stock, 0)

    for name, simulate, candidates, tolerance in (
        ("yes or no, 53% and 50%", lambda key, x: jax.random.uniform(key) < x, [0.53, 0.5], 0.025),
        ("yes or no, 2% and 1%", lambda key, x: jax.random.uniform(key) < x, [0.02, 0.01], 0.008),
        ("a shortage in 7% of runs", newsvendor, [130.0, 145.0], 30),
        ("a loss in 15% and 10%, beside noise", rare_loss, [0.15, 0.1], 0.04),
        ("a loss in 5% and 1%, beside noise", rare_loss, [0.05, 0.01], 0.03),
    ):
        problem, demand = sm.Problem(simulate, sm.Real(0.0)), {"tolerance": tolerance}
        found = (
            sm.select(
                common.seeds(RUNS), problem, candidates, budget=10**7, first_stage=n, **demand
            )
            for n in (None, 20)
        )
        yield [name, *(f"{np.mean(own.best == 1):.1%}" for own in found)]


def many() -> Iterator[list]:
    code = (
        "import time, decisions, smras_jax as sm\n"
        "problem, _ = decisions.designs(10_000, 'normal', 'rising', 0.0, 'beyond')\n"
        "began = time.perf_counter()\n"
        "found = sm.select(1000, problem, range(10_000), tolerance=0.2, budget=10**9)\n"
        "peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) // 1024\n"
        "print(found.best == 0, found.observations, round(time.perf_counter() - began), peak)"
    )
    yield subprocess.check_output([sys.executable, "-c", code], cwd=sys.path[0], text=True).split()


SECTIONS = {
    "sweep": ("500 inventories, budget 10,000", ["", "seconds", "% above the optimum"], sweep),
    "select": (
        "Per cent within the tolerance, ours / KN: our observations over KN's (first_stage=20)",
        ["noise", "deviations", "correlation", "means", "2 designs", "10", "100"],
        select,
    ),
    "traps": ("Within the tolerance", ["two designs", "default", "first_stage=20"], traps),
    "many": ("10,000 designs", ["found the best", "observations", "seconds", "peak MiB"], many),
}

if __name__ == "__main__":
    print(common.hardware())
    for name in sys.argv[1:] or SECTIONS:
        title, header, rows = SECTIONS[name]
        common.table(title, header, rows())
