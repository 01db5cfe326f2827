import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import smras_jax as sm
from smras_jax.randomness import fast_keys, quick_draws, streams
from smras_jax.randomness.barriers import stored_together
from smras_jax.randomness.threefry import threefry


@pytest.mark.parametrize(
    ("rounds", "key", "counter", "answer"),
    [  # the known answers of Random123, for Threefry-2x32
        (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        (20, (0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        (20, (0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
        (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, (0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        (13, (0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_threefry_gives_the_published_answers(rounds, key, counter, answer):
    assert tuple(map(int, threefry(*np.uint32([*key, *counter]), rounds=rounds))) == answer


def test_xoroshiro_has_the_full_period_of_its_64_bits():
    """Its step is linear in the bits, so a wrong shift would give its matrix a lower order."""
    bits = np.arange(64, dtype=np.uint64)
    units = (np.uint64(1) << bits).view(np.uint32).reshape(64, 2)
    images = np.column_stack(quick_draws.xoroshiro(*units.T)[1]).view(np.uint64)
    step = (images >> bits & np.uint64(1)).astype(float)

    def is_identity(power):
        result, square = np.eye(64), step
        for digit in reversed(f"{power:b}"):
            result, square = result @ square % 2 if digit == "1" else result, square @ square % 2
        return np.array_equal(result, np.eye(64))

    primes = [3, 5, 17, 257, 641, 65537, 6700417]
    assert is_identity(2**64 - 1)
    assert not any(is_identity((2**64 - 1) // prime) for prime in primes)


def test_words_that_would_be_odd_floats_are_stored_unchanged():
    words = np.uint32([0, 1, 0x80000000, 0x7F800001, 0xFFC12345, 0x7F800000, 0x007FFFFF] * 9)
    np.testing.assert_array_equal(jax.jit(stored_together)(words, ~words), (words, ~words))
    np.testing.assert_array_equal(jax.jit(lambda: stored_together(words, words))()[1], words)


def test_the_quick_logarithm_is_numpys_over_its_whole_range():
    numbers = np.float32([1, 2**31, *np.geomspace(1, 2**31, 10**5)])
    expected = -np.log(numbers.astype(float) / 2**31)
    np.testing.assert_allclose(jax.jit(quick_draws.minus_log_share)(numbers), expected, rtol=5e-7)


def test_the_quick_sine_is_numpys_over_its_whole_range():
    numbers = np.float32(np.linspace(-(2**31), 2**31, 10**5))
    expected = np.sin(numbers.astype(float) * np.pi / 2**32)
    np.testing.assert_allclose(jax.jit(quick_draws.sine_of_share)(numbers), expected, rtol=5e-7)


def test_quick_normals_are_normal_into_the_tails_and_independent_between_neighbouring_keys():
    normals = jax.jit(jax.vmap(lambda number: quick_draws.normal(random.key(number))))
    draws = np.array(normals(jnp.arange(10**6)), float)
    assert stats.kstest(draws, "norm").pvalue > 0.01
    for tail in (draws > 3.5, draws < -3.5):
        assert stats.binomtest(tail.sum(), len(draws), stats.norm.sf(3.5)).pvalue > 0.01
    rows = draws.reshape(-1, 10).T
    for values in (rows, rows**2):
        np.testing.assert_allclose(np.corrcoef(values), np.eye(10), atol=4 / 100_000**0.5)


def test_exponentials_are_independent_within_and_between_streams_and_neighbouring_keys():
    def series(key, stream):
        def note(draws, draw):
            return jnp.append(draws[1:], draw)

        return quick_draws.fold_exponentials(note, jnp.zeros(5), key, stream, 5)

    both = jax.jit(jax.vmap(lambda key: jnp.append(series(key, 1), series(key, 2))))
    draws = np.array(both(jax.vmap(random.key)(jnp.arange(200_000))), float)
    assert stats.kstest(draws.ravel(), "expon").pvalue > 0.01
    correlations = np.corrcoef(draws.reshape(-1, 20).T)
    np.testing.assert_allclose(correlations, np.eye(20), atol=4 / 100_000**0.5)


def chain(key):
    total = 0
    for _ in range(6):
        key, own = random.split(key)
        total += random.bits(own)
    return total


def carried(key):
    def step(key, _):
        key, own = random.split(key)
        return key, random.bits(own, (2,))

    return jax.lax.scan(step, key, length=3)[1]


def scanned(key):
    return jax.lax.scan(lambda _, own: (None, random.bits(own)), None, random.split(key, 4))[1]


def branched(key):
    first, second = random.split(key)
    return jax.lax.cond(random.bernoulli(first), random.bits, lambda _: jnp.uint32(0), second)


DRAWS = {
    "chain": chain,
    "carried": carried,
    "scanned": scanned,
    "branched": branched,
    "long": lambda key: random.bits(key, (20, 20)),
    "bytes": lambda key: random.bits(key, (5,), jnp.uint8),
    "vmapped": lambda key: jax.vmap(jax.vmap(random.bits))(random.split(key, (2, 3))),
    "indexed": lambda key: random.bits(random.split(key, 5)[random.randint(key, (), 0, 5)]),
    "folded": lambda key: random.key_data(random.fold_in(key, 7)),
    "poisson": lambda key: random.poisson(key, jnp.array([2.0, 50.0])),
    "gamma": lambda key: random.gamma(key, 0.7),
    "permutation": lambda key: random.permutation(key, 5),
}


@pytest.mark.parametrize("name", DRAWS)
def test_fast_keys_draw_what_jax_draws(name):
    keys = random.split(random.key(1), 8)
    closed = jax.make_jaxpr(DRAWS[name])(keys[0])
    fast = jax.jit(jax.vmap(lambda key: fast_keys.evaluate(closed.jaxpr, closed.consts, [key])[0]))
    expected = jax.jit(jax.vmap(DRAWS[name]))(keys)
    np.testing.assert_allclose(fast(keys), expected, rtol=1e-5 if name == "gamma" else 0)


def test_fast_keys_draw_doubles(x64):
    closed = jax.make_jaxpr(random.uniform)(random.key(3))
    fast = jax.jit(lambda key: fast_keys.evaluate(closed.jaxpr, closed.consts, [key])[0])
    assert fast(random.key(3)) == random.uniform(random.key(3))


def test_every_kind_of_key_names_the_same_seed():
    expected = random.key_data(random.key(7))
    for key in (7, np.int32(7), random.key(7), random.PRNGKey(7)):
        np.testing.assert_array_equal(streams.seed_words(key), expected)
    for batch in ([6, 7], range(6, 8), [random.key(6), random.key(7)]):
        np.testing.assert_array_equal(streams.seed_words(batch)[1], expected)
    others = [streams.seed_words(random.key(seed, impl="rbg")).tolist() for seed in range(9)]
    assert len(set(map(tuple, others))) == 9


def test_seeds_are_independent():
    problem = sm.Problem(lambda key, x: random.normal(key), sm.Real(0.0))
    values = sm.evaluate(range(2000), problem, 0.0, 16).value
    assert stats.kstest(4 * values, "norm").pvalue > 0.01
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.07
