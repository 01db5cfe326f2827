"""Seeded random networks with every feature, and the same totals from ciw.

ciw blocks at every full room, and sends all its servers home at each change of shift. A subclass of
its node lets a station lose customers instead, and keep the servers that it still needs.
"""

import collections
import random
from collections.abc import Callable
from typing import Any

import ciw
import jax
import numpy as np

from smras_jax import queues as q
from smras_jax.queues.network import of_class
from smras_jax.queues.times import Time
from smras_jax.support import compiling, platforms

DURATION, WARM_UP, PERIOD, PERIODS = 300.0, 45.0, 30.0, 3
CLASSES = "red", "green", "blue"


def random_network(seed: int) -> q.Network:
    rng = np.random.default_rng(seed)
    names = [f"station {place}" for place in range(rng.integers(3, 5))]
    kinds = CLASSES[: rng.integers(2, 4)]
    families: list[Callable[[float], Time]] = [
        q.Exponential,
        q.Fixed,
        lambda mean: q.LogNormal(mean, mean * rng.uniform(0.3, 1.5)),
        lambda mean: q.Gamma(mean, mean * rng.uniform(0.3, 1.5)),
        lambda mean: q.Uniform(mean / 2, 1.5 * mean),
        lambda mean: q.Triangular(0, mean / 2, 2.5 * mean),
        lambda mean: q.Empirical(rng.exponential(mean, 5)),
    ]
    turns = iter(np.tile(rng.permutation(len(families)), 10))

    def time(low: float, high: float) -> Time:
        return families[next(turns)](rng.uniform(low, high))

    def station(role: int) -> q.Station:
        """The first three roles have each feature between them."""
        has = rng.random(3) < 1 / 2 if role > 2 else np.arange(3) == role
        more: dict[str, Any] = {"target": {kind: rng.uniform(0, 2) for kind in kinds}}
        if role < 2:
            more |= {"waiting_room": rng.integers(4), "when_full": ("block", "lose")[role]}
        if has[0]:
            more |= {"uptime": rng.uniform(4, 12), "repair": time(0.5, 2)}
        if has[1] or has[2]:
            more["patience"] = {kind: time(1, 6) for kind in kinds[int(has[1]) :]}
        servers = rng.integers(1, 4, PERIODS) if role != 1 else rng.integers(1, 4)
        return q.Station(servers, {kind: time(0.7, 2.5) for kind in kinds}, **more)

    stations = dict(zip(names, map(station, rng.permutation(len(names))), strict=True))
    arrivals = {name: {kind: rng.uniform(0, 0.35, PERIODS) for kind in kinds} for name in names[:2]}
    routing = {}
    for name in names:
        ways = [own for own in names if own != name or stations[own].waiting_room is None]
        shares = 0.75 * rng.dirichlet(np.ones(len(ways)), len(kinds)).T
        pairs = zip(ways, shares, strict=True)
        routing[name] = {way: dict(zip(kinds, own, strict=True)) for way, own in pairs}
    priorities = dict(zip(kinds, [1, 0, 1], strict=False))
    return q.Network(stations, arrivals, routing, priorities=priorities, period=PERIOD)


def drawn(time: Time) -> float:
    match time:
        case q.Exponential(mean):
            return random.expovariate(1 / mean)
        case q.LogNormal(mean, sd):
            variance = np.log1p((sd / mean) ** 2)
            return random.lognormvariate(np.log(mean) - variance / 2, variance**0.5)
        case q.Gamma(mean, sd):
            return random.gammavariate((mean / sd) ** 2, sd**2 / mean)
        case q.Uniform(low, high):
            return random.uniform(low, high)
        case q.Triangular(low, mode, high):
            return random.triangular(low, high, mode)
        case q.Empirical(values):
            return random.choice(values)
    return time.time


class Drawn(ciw.dists.Distribution):
    """With the repairs of that station, if it is a service there."""

    def __init__(self, time: Time, station: q.Station | None = None) -> None:
        self.time, self.station = time, station

    def sample(self, t: Any = None, ind: Any = None) -> float:
        left = total = float(drawn(self.time))
        if self.station is not None and self.station.uptime is not None:
            while (left := left - random.expovariate(1 / self.station.uptime)) > 0:
                total += float(drawn(self.station.repair))
        return total


class ByPeriod(ciw.dists.PoissonIntervals):
    def __deepcopy__(self, memo: dict) -> "ByPeriod":
        return self  # ciw's own copy fails from Python 3.14 on


def node_for(stations: list[q.Station], lost: list) -> type:
    class Node(ciw.Node):
        @property
        def station(self) -> q.Station:
            return stations[self.id_number - 1]

        def counts(self) -> tuple[int, int]:
            """The servers at work, and those on duty."""
            on_duty = np.resize(self.station.servers, PERIODS)[int(self.now / PERIOD) % PERIODS]
            return sum(server.busy for server in self.servers), on_duty

        def capacity(self) -> float:
            room = self.station.waiting_room
            return np.inf if room is None else max(self.counts()) + room

        node_capacity = property(capacity, lambda self, value: None)

        def choose_next_customer(self) -> Any:
            at_work, on_duty = self.counts()
            return super().choose_next_customer() if at_work < on_duty else None

        def change_shift(self) -> None:
            if self.now == 0:
                return super().change_shift()
            self.next_shift_change += PERIOD
            self.begin_service_if_possible_change_shift()
            for _ in range(self.len_blocked_queue):
                self.release_blocked_individual()

        def next_node(self, ind: Any) -> Any:
            node = super().next_node(ind)
            is_full = node.number_of_individuals >= node.node_capacity
            if is_full and node.station.when_full == "lose":
                lost.append((node.id_number, ind.customer_class, self.now))
                ind.is_lost = True
                return self.simulation.nodes[-1]
            return node

    return Node


