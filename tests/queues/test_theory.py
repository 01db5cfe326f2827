"""Queueing networks against closed forms, a Markov chain and ciw."""

import math

import ciw_twin
import jax
import numpy as np
from scipy import stats

from smras_jax import problems
from smras_jax import queues as q
from smras_jax.support import platforms

KEYS = jax.random.split(jax.random.key(0), 64)
DURATION, WARM_UP = 3000.0, 200.0


def runs(network):
    return ciw_twin.our_runs(network, KEYS, DURATION, WARM_UP)


def assert_ratio(totals, above, below, expected, most_error=0.03):
    """Within four standard errors, which must be small enough to mean something."""
    above, below = (np.asarray(totals[name], float) for name in (above, below))
    error = stats.sem(above - expected * below) / below.mean()
    assert abs(above.mean() / below.mean() - expected) <= 4 * error + 1e-5 * expected
    assert error < most_error * expected


def birth_and_death(rate, servers, room, gives_up=0.0):
    """The chances of each number of customers, with a mean service of one."""
    count = np.arange(1, servers + room + 1)
    leaving = np.minimum(count, servers) + gives_up * np.maximum(count - servers, 0)
    chances = np.append(1, np.cumprod(rate / leaving))
    return chances / chances.sum()


def test_erlang_b_c_and_a():
    service = q.Exponential(1.0)
    stations = {
        "b": q.Station(4, service, waiting_room=0),
        "c": q.Station(4, service, target=0.5),
        "a": q.Station(2, service, waiting_room=5, patience=q.Exponential(2.0)),
    }
    totals = runs(q.Network(stations, dict.fromkeys(stations, 3.0)))
    assert_ratio(totals, "b.lost", "b.arrived", birth_and_death(3, 4, 0)[-1])
    delayed = birth_and_death(3, 4, 500)[4:].sum()
    assert_ratio(totals, "c.wait", "c.served", delayed / (4 - 3))
    assert_ratio(totals, "c.late", "c.served", delayed * np.exp(-(4 - 3) * 0.5))
    assert_ratio(totals, "c.busy", "c.staffed", 3 / 4)
    chances = birth_and_death(3, 2, 5, gives_up=0.5)
    waiting = chances[2:] @ np.arange(6)
    assert_ratio(totals, "a.queued", "network.duration", waiting)
    assert_ratio(totals, "a.abandoned", "a.arrived", 0.5 * waiting / 3)
    assert_ratio(totals, "a.lost", "a.arrived", chances[-1])


def test_pollaczek_and_khinchine_with_each_kind_of_time():
    times = {  # each with a mean of one, and its variance
        "fixed": (q.Fixed(1.0), 0),
        "lognormal": (q.LogNormal(1.0, 0.8), 0.64),
        "erlang": (q.Gamma(1.0, 0.5), 0.25),
        "gamma": (q.Gamma(1.0, 1.5), 2.25),
        "uniform": (q.Uniform(0.5, 1.5), 1 / 12),
        "triangular": (q.Triangular(0, 0.5, 2.5), stats.triang(0.2, 0, 2.5).var()),
        "empirical": (q.Empirical([0.2, 0.3, 2.5]), np.var([0.2, 0.3, 2.5])),
    }
    stations = {name: q.Station(1, time) for name, (time, _) in times.items()}
    totals = runs(q.Network(stations, dict.fromkeys(stations, 0.6)))
    for name, (_, variance) in times.items():
        assert_ratio(totals, f"{name}.busy", f"{name}.served", 1, 0.01)
        assert_ratio(totals, f"{name}.wait", f"{name}.served", 0.6 * (1 + variance) / (2 * 0.4))


def test_a_jackson_network_and_priorities():
    means, shares = (
        np.array([0.4, 0.7, 0.9]),
        np.array([[0.2, 0.5, 0.2], [0.3, 0, 0.3], [0, 0.4, 0]]),
    )
    stations = {
        name: q.Station(1, q.Exponential(mean)) for name, mean in zip("abc", means, strict=True)
    }
    stations["desk"] = q.Station(1, {"first": q.Exponential(0.5), "second": q.Exponential(1.0)})
    routing = {
        name: dict(zip("abc", own, strict=True)) for name, own in zip("abc", shares, strict=True)
    }
    arrivals = {"a": {"through": 0.7}, "desk": {"first": 0.6, "second": 0.4}}
    priorities = {"through": 0, "first": 1, "second": 2}
    totals = runs(q.Network(stations, arrivals, routing, priorities=priorities))
    rates = np.linalg.solve(np.eye(3) - shares.T, [0.7, 0, 0])
    loads = rates * means
    for name, rate, load, mean in zip("abc", rates, loads, means, strict=True):
        assert_ratio(totals, f"{name}.arrived", "network.duration", rate)
        assert_ratio(totals, f"{name}.wait", f"{name}.served", mean * load / (1 - load))
    through = np.sum(loads / (1 - loads)) / 0.7
    assert_ratio(totals, "network.through.time", "network.through.completed", through)
    residual = 0.6 * 0.5**2 + 0.4 * 1.0**2  # Cobham (1954)
    assert_ratio(totals, "desk.first.wait", "desk.first.served", residual / 0.7)
    assert_ratio(totals, "desk.second.wait", "desk.second.served", residual / (0.7 * 0.3))


def test_the_papers_line():
    rates, buffers = [1.0, 1.1, 1.2], [2, 0]
    unreliable = {"when_full": "block", "uptime": 20.0, "repair": q.Exponential(2.0)}
    stations = {
        name: q.Station(1, q.Exponential(1 / rate), waiting_room=room, **unreliable)
        for name, rate, room in zip("abc", rates, [None, *buffers], strict=True)
    }
    totals = runs(q.Network(stations, {"a": math.inf}, {"a": {"b": 1}, "b": {"c": 1}}))
    exact = problems.ProductionLine(rates, 2).exact(buffers)
    assert_ratio(totals, "network.completed", "network.duration", exact, 0.003)
    np.testing.assert_allclose(totals["a.busy"] + totals["a.blocked"], DURATION - WARM_UP, 1e-5)


def test_random_networks_with_every_feature_agree_with_ciw():
    each = (ciw_twin.standard_scores(seed, 60).values() for seed in (0, 1007))
    scores = np.concatenate([part for own in each for part in own])
    assert len(scores) > 100 and np.abs(scores).max() < 4 and np.mean(scores**2) < 2


def test_a_gpus_choices_give_the_same_totals():
    network = ciw_twin.random_network(11)
    expected = ciw_twin.our_runs(network, KEYS[:4], 100.0, 10.0)
    with platforms.using(platforms.GPU):
        found = ciw_twin.our_runs(network, KEYS[:4], 100.0, 10.0)
    for name, own in expected.items():
        np.testing.assert_allclose(found[name], own, rtol=1e-4, atol=1e-3, err_msg=name)
