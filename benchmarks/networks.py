"""Three queueing networks, each with `smras_jax.queues` and as a plain SimPy model."""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import simpy

import smras_jax as sm
from smras_jax import queues as q

DAY, WARM_UP = 600.0, 60.0


class Model(NamedTuple):
    simulate: Callable[[jax.Array, Any], dict]
    in_simpy: Callable[[random.Random, Any], dict]
    space: Any
    usual: list[int]  # a design near the best

    def problem(self) -> sm.Problem:
        return sm.Problem(self.simulate, self.space, objective="cost")


def lognormal(rng: random.Random, mean: float, sd: float) -> float:
    variance = math.log1p((sd / mean) ** 2)
    return rng.lognormvariate(math.log(mean) - variance / 2, math.sqrt(variance))


def stream(env: simpy.Environment, rng: random.Random, rate: float, customer: Callable) -> Any:
    while True:
        yield env.timeout(rng.expovariate(rate))
        env.process(customer())


def call_centre(key: jax.Array, x: jax.Array) -> dict:
    """Agents and lines for callers who hang up."""
    agents = q.Station(
        x[0], q.LogNormal(5.0, 4.0), waiting_room=x[1], patience=q.Exponential(3.0), target=0.5
    )
    totals = q.simulate(key, q.Network({"agents": agents}, {"agents": 4.0}), DAY, WARM_UP)
    missed = totals["agents.lost"] + totals["agents.abandoned"]
    return {"cost": 40 * x[0] + 2 * x[1] + missed + totals["agents.late"] / 4, **totals}


def call_centre_in_simpy(rng: random.Random, x: Any) -> dict:
    env, totals = simpy.Environment(), {"missed": 0, "late": 0}
    agents = simpy.Resource(env, x[0])

    def caller() -> Any:
        came = env.now
        if agents.count == x[0] and len(agents.queue) >= x[1]:
            totals["missed"] += env.now > WARM_UP
            return
        with agents.request() as turn:
            if turn not in (yield turn | env.timeout(rng.expovariate(1 / 3))):
                totals["missed"] += env.now > WARM_UP
                return
            totals["late"] += env.now > WARM_UP and env.now - came > 0.5
            yield env.timeout(lognormal(rng, 5, 4))

    env.process(stream(env, rng, 4, caller))
    env.run(DAY)
    return {"cost": 40 * x[0] + 2 * x[1] + totals["missed"] + totals["late"] / 4}


CLINIC = {"desk": (2.0, 1.0), "doctor": (12.0, 8.0), "lab": (8.0, 4.0)}


def clinic(key: jax.Array, x: jax.Array) -> dict:
    """Three in ten go from the doctor to the lab, and then back."""
    stations = {
        name: q.Station(x[place], q.LogNormal(*CLINIC[name])) for place, name in enumerate(CLINIC)
    }
    routing = {"desk": {"doctor": 1.0}, "doctor": {"lab": 0.3}, "lab": {"doctor": 1.0}}
    totals = q.simulate(key, q.Network(stations, {"desk": 0.5}, routing), DAY, WARM_UP)
    return {"cost": 300 * x.sum() + sum(totals[f"{name}.wait"] for name in CLINIC), **totals}


def clinic_in_simpy(rng: random.Random, x: Any) -> dict:
    env, totals = simpy.Environment(), {"wait": 0.0}
    staff = {name: simpy.Resource(env, count) for name, count in zip(CLINIC, x, strict=True)}

    def patient() -> Any:
        place: str | None = "desk"
        while place:
            came = env.now
            with staff[place].request() as turn:
                yield turn
                totals["wait"] += (env.now > WARM_UP) * (env.now - came)
                yield env.timeout(lognormal(rng, *CLINIC[place]))
            place = "doctor" if place != "doctor" else "lab" if rng.random() < 0.3 else None

    env.process(stream(env, rng, 0.5, patient))
    env.run(DAY)
    return {"cost": 300 * sum(x) + totals["wait"]}


WORK, UPTIME, REPAIR = (1.0, 0.9, 0.95, 0.85), 20.0, 2.0


def line(key: jax.Array, x: jax.Array) -> dict:
    """Four machines that break down, with buffers between them."""
    shared = {"when_full": "block", "uptime": UPTIME, "repair": q.Exponential(REPAIR)}
    stations = {
        f"machine {place}": q.Station(1, q.Exponential(mean), waiting_room=room, **shared)
        for place, (mean, room) in enumerate(zip(WORK, [None, *x], strict=True))
    }
    routing = {f"machine {place}": {f"machine {place + 1}": 1.0} for place in range(3)}
    totals = q.simulate(key, q.Network(stations, {"machine 0": math.inf}, routing), DAY, WARM_UP)
    return {"cost": 4 * x.sum() - totals["network.completed"], **totals}


def line_in_simpy(rng: random.Random, x: Any) -> dict:
    env, totals = simpy.Environment(), {"completed": 0}
    buffers = [None, *(simpy.Store(env, room) for room in x), None]

    def machine(mean: float, before: Any, after: Any) -> Any:
        while True:
            if before is not None:
                yield before.get()
            work = rng.expovariate(1 / mean)
            while (uptime := rng.expovariate(1 / UPTIME)) < work:
                yield env.timeout(uptime + rng.expovariate(1 / REPAIR))
                work -= uptime
            yield env.timeout(work)
            if after is None:
                totals["completed"] += env.now > WARM_UP
            else:
                yield after.put(None)

    for place, mean in enumerate(WORK):
        env.process(machine(mean, buffers[place], buffers[place + 1]))
    env.run(DAY)
    return {"cost": 4 * sum(x) - totals["completed"]}


MODELS = {
    "call centre": Model(
        call_centre, call_centre_in_simpy, sm.Integer(lower=[1, 0], upper=[40, 20]), [22, 5]
    ),
    "clinic": Model(clinic, clinic_in_simpy, sm.Integer(lower=[1] * 3, upper=16), [2, 11, 3]),
    "line": Model(line, line_in_simpy, sm.Integer(lower=[1] * 3, upper=20), [4, 5, 4]),
}
