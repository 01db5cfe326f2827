"""With the second CPU device in the part of a GPU: print the devices on which code has run."""

import json

import jax

import smras_jax as sm

jax.config.update("jax_default_device", jax.devices()[1])
simulated_on = set()


def simulate(rng, x):
    simulated_on.add(jax.device_put(x).device.id)
    return (x - 1) ** 2 + rng.normal()


problem, config = sm.Problem.from_python(simulate, sm.Real(0.0)), sm.Config(50, surrogate=False)
sm.study(range(1), {"bowl": problem}, {"ranks": config}, observations=5)
sm.select(0, problem, [0.0, 1.0], tolerance=1, budget=100)
sm.sensitivity(0, problem, 1.0, 5)
optimizer = sm.Optimizer(0, problem.space, config, earlier=[(0.0, 1.0), (1.0, 0.0), (2.0, 1.0)])
optimizer.tell([0.0 for _ in optimizer.ask()])
repr(optimizer.result())
programs = jax.devices()[0].client.live_executables()
own = {device.id for program in programs for device in program.local_devices()}
print(json.dumps({"the library's": sorted(own), "the simulator's": sorted(simulated_on)}))
