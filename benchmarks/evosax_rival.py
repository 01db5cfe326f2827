"""evosax's CMA-ES, which is the one peer that runs on a GPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from evosax.algorithms import CMA_ES
from suite import Case, sample_means


def solver(case: Case, population: int, replications: int) -> Callable:
    """CMA-ES as one jitted function from a batch of keys to their answers."""
    strategy = CMA_ES(population_size=population, solution=jnp.zeros(len(case.start)))
    params = strategy.default_params.replace(std_init=case.scale)

    def generation(state, key):
        ask_key, observe_key, tell_key = jax.random.split(key, 3)
        points, asked = strategy.ask(ask_key, state, params)
        values = sample_means(case, observe_key, points, replications)
        told, _ = strategy.tell(tell_key, points, values, asked, params)
        # Keep the last sound state if float32 breaks the covariance.
        sound = jnp.isfinite(told.mean).all()
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), told, state), None

    def one(key):
        first, rest = jax.random.split(key)
        state = strategy.init(first, jnp.asarray(case.start, float), params)
        keys = jax.random.split(rest, case.budget // (population * replications))
        return jax.lax.scan(generation, state, keys)[0].mean

    return jax.jit(jax.vmap(one))
