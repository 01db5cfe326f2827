import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import smras_jax as sm
from smras_jax import search
from smras_jax.search import ranking, sampling, weights

SPACE = sm.Real([0.0, 1e3, 0.0], [1.0, 1e-2, 1e4])
CONFIGS = {
    "tuned": sm.Config(1000),
    "paper": sm.Config(1000, base=1.05, smoothing=0.5, min_improvement=0.1, refine=False),
}
any_scores = arrays(np.float32, 32, elements=st.floats(width=32) | st.sampled_from([0.0, 1.0]))


def step(state, settings, scores, size):
    proposal = search.propose(state, SPACE, settings, size)
    observed = search.Observed(np.pad(scores, (0, size - len(scores)), constant_values=7))
    return search.update(state, SPACE, settings, proposal, observed)


def begin(name, seed, count):
    settings = search.Settings(CONFIGS[name], SPACE)
    return search.init(seed, SPACE, settings)._replace(sample_size=jnp.int32(count)), settings


@pytest.mark.parametrize("name", CONFIGS)
@given(rounds=st.lists(any_scores, min_size=1, max_size=5), count=st.integers(1, 24))
def test_any_scores_leave_a_positive_definite_covariance(name, rounds, count):
    state, settings = begin(name, 0, count)
    for scores in rounds:
        state, record = step(state, settings, scores, 32)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state.smoothed))
        assert np.all(np.diag(state.smoothed.factor) > 0)
        assert not np.triu(state.smoothed.factor, 1).any()
        assert 0 <= record.effective_size <= 32.01


@pytest.mark.parametrize("name", CONFIGS)
@given(scores=any_scores, count=st.integers(8, 32), seed=st.integers(0, 99))
def test_padding_has_no_effect(name, scores, count, seed):
    state, settings = begin(name, seed, count)
    # The larger size is ranked by sorting, and the smaller by comparing all pairs.
    (small, _), (large, _) = (step(state, settings, scores, size) for size in (32, 600))
    assert (small.threshold, small.sample_size) == (large.threshold, large.sample_size)
    np.testing.assert_allclose(
        (small.smoothed.mean - large.smoothed.mean) / SPACE.scale, 0, atol=0.02
    )
    difference = (small.smoothed.factor - large.smoothed.factor) / SPACE.scale[:, None]
    np.testing.assert_allclose(difference, 0, atol=0.02)


@given(any_scores)
def test_weights_are_finite_and_sum_to_one(log_weights):
    shares = weights.normalise(jnp.asarray(log_weights))
    assert np.all(shares >= 0)
    assert shares.sum() == pytest.approx(float(np.isfinite(log_weights).any()), abs=1e-5)


@given(arrays(np.float32, 32, elements=st.integers(-5, 5)))
def test_ranks_are_scipys(values):
    ranks = ranking.rank(jnp.asarray(values), jnp.ones(32, bool))
    np.testing.assert_array_equal(ranks.middle + 1, stats.rankdata(-values))


def test_a_sample_too_long_for_all_pairs_has_the_same_ranks():
    values = np.random.default_rng(0).integers(0, 500, ranking.LONGEST_UNSORTED + 1).astype(float)
    counted = np.arange(len(values)) < 2000
    ranks = jax.jit(ranking.rank)(values, counted)
    np.testing.assert_array_equal(ranks.middle[:2000] + 1, stats.rankdata(-values[:2000]))


def test_the_mixture_is_sampled_and_weighed_as_stated():
    space = sm.Real(0.0, 1.0)
    settings = search.Settings(sm.Config(10**5, sample_size=4000, mixing=0.3, smoothing=0.5), space)
    state = search.init(0, space, settings)
    state = state._replace(smoothed=state.smoothed._replace(mean=jnp.array([3.0])))
    points = search.propose(state, space, settings, 4000).points
    x = np.ravel(points)
    test = stats.kstest(x, lambda x: 0.3 * stats.norm.cdf(x) + 0.7 * stats.norm.cdf(x, 3))
    assert test.pvalue > 0.01
    density = np.exp(jax.jit(sampling.log_mixture_density)(state, space, settings, points))
    np.testing.assert_allclose(density, 0.3 * stats.norm.pdf(x) + 0.7 * stats.norm.pdf(x, 3), 1e-4)


def test_a_whole_search_can_be_jitted_and_vmapped_under_strict_rules():
    settings = search.Settings(sm.Config(10_000, sample_size=32), SPACE)
    target = np.array([[2.0, 1e3, 3e4]], np.float32)

    def iterate(state, _):
        proposal = search.propose(state, SPACE, settings, 32)
        scores = -jnp.sum(((proposal.points - target) / SPACE.scale[None]) ** 2, axis=1)
        return search.update(state, SPACE, settings, proposal, search.Observed(scores))

    def solve(key):
        return jax.lax.scan(iterate, search.init(key, SPACE, settings), length=40)[1].mode[-1]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        answers = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 3))
    np.testing.assert_allclose((answers - target) / SPACE.scale[None], 0, atol=0.05)
