"""Print the answers on all devices; with a port, a rank and a checkpoint, as one of two hosts."""

import functools
import json
import sys
from pathlib import Path
from unittest import mock

import jax

import smras_jax as sm
from smras_jax.execution import engines


def simulate(key, x):
    return ((x - 3.0) ** 2).sum() + (1 + x[0]) * jax.random.exponential(key)


def solve(devices, checkpoint=None):
    """Groups of seeds are shared out; and, as for a heavy simulator, the rows of one seed."""
    problem = sm.Problem(simulate, sm.Real([0.0, 0.0], 5.0))
    config = sm.Config(10_000, max_iterations=20, max_seconds=1e9)
    run = functools.partial(
        sm.run, range(7), problem, config, devices=devices, checkpoint=checkpoint
    )
    if checkpoint is not None:
        run(callback=lambda entry: entry.iteration.max() == 5)
        try:
            run(checkpoint=checkpoint.with_name("x" * 250))
        except OSError:
            print("refused")
    runs = [run()]
    with mock.patch.object(engines, "HEAVY_ROUND", 0):
        runs.append(sm.run([7], problem, config, devices=devices))
    return [[*run.x.ravel().tolist(), *run.value.tolist()] for run in runs]


if __name__ == "__main__":
    path = None
    if len(sys.argv) > 1:
        path = Path(sys.argv[3])
        address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
        jax.distributed.initialize(
            address,
            2,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    print(json.dumps({"devices": len(jax.devices()), "answers": solve(jax.devices(), path)}))
