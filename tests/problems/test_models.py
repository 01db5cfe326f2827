import jax
import numpy as np
import pytest
from scipy import optimize

import smras_jax as sm
from smras_jax import problems, reference

TABLE_2 = [
    (740.9, 341, 541), (2200.0, 0, 2000), (1184.4, 784, 984), (2643.4, 443, 2443),
    (17078, 11078, 12078), (21496, 6496, 16496), (28164, 22164, 23164), (32583, 17582, 27582),
]  # fmt: skip
TABLE_4 = [
    ([1, 0], 0.634), ([1, 1], 0.674), ([2, 1], 0.711), ([3, 1], 0.736), ([3, 2], 0.759),
    ([4, 2], 0.778), ([5, 2], 0.792), ([5, 3], 0.806), ([6, 3], 0.818), ([7, 3], 0.827),
]  # fmt: skip


@pytest.mark.parametrize("case", range(1, 9))
def test_inventory_gives_table_2(case):
    model, (cost, *policy) = sm.paper.inventory(case)[0].args, TABLE_2[case - 1]
    best, value = model.optimum()
    assert value == pytest.approx(cost, abs=0.1 if case <= 4 else 1)
    assert best == pytest.approx(policy, abs=1)
    assert optimize.minimize(model.exact, best + 50, method="Nelder-Mead").fun >= value - 1e-6


@pytest.mark.parametrize(("allocation", "throughput"), TABLE_4)
def test_chain_gives_table_4(allocation, throughput):
    best, value = sm.paper.buffer_allocation(3, sum(allocation))[0].args.optimum()
    assert best.tolist() == allocation
    assert value == pytest.approx(throughput, abs=6e-4)


def test_chain_of_two_reliable_servers_is_a_finite_queue():
    load, places = 1 / 1.5, 3 + 2
    idle = (1 - load) / (1 - load ** (places + 1))
    line = problems.ProductionLine([1.0, 1.5], 3, failure_rate=0.0)
    assert line.exact([3]) == pytest.approx(1.5 * (1 - idle))


CASES = [
    ("goldstein_price", (), [0.3, -0.8]),
    ("rosenbrock", (), [1.2, 1.0, 0.8, 1.0, 1.1]),
    ("inventory", (1,), [341.0, 541.0]),
    ("inventory", (1,), [900.0, 400.0]),
    ("inventory", (8,), [-2000.0, 9000.0]),
    ("buffer_allocation", (3, 5), [3, 2]),
    ("buffer_allocation", (5, 5), [2, 2, 1, 0]),
]


@pytest.mark.parametrize(("name", "arguments", "x"), CASES)
def test_both_simulators_agree_with_the_exact_objective(name, arguments, x):
    problem, _ = getattr(sm.paper, name)(*arguments)
    exact = problem.args.exact(x)
    # The line's observation is a ratio over 900 jobs, which is biased by about 1/900 of itself.
    bias = 2e-3 * exact if name == "buffer_allocation" else 0
    estimate = sm.evaluate(0, problem, x, 4000)
    assert estimate.value == pytest.approx(exact, abs=np.ptp(estimate.interval) + bias)
    plain, _ = getattr(reference, name)(*arguments)
    values = plain.simulate(np.random.default_rng(0), np.array([x]), (1, 4000))
    assert values.mean() == pytest.approx(exact, abs=4 * values.std() / 4000**0.5 + bias)
    assert np.ptp(estimate.interval) == pytest.approx(3.92 * values.std() / 4000**0.5, rel=0.2)


def test_servers_that_fail_when_idle():
    line = problems.ProductionLine([1.0, 1.2, 1.4], 1, fails_when_idle=True)
    assert line.exact([1, 0]) == pytest.approx(0.6055, abs=1e-4)
    value = sm.evaluate(0, line.problem(sm.Allocation(1, 2)), [1, 0], 2000).value
    assert value == pytest.approx(0.6055, abs=2.5e-3)


@pytest.mark.parametrize("model", [problems.GoldsteinPrice(), problems.Rosenbrock()])
def test_functions_have_their_minimum(model):
    best, value = model.optimum()
    assert model.exact(best) == value
    assert np.all(
        model.exact(best + np.random.default_rng(0).normal(size=(999, len(best)))) > value
    )


def test_a_short_x_is_refused():
    with pytest.raises(ValueError, match="takes 2 numbers"):
        problems.Inventory().simulate(jax.random.key(0), np.zeros(1))


def test_a_buffer_beyond_the_lines_spaces_is_a_failed_observation():
    line = problems.ProductionLine([1.0, 1.2, 1.4], 2, warm_up=0, jobs=5)
    sizes = np.array([[2, 2], [0, 0], [3, 0], [-1, 1], [0.5, 1]])
    values = jax.jit(jax.vmap(line.simulate, (None, 0)))(jax.random.key(0), sizes)
    assert np.isnan(values).tolist() == [False, False, True, True, True]
