"""What the rules read from the two halves of the replications."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smras_jax.results.estimate import widened
from smras_jax.search.ranking import rank
from smras_jax.selection.intervals import Event, mean_and_interval
from smras_jax.solvers.smras import bulk, rare_events, scaling, sightings
from smras_jax.support.control import as_batch, as_single

SHAPE = 60, 100, 2  # iterations, points and halves
NOISES = {
    "normal": lambda rng: rng.normal(size=SHAPE),
    "exponential": lambda rng: rng.exponential(size=SHAPE),
    "cauchy": lambda rng: rng.standard_cauchy(SHAPE),
    "rare loss": lambda rng: rng.normal(size=SHAPE) - 500 * (rng.uniform(size=SHAPE) < 0.005),
    "rare gain": lambda rng: 1.0 * (rng.uniform(size=SHAPE) < 0.005),
}


@functools.partial(jax.jit, static_argnames="common")
def watched(samples, replications=2, common=False, tail=1.0):
    def add(events, round):
        halves, count = round
        everyone, scores = jnp.ones(len(halves), bool), halves.mean(axis=1)
        row = bulk.Row(jnp.where(count > 1, halves, scores[:, None]), rank(scores, everyone), tail)
        now = sightings.Iteration(everyone, count, *jnp.zeros(2, bool), False)
        return sightings.update(events, row, now, common, 1), None

    counts = jnp.broadcast_to(jnp.asarray(replications), len(samples))
    return jax.lax.scan(add, as_single(rare_events.init(1)), (samples, counts))[0]


@pytest.mark.parametrize("name", NOISES)
def test_only_rare_events_in_one_direction_mislead_ranks(name):
    events = watched(NOISES[name](np.random.default_rng(0)))
    assert rare_events.mislead_ranks(as_batch(events), False) == name.startswith("rare")
    assert rare_events.go_both_ways(as_batch(events), False) == (name == "cauchy")
    if name == "rare loss":
        assert events.size == pytest.approx(500, abs=10) and events.gains == 0


def test_the_step_of_a_yes_or_no_is_one_whatever_the_rounding():
    rng = np.random.default_rng(0)
    means = rng.binomial(15, 0.3, SHAPE) / 15 * (1 + 1e-7 * rng.normal(size=SHAPE))
    assert watched(means, 30).step == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("struck", "is_event"), [([0], True), ([0, 1], False)])
def test_a_shared_event_widens_one_half_and_a_restart_both(struck, is_event):
    rng = np.random.default_rng(0)
    samples = rng.uniform(size=(60, 100, 1)) * (1 + 0.05 * rng.normal(size=(60, 1, 2)))
    samples[40, :, struck] *= 1e6
    assert (watched(samples, common=True).seen > 0) == is_event


def test_the_noise_of_a_tail_is_judged_by_the_observations_in_it():
    """A mean of 100 observations does not triple by chance, but the largest of them can."""
    rng = np.random.default_rng(0)
    samples = rng.uniform(size=(60, 100, 1)) * (1 + 0.02 * rng.normal(size=(60, 1, 2)))
    samples[40, :, 0] *= 3
    counts = np.append(2, np.full(59, 200))
    as_a_mean, as_a_tail = (watched(samples, counts, True, tail).seen for tail in (1.0, 0.01))
    assert as_a_tail == 0 < as_a_mean


def test_a_shared_event_shows_soon_after_the_noise_has_shrunk_for_good():
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(60, 1, 2))
    levels[:30], levels[38] = 1000 * levels[:30], [0, -200]
    samples = levels + 1e-4 * rng.normal(size=(60, 100, 1))
    assert watched(samples, common=True).seen == 1


def test_shared_noise_that_is_small_seven_times_running_makes_no_event_of_the_next():
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(60, 1, 2))
    levels[33:40], levels[40] = levels[33:40] / 30, [-0.7, 0.7]  # one deviation apart
    assert watched(levels + 1e-4 * rng.normal(size=(60, 100, 1)), common=True).seen == 0


def test_shared_losses_that_strike_most_samples_do_not_dilute_their_rate():
    rng, halves = np.random.default_rng(1), np.geomspace(2, 2000, 60).astype(int)[:, None, None]
    levels = rng.normal(size=(60, 1, 2)) / np.sqrt(halves)
    levels -= 600 * rng.binomial(halves, 0.01, (60, 1, 2)) / halves
    samples = levels + 1e-4 * rng.normal(size=(60, 100, 1))
    assert 0.003 < watched(samples, 2 * halves.ravel(), common=True).tally.rate < 0.03


def test_a_shared_event_shows_though_each_point_is_observed_once():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(60, 100, 1)) + rng.normal(size=(60, 1, 2))
    samples[40] -= 500
    events = watched(samples, np.resize([2, 1, 1], 60), common=True)
    assert events.seen == 1 and events.size == pytest.approx(500, abs=10) and events.tally.matter


@pytest.mark.parametrize(("floor", "restraint"), [(0.0, 0), (0.01, 1), (1.0, 1)])
def test_narrowing_is_restrained_unless_the_noise_is_still_shrinking(floor, restraint):
    rng, trend, update = np.random.default_rng(0), scaling.init(), jax.jit(scaling.update)
    for spread in np.geomspace(1, 0.01, 40):
        gaps = (floor + spread**2) * np.abs(rng.normal(size=50))
        trend = update(trend, np.full(2, spread), gaps, np.int32(2))
    assert scaling.restraint(trend) == restraint


@pytest.mark.parametrize(
    ("noise", "loss", "event", "is_rare", "extra"),
    [(0, 0, 0, False, 0), (0, 0, 50, False, 1.5), (1, 0, 50, False, 0), (1, 0, 50, True, 1.5),
     (1, 50, 50, True, 0)],
)  # fmt: skip
def test_the_interval_allows_for_three_events_that_it_missed(noise, loss, event, is_rare, extra):
    values = noise * np.random.default_rng(0).normal(size=100) + loss * (np.arange(100) == 7)
    plain = mean_and_interval(values, np.ones(100))[1]
    interval, is_widened = widened(
        plain, values, np.ones(100), Event(np.array(event), np.array(is_rare))
    )
    np.testing.assert_allclose(interval - plain, [-extra, extra])
    assert is_widened == (extra > 0)
