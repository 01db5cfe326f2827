"""Shared problems. Tests keep to few shapes (two dimensions, one or four seeds) to compile less."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smras_jax as sm
from smras_jax.support import platforms

ROOT = Path(__file__).parent.parent
PLANE = sm.Real([0.0, 0.0], 5.0)
SEEDS = range(4)
of_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it checks a CPU's choices")


def _bowl(key, x, args):
    centre, factor, offset, noise = args
    return offset + factor * (jnp.sum((x - centre) ** 2) + noise * jax.random.normal(key))


def bowl(space=PLANE, centre=(3.0, 3.0), factor=1.0, offset=0.0, noise=1.0, **options):
    return sm.Problem(_bowl, space, args=(np.array(centre), factor, offset, noise), **options)


def python_bowl(rng, x):
    return np.sum((x - 3.0) ** 2) * rng.exponential() + 1


def by_ranks(budget, **fields):
    """For a test of the search by ranks, at a budget that a surrogate would otherwise guide."""
    return sm.Config(budget, surrogate=False, **fields)


def independent(budget, **fields):
    return by_ranks(budget, common_random_numbers=False, **fields)


def as_stored(budget, **fields):
    """The config with which the stored files of independent noise were written."""
    return sm.Config(budget, common_random_numbers=False, **fields)


def assert_same(first, second):
    """Bit for bit, in everything that a user can read."""
    for name in ("x", "value", "interval", "observations", "failures", "iterations", "status"):
        np.testing.assert_equal(getattr(first, name), getattr(second, name), name)
    np.testing.assert_equal(dataclasses.asdict(first.history), dataclasses.asdict(second.history))
    np.testing.assert_equal(jax.tree.leaves(first.state), jax.tree.leaves(second.state))


def as_on_a_gpu():
    return mock.patch.dict(os.environ, SMRAS_JAX_PLATFORM="gpu")


def with_memory(device, host=2**40):
    """In bytes."""
    return mock.patch.multiple(platforms, device_memory=lambda _: device, host_memory=lambda: host)


def start_program(name, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, ROOT / "tests" / "programs" / f"{name}.py", *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
