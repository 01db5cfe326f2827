import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smras_jax.solvers.evidence import pooling, samples, trail
from smras_jax.solvers.evidence.samples import Evidence


def test_a_ring_keeps_the_best_points_of_the_latest_samples():
    ring, record = samples.init(3, 2, 1), jax.jit(samples.record, static_argnums=3)
    for iteration in np.arange(1, 7, dtype=np.int32):
        scores = np.float32([1, 4, 2, 3]) * iteration
        sample = Evidence(iteration, 2 * iteration, -scores[:, None], scores, np.int8([0, 1, 0, 2]))
        ring = record(ring, sample, iteration < 6, True)
    seen = samples.unpacked(np.asarray(ring), np.array(5))
    assert seen.iteration.tolist() == [4, 5, 3] and seen.replications.tolist() == [8, 10, 6]
    assert seen.scores.tolist() == (-seen.points[..., 0]).tolist() == [[16, 12], [20, 15], [12, 9]]
    assert seen.tags.tolist() == [[1, 2]] * 3


pooled = jax.jit(pooling.pooled, static_argnums=1)


@pytest.mark.parametrize("common", [False, True])
@given(st.integers(0, 10**6))
def test_pooled_means_are_those_of_least_squares(common, seed):
    rng, replications = np.random.default_rng(seed), np.int32([1, 2, 4, 2])
    points, scores = rng.integers(0, 3, (4, 16)), rng.normal(size=(4, 16))
    is_usable = rng.random((4, 16)) < 0.9
    usable_scores = np.where(is_usable, scores, -np.inf)
    seen = Evidence(np.arange(1, 5), replications, points[..., None] * 1.0, usable_scores, points)
    groups, effects, totals = jax.device_get(pooled(seen, common))
    order = np.argsort(points.ravel()[groups.order[groups.is_first]])

    slot = np.nonzero(is_usable)[0]
    table = np.hstack([np.eye(3)[points[is_usable]], common * np.eye(4)[slot]])
    roots = np.sqrt(replications[slot])
    expected = np.linalg.lstsq(table * roots[:, None], scores[is_usable] * roots)[0][:3]
    found = 4 * effects[groups.is_first][order]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-3)
    np.testing.assert_array_equal(totals[groups.is_first][order], replications[slot] @ table[:, :3])


@jax.jit
def settled(means):
    def add(path, mean):
        step = trail.Stretch(np.ones(1), mean, np.zeros(1), np.ones(1))
        return trail.record(path, step, np.ones(1), np.True_), None

    path = jax.lax.scan(add, trail.init(1), means)[0]
    return trail.settled(path, means[-1], np.ones(1))


def test_a_path_is_averaged_from_where_it_settled_and_a_moving_one_not_at_all():
    steps, noise = np.arange(1000)[:, None], np.random.default_rng(0).normal(size=(1000, 1))
    means = np.maximum(200 - steps, 0) + noise
    average, start = settled(means)
    assert 195 <= start <= 400 and average == pytest.approx(means[start:].mean(), abs=1e-5)
    assert settled(steps + noise)[0] == pytest.approx(999 + noise[-1])
