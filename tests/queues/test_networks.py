"""What a user does with a queueing network, and gets wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import by_ranks

import smras_jax as sm
from smras_jax import queues as q

KEY, TIME = jax.random.key(0), q.Exponential(4.0)


def ward(key, nurses=2, doctors=(7, 5), room=20, rate=0.4, share=0.7, mean=15.0, warm_up=60.0):
    stations = {
        "triage": q.Station(nurses, TIME, waiting_room=room, patience=q.Exponential(60.0)),
        "doctor": q.Station(doctors, q.LogNormal(mean, 8.0), target=30.0),
    }
    network = q.Network(stations, {"triage": rate}, {"triage": {"doctor": share}}, period=100.0)
    return q.simulate(key, network, 450.0, warm_up, capacity=64)


USUAL = {"nurses": 2.0, "doctors": [7.0, 5.0], "room": 20.0, "rate": 0.4, "share": 0.7}
USUAL |= {"mean": 15.0, "warm_up": 60.0}
_traced = jax.jit(lambda key, numbers: ward(key, **numbers))


def traced(key=KEY, **changes):
    return jax.device_get(_traced(key, USUAL | changes))


def test_a_run_is_the_same_traced_or_not_and_in_any_batch(platform):
    keys, nurses = jax.random.split(KEY, 3), jnp.array([1, 2])
    table = jax.jit(jax.vmap(jax.vmap(ward, (None, 0)), (0, None)))(keys, nurses)
    for name, own in traced(keys[2]).items():
        np.testing.assert_allclose(table[name][2, 1], own, 1e-5, 1e-3, err_msg=name)


def test_customers_keep_their_draws_when_the_design_changes():
    few, many = (traced(doctors=own, nurses=30.0) for own in ([5.0, 4.0], [30.0, 30.0]))
    assert few["doctor.wait"] > many["doctor.wait"] == 0
    assert few["doctor.arrived"] == many["doctor.arrived"] > 50
    assert traced(nurses=1.0, room=0.0)["triage.arrived"] == few["triage.arrived"]


@pytest.mark.parametrize("seed", range(5))
def test_every_customer_is_accounted_for(seed):
    totals = traced(jax.random.key(seed), nurses=1.0, room=6.0, warm_up=0.0, doctors=[0.0, 4.0])
    for name in ("triage", "doctor"):
        fates = (totals[f"{name}.{own}"] for own in ("served", "lost", "abandoned", "unserved"))
        assert totals[f"{name}.arrived"] == sum(fates)
    assert totals["doctor.late"] == totals["doctor.late_by_period"].sum() > 0
    np.testing.assert_array_equal(totals["doctor.staffed_by_period"], [0, 4 * 200])
    np.testing.assert_array_equal(totals["network.duration_by_period"], [250, 200])


@pytest.mark.parametrize(
    "change",
    [{"nurses": 1.5}, {"room": -1.0}, {"rate": np.nan}, {"share": 1.2}, {"mean": -3.0},
     {"warm_up": 500.0}, {"doctors": [1.0, 0.0], "rate": 0.5}],
)  # fmt: skip
def test_a_bad_traced_number_or_a_full_network_fails_the_observation(change):
    assert all(np.isnan(own).all() for own in traced(**change).values())


def test_a_search_passes_over_overloaded_designs_and_names_the_setting(compilations):
    def simulate(key, doctors):
        return {"staff": doctors, **ward(key, doctors=doctors)}

    late = sm.Ratio("doctor.late", "doctor.served")
    goal = {"objective": "staff", "subject_to": [late <= 0.1]}
    problem = sm.Problem(simulate, sm.Integer(lower=0, upper=9), **goal)
    result = sm.run(0, problem, by_ranks(3000))
    assert result.ok and result.x == 5
    assert result.failures and any("raise `capacity`" in text for text in result.advice)
    compilations.clear()
    sm.run(1, problem, by_ranks(3000))
    assert not compilations


def test_it_works_under_x64_and_with_observed_times_in_args(x64):
    def busy(key, times):
        network = q.Network({"desk": q.Station(math.inf, q.Empirical(times))}, {"desk": 2.0})
        totals = q.simulate(key, network, 2000.0)
        return totals["desk.busy"] / totals["desk.served"]

    found = jax.vmap(busy, (None, 0))(KEY, np.array([[1.0, 2.0], [3.0, 3.0]]))
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, [1.5, 3], 0.02)


def desk(rate=1.0, routing=None, servers=1, service=TIME, **more):
    return q.Network({"desk": q.Station(servers, service)}, {"desk": rate}, routing, **more)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: desk(routing={"desk": {"dsek": 0.5}}), "unknown station 'dsek'"),
        (lambda: desk(routing={"dsek": {"desk": 0.5}}), "unknown station 'dsek'"),
        (lambda: q.Network({"desk": q.Station(1, TIME)}, {"dsek": 1}), "unknown station"),
        (lambda: q.Network({"desk": q.Station(1, TIME)}, {}), "arrivals is empty"),
        (lambda: q.Network(dict.fromkeys("ab", q.Station(1, TIME)), {"a": 1}), "can reach .b."),
        (lambda: q.Network({"a.b": q.Station(1, TIME)}, {"a.b": 1}), "no full stop"),
        (lambda: desk(routing={"desk": {"desk": 1.2}}), "sum of the shares"),
        (lambda: desk(routing={"desk": {"desk": -0.2}}), "not negative"),
        (lambda: desk(-1.0), "not negative"),
        (lambda: desk("fast"), "Pass one number"),
        (lambda: desk(servers=1.5), "whole number"),
        (lambda: desk(service=4.0), "Exponential"),
        (lambda: desk([1.0, 2.0]), "Pass their length"),
        (lambda: desk([1.0, 2.0], servers=[1, 2, 3], period=60), "has 2 periods"),
        (lambda: desk({"red": 1.0}, service={"blue": TIME}), "unknown class 'blue'"),
        (lambda: desk({"red": 1.0, "blue": 1.0}, service={"blue": TIME}), "'red' can reach"),
        (lambda: desk({"red": 1.0, "blue": 1.0}, priorities={"red": 1}), "priority of 'blue'"),
        (lambda: q.Station(1, TIME, uptime=5.0), "uptime and repair"),
        (lambda: q.Station(1, TIME, when_full="wait"), "'lose' or 'block'"),
        (lambda: q.Exponential(-1.0), "mean of Exponential"),
        (lambda: q.Triangular(0, 3, 2), "rising order"),
        (lambda: q.Empirical([1.0, np.nan]), "finite"),
        (lambda: q.simulate(KEY, desk(), 100.0, 100.0), "less than the duration"),
        (lambda: q.simulate(KEY, desk(), 1e9), "Shorten duration"),
    ],
)
def test_a_mistake_is_named_before_anything_compiles(mistake, cause, compilations):
    with pytest.raises((TypeError, ValueError), match=cause):
        mistake()
    assert not compilations


def test_a_network_reads_as_it_was_written():
    network = desk({"red": [1.0, 0.5]}, {"desk": {"desk": 0.25}}, period=60)
    assert "'desk': Station(1, Exponential(4))" in repr(network)
    assert repr(eval(repr(network), vars(q))) == repr(network)


def test_a_design_that_serves_nobody_is_not_the_one_with_no_waits():
    totals = traced(doctors=[0.0, 0.0], rate=0.12)
    assert totals["doctor.served"] == 0 and totals["doctor.late"] == totals["doctor.arrived"] > 20
    assert totals["doctor.wait"] == totals["doctor.queued"] > 0


def test_two_unlimited_classes_at_one_station_are_refused():
    with pytest.raises(ValueError, match="several unlimited"):
        q.Network({"m": q.Station(1, q.Fixed(1.0))}, {"m": {"a": math.inf, "b": math.inf}})
