"""Print the answers on one device and on all; with a port and a rank, as one of two hosts."""

import json
import sys

import jax

import smras_jax as sm

if len(sys.argv) > 1:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[1]}",
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{sys.argv[1]}",
    )
problem, _ = sm.paper.inventory(1)
config = sm.Config(3000, max_seconds=1e9)
answers = {"devices": len(jax.devices())}
for name, devices in (("one", jax.local_devices()[:1]), ("all", jax.devices())):
    runs = [sm.run(key, problem, config, devices=devices) for key in (range(4), [7])]
    answers[name] = [[*run.x.ravel().tolist(), *run.value.tolist()] for run in runs]
print(json.dumps(answers))
