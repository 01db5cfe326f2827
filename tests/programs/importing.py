"""Fails if the reference or a worker needs JAX, or if an import changes a global setting."""

import os
import sys

import smras_jax as sm
import smras_jax.simulation.worker

sm.reference.run(0, *sm.reference.buffer_allocation(3, 2))
assert "jax" not in sys.modules

import jax  # noqa: E402

before = dict(jax.config.values), dict(os.environ)
for name in sm.__all__:
    getattr(sm, name)
assert (dict(jax.config.values), dict(os.environ)) == before
print("untouched")
