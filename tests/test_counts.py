import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smras_jax.support import counts

COUNTS, WORDS = st.integers(0, 2**50), st.integers(1, 2**31 - 1)


@given(COUNTS, COUNTS)
def test_sums_and_differences_are_exact(first, second):
    words = counts.from_numpy([first, second])
    assert counts.to_numpy(jax.jit(counts.add)(*words)) == first + second
    difference = jax.jit(counts.subtract)(*words)
    assert counts.to_numpy(difference) == first - second
    assert jax.jit(counts.clipped)(difference) == np.clip(first - second, 0, 2**31 - 1)


@given(st.integers(0, 2**20), st.integers(0, 2**30), st.lists(WORDS, min_size=9, max_size=9))
def test_products_and_totals_are_exact(size, replications, values):
    assert counts.to_numpy(jax.jit(counts.product)(size, replications)) == size * replications
    assert counts.to_numpy(jax.jit(counts.total)(np.int32(values))) == sum(values)


@given(COUNTS | WORDS, WORDS)
def test_a_quotient_never_overspends(count, divisor):
    found = int(jax.jit(counts.quotient)(counts.from_numpy(count), np.int32(divisor)))
    exact = min(count // divisor, 2**30)
    assert found == exact if count < 2**31 else exact * (1 - 2e-6) - 1 <= found <= exact


@given(st.integers(0, 2**31 - 1), st.integers(1, 2**31 - 1))
def test_a_quotient_is_rounded_up_exactly(dividend, divisor):
    for own in (dividend, dividend // divisor * divisor):
        assert counts.divided_up(np.int32(own), np.int32(divisor)) == -(-own // divisor)
