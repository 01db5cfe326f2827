"""The line of unreliable servers of the paper's section 4.2."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from smras_jax.problems.model import Model, require_length
from smras_jax.support import checks


class ProductionLine(Model):
    """Throughput of servers in series; `x` shares `spaces` among the buffers between them.

    Work, time to failure and repair are exponential, and a finished job blocks its server until
    there is room. A server fails only while it works, unless `fails_when_idle`. One observation
    starts empty, lets `warm_up` jobs through and times `jobs` more. It is NaN for a buffer size
    that is no whole number from 0 to `spaces`.
    """

    maximize = True

    def __init__(
        self,
        service_rates: ArrayLike,
        spaces: int,
        *,
        failure_rate: ArrayLike = 0.05,
        repair_rate: ArrayLike = 0.5,
        fails_when_idle: bool = False,
        warm_up: int = 100,
        jobs: int = 900,
    ) -> None:
        if np.ndim(service_rates) != 1 or np.size(service_rates) < 2:
            raise ValueError(
                f"service_rates is {service_rates!r}, which is no line. List two or more rates."
            )
        self.servers = np.size(service_rates)
        self.service_rates = self._rates("service_rates", service_rates, above=0)
        self.failure_rates = self._rates("failure_rate", failure_rate, at_least=0)
        self.repair_rates = self._rates("repair_rate", repair_rate, above=0)
        self.spaces = checks.whole_number("spaces", spaces, at_least=0)
        self.fails_when_idle = checks.flag("fails_when_idle", fails_when_idle)
        self.warm_up = checks.whole_number("warm_up", warm_up, at_least=0)
        self.jobs = checks.whole_number("jobs", jobs, at_least=1)

    def _rates(self, name: str, rates: ArrayLike, **limits: float) -> np.ndarray:
        if np.shape(rates) not in ((), (self.servers,)):
            raise ValueError(
                f"{name} has shape {np.shape(rates)}, but there are {self.servers} servers. "
                "Pass one rate, or one for each server."
            )
        each = np.broadcast_to(rates, self.servers)
        return np.array([checks.number(name, rate, **limits) for rate in each])

    def simulate(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """Follow the departures job by job: a max-plus recursion, so no event list is needed."""
        require_length(x, self.servers - 1, "one size for each buffer")
        return self._throughput(key, jnp.asarray(x))

    @jax.jit
    def _throughput(self, key: jax.Array, x: jax.Array) -> jax.Array:
        depth, sizes = self.spaces + 1, x.astype(int)

        def job(carry: tuple, number: jax.Array) -> tuple[tuple, None]:
            (departed, completed, ring), warmed_up = carry
            # The ring holds the latest departures from behind each buffer. One of them makes room
            # for the job that comes x[i] + 1 later. A negative index wraps round.
            room = ring[number % depth - sizes - 1, jnp.arange(self.servers - 1)]
            draws = jax.random.fold_in(key, number)
            durations = self._durations(draws)
            arrival = jnp.zeros(())
            departures, completions = [], []
            for server in range(self.servers):
                start = jnp.maximum(arrival, departed[server])
                if self.fails_when_idle:
                    start += self._wait_for_repair(draws, server, start - completed[server])
                arrival = start + durations[server]
                completions.append(arrival)
                if server < self.servers - 1:
                    arrival = jnp.maximum(arrival, room[server])
                departures.append(arrival)
            latest = jnp.stack(departures[1:])
            ring = jax.lax.dynamic_update_index_in_dim(ring, latest, number % depth, 0)
            warmed_up = jnp.where(number == self.warm_up - 1, arrival, warmed_up)
            return ((departures, completions, ring), warmed_up), None

        zeros = [jnp.zeros(())] * self.servers
        empty = (zeros, zeros, jnp.zeros((depth, self.servers - 1)))
        numbers = jnp.arange(self.warm_up + self.jobs)
        ((departed, _, _), warmed_up), _ = jax.lax.scan(job, (empty, zeros[0]), numbers)
        fits = jnp.all((sizes == x) & (sizes >= 0) & (sizes <= self.spaces))
        return jnp.where(fits, self.jobs / (departed[-1] - warmed_up), jnp.nan)

    def _durations(self, key: jax.Array) -> jax.Array:
        """Work plus the repairs that interrupt it, for each server.

        The Laplace transform of that time, mu (r + s) / (s^2 + (mu + f + r) s + mu r), is that of
        a mixture of two exponentials, and one uniform number picks both the branch and the value.
        """
        service, repair = self.service_rates, self.repair_rates
        half_sum = (service + self.failure_rates + repair) / 2
        half_gap = jnp.sqrt(jnp.maximum(half_sum**2 - service * repair, 1e-12 * half_sum**2))
        slow, fast = half_sum - half_gap, half_sum + half_gap
        slow_share = jnp.clip(service * (repair - slow) / (2 * half_gap * slow), 0, 1)
        uniform = 1 - jax.random.uniform(key, (self.servers,))
        is_slow = uniform <= slow_share
        within = jnp.where(is_slow, uniform / slow_share, (uniform - slow_share) / (1 - slow_share))
        return -jnp.log(within) / jnp.where(is_slow, slow, fast)

    def _wait_for_repair(self, key: jax.Array, server: int, idle: jax.Array) -> jax.Array:
        """The rest of a repair, if a server that was up `idle` ago is down now."""
        failure, repair = self.failure_rates[server], self.repair_rates[server]
        down = -failure / (failure + repair) * jnp.expm1(-(failure + repair) * idle)
        uniform = 1 - jax.random.uniform(jax.random.fold_in(key, self.servers + server))
        return jnp.where(uniform <= down, -jnp.log(uniform / down) / repair, 0)

    def exact(self, x: ArrayLike) -> np.ndarray:
        """The steady-state throughput, from the Markov chain."""
        from smras_jax.problems.line_chain import throughput  # SciPy's solvers are slow to import

        sizes = np.asarray(x)
        require_length(sizes, self.servers - 1, "one size for each buffer")
        if np.any(sizes < 0) or np.any(sizes % 1 != 0):
            raise ValueError(f"x is {x!r}, which holds no buffer sizes. Pass whole numbers >= 0.")
        rates = map(tuple, (self.service_rates, self.failure_rates, self.repair_rates))
        line = (*rates, self.fails_when_idle)
        rows = sizes.astype(int).reshape(-1, self.servers - 1).tolist()
        return np.reshape([throughput(tuple(row), *line) for row in rows], sizes.shape[:-1])[()]

    def optimum(self) -> tuple[np.ndarray, float]:
        """The best allocation, found by solving the chain of every one."""
        slots = self.servers - 1
        placements = itertools.combinations_with_replacement(range(slots), self.spaces)
        allocations = np.array([[place.count(i) for i in range(slots)] for place in placements])
        values = self.exact(allocations)
        return allocations[values.argmax()], float(values.max())
