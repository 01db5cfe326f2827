import gc
import os
import sys
import tempfile

import hypothesis
import jax
import pytest

from smras_jax.execution import programs

os.environ["MPLBACKEND"] = "Agg"
# The tests' own functions run for a moment. The library sets a level for each of its programs.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
# Tracing and lowering are the rest of the time. These spare them needless bookkeeping.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
# Nor do these searches last long enough to repay optimising them. Notebooks and child processes do.
programs.FEW_SEEDS = programs.SMALL_SEARCH = sys.maxsize
gc.set_threshold(100_000)
hypothesis.settings.register_profile(
    "quick",
    deadline=None,
    derandomize=True,
    database=None,
    max_examples=25,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    """Compiling is most of the suite's time, so all its processes share one cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_collection_modifyitems(items):
    """The slowest files come first, so that all the workers end together."""
    items.sort(key=lambda item: item.path.name not in ("test_gpu_path.py", "test_package.py"))


@pytest.fixture(autouse=True)
def quick_garbage_collection():
    """JAX's caches grow to millions of objects, and each collection would walk them all."""
    gc.freeze()


@pytest.fixture(params=["cpu", "gpu"])
def platform(request, monkeypatch):
    """Each platform's choices."""
    monkeypatch.setenv("SMRAS_JAX_PLATFORM", "gpu" * (request.param == "gpu"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the functions that are compiled, or fetched from the disk, during a test."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
