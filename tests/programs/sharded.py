"""Print the answers on all devices; with a port and a rank, as one of two hosts."""

import json
import sys

import jax

import smras_jax as sm


def simulate(key, x):
    return ((x - 3.0) ** 2).sum() + (1 + x[0]) * jax.random.exponential(key)


def solve(devices, batches):
    problem = sm.Problem(simulate, sm.Real([0.0, 0.0], 5.0))
    config = sm.Config(10_000, max_iterations=20, max_seconds=1e9)
    runs = [sm.run(key, problem, config, devices=devices) for key in batches]
    return [[*run.x.ravel().tolist(), *run.value.tolist()] for run in runs]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
        jax.distributed.initialize(
            address,
            2,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    batches = [range(4)] if len(sys.argv) > 1 else [range(4), [7]]
    print(json.dumps({"devices": len(jax.devices()), "answers": solve(jax.devices(), batches)}))