def simulation(network: q.Network, lost: list) -> ciw.Simulation:
    names, stations = list(network.stations), list(network.stations.values())

    def each(make: Callable) -> dict:
        return {kind: [make(name, kind) for name in names] for kind in network.classes}

    def arrivals(name: str, kind: str) -> Any:
        if name in (rates := network.rates(kind)):
            ends = (PERIOD * np.arange(1, PERIODS + 1)).tolist()
            return ByPeriod(rates[name].tolist(), ends, 2 * DURATION)

    def service(name: str, kind: str) -> Drawn:
        return Drawn(of_class(network.stations[name].service, kind), network.stations[name])

    def patience(name: str, kind: str) -> Drawn | None:
        return (time := of_class(network.stations[name].patience, kind)) and Drawn(time)

    def shares(name: str, kind: str) -> list[float]:
        return [float(network.shares(name, kind).get(own, 0)) for own in names]

    twin = ciw.create_network(
        arrival_distributions=each(arrivals),
        service_distributions=each(service),
        reneging_time_distributions=each(patience),
        routing=each(shares),
        number_of_servers=[ciw.Schedule([int(own.servers.max())], [PERIOD]) for own in stations],
        priority_classes=dict(network.priorities),
    )
    found = ciw.Simulation(twin, node_class=node_for(stations, lost))
    found.simulate_until_max_time(DURATION)
    return found


def totals_in_ciw(network: q.Network, seed: int) -> dict[str, Any]:
    ciw.seed(seed)
    names, lost, totals = list(network.stations), [], collections.defaultdict(float)

    def add(owner: str, kind: str, came: float, **amounts: float) -> None:
        for name, amount in amounts.items():
            totals[f"{owner}.{name}"] += amount
            totals[f"{owner}.{kind}.{name}"] += amount
            if name in ("served", "wait", "late", "abandoned"):
                in_period = np.arange(PERIODS) == int(came / PERIOD) % PERIODS
                totals[f"{owner}.{name}_by_period"] += amount * in_period

    def counted(begin: Any, end: Any) -> float:
        begin, end = (DURATION if own is None else max(own, WARM_UP) for own in (begin, end))
        return end - begin

    done = simulation(network, lost)
    for visit in done.get_all_records(include_incomplete=True):
        name, kind, came = names[visit.node - 1], visit.customer_class, visit.arrival_date
        begun, ended = visit.service_start_date, visit.service_end_date
        if visit.record_type == "rejection":
            lost.append((visit.node, kind, came))
        elif visit.record_type == "renege":
            queued, is_counted = counted(came, visit.exit_date), visit.exit_date >= WARM_UP
            add(name, kind, came, arrived=came >= WARM_UP, queued=queued, abandoned=is_counted)
        else:
            times = {"queued": counted(came, begun), "busy": counted(begun, ended)}
            times["blocked"] = counted(ended, visit.exit_date)
            add(name, kind, came, arrived=came >= WARM_UP, unserved=begun is None, **times)
            if begun is not None and begun >= WARM_UP:
                is_late = begun - came > of_class(network.stations[name].target, kind)
                add(name, kind, came, served=1, wait=begun - came, late=is_late)
    for node, kind, came in lost:
        add(names[node - 1], kind, came, arrived=came >= WARM_UP, lost=came >= WARM_UP)
    for customer in done.nodes[-1].all_individuals:
        first, last = customer.data_records[0], customer.data_records[-1]
        is_done = last.record_type == "service" and not hasattr(customer, "is_lost")
        if is_done and last.exit_date >= WARM_UP:
            time = last.exit_date - first.arrival_date
            add("network", last.customer_class, 0, completed=1, time=time)
    return totals


def our_runs(network: q.Network, keys: jax.Array, duration: float, warm_up: float) -> dict:
    """Compiled as `evaluate` would."""
    each = jax.vmap(lambda key: q.simulate(key, network, duration, warm_up))
    return jax.device_get(compiling.jitted(each, platforms.CPU, compiling.Effort.FULL)(keys))


def standard_scores(seed: int, runs: int) -> dict[str, np.ndarray]:
    """How many standard errors each total's mean in so many `runs` of ciw lies from ours.

    A total that is seldom above zero has no normal mean, and is left out.
    """
    network, keys = random_network(seed), jax.random.split(jax.random.key(seed), 8 * runs)
    ours = our_runs(network, keys, DURATION, WARM_UP)
    theirs = [totals_in_ciw(network, seed * runs + run) for run in range(runs)]
    scores = {}
    for name in sorted(set().union(*theirs)):
        own = np.asarray(ours[name], float)
        mean = np.mean([run[name] + 0 * own[0] for run in theirs], axis=0)
        error = own.std(axis=0) * np.sqrt(1 / runs + 1 / len(own))
        if np.all(np.mean(own > 0, axis=0) > 1 / 2):
            scores[name] = np.ravel((mean - own.mean(axis=0)) / error)
    return scores
