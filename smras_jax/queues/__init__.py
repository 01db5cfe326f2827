"""Networks of queues as JAX simulators.

>>> import jax
>>> from smras_jax import queues as q
>>> desk = q.Network({"desk": q.Station(2, q.Exponential(3.0))}, arrivals={"desk": 0.5})
>>> totals = q.simulate(jax.random.key(0), desk, duration=50_000.0, warm_up=100.0)
>>> round(float(totals["desk.busy"] / totals["desk.staffed"]), 1) in (0.7, 0.8)
True
"""

from smras_jax.queues.network import Network, Station
from smras_jax.queues.times import (
    Empirical,
    Exponential,
    Fixed,
    Gamma,
    LogNormal,
    Triangular,
    Uniform,
)
from smras_jax.queues.totals import simulate

__all__ = [
    "Empirical", "Exponential", "Fixed", "Gamma", "LogNormal", "Network", "Station", "Triangular",
    "Uniform", "simulate",
]  # fmt: skip
