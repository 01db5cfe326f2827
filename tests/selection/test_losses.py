"""Which observations of the answer show that its solver has ignored a loss."""

import numpy as np
import pytest

from smras_jax.selection.intervals import Event
from smras_jax.selection.losses import Losses, with_batches

NOISE = np.random.default_rng(0).normal(size=50)
ONE_IN_FIVE = np.arange(50) % 5 == 0


@pytest.mark.parametrize(
    ("observations", "averaged", "finest", "rate"),
    [
        (NOISE + 100 * ONE_IN_FIVE, 2, 1, 0.2),
        (NOISE + 100 * ONE_IN_FIVE, 2, 100, 0.2),
        (NOISE + 100 * ONE_IN_FIVE, 20, 1, 0),
        (100.0 * ONE_IN_FIVE, 2, 1, 0.2),
        (1.0 * ONE_IN_FIVE, 2, 1, 0),
        (np.exp(NOISE / 2), 2, 1, 0),
    ],
    ids=["plain", "in every bulk", "in every mean", "no other noise", "yes or no", "mere skew"],
)
def test_a_loss_that_passed_for_noise(observations, averaged, finest, rate):
    known = (
        Losses(*np.array([100.0, 0, 0, 0])),
        Event(np.ptp(observations)[None], np.zeros(1, bool)),
    )
    solver = np.float64(averaged), np.float64(finest)
    found = with_batches(*known, *solver, observations[None], np.ones(50))[0]
    assert found.unweighed_rate == pytest.approx(rate)


@pytest.mark.parametrize(
    ("loss", "count", "size"),
    [(30, 5, 30), (30, 4, 100), (20, 10, 100)],
    ids=["met often", "met seldom", "too small to be the same"],
)
def test_a_known_loss_takes_the_size_that_it_shows_at_the_answer(loss, count, size):
    known = Losses(*np.array([100.0, 0, 0, 0])), Event(np.array([100.0]), np.ones(1, bool))
    observations = NOISE / 10 + loss * (np.arange(50) < count)
    found = with_batches(*known, np.float64(20), np.float64(1), observations[None], np.ones(50))[1]
    assert found.size == pytest.approx(size, abs=0.5)
