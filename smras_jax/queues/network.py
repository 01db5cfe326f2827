"""A network as its user describes it."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from smras_jax.queues import conditions
from smras_jax.queues.conditions import (
    Condition,
    above_zero,
    as_number,
    at_least_zero,
    for_each_class,
    show,
    values_of,
    whole,
)
from smras_jax.queues.times import Time
from smras_jax.support import checks, limits

# The totals for the whole network go by this name.
WHOLE = "network"
# Shares that add up to one in float32 may pass it by this much.
ROUNDING = 1e-5


@dataclasses.dataclass(eq=False, repr=False)
class Station:
    """Servers with one queue. `service`, `patience` and `target` may be dicts by class.

    Args:
        servers: how many; or a list, with one number for each period. When it falls, services that
            have begun are finished.
        service: the time that each takes, such as `Exponential(4.0)`.
        waiting_room: the most customers who can wait. Unset, there is no limit.
        when_full: a customer from another station is lost, or with "block" keeps its server there
            until there is room. One from outside is always lost.
        patience: how long a customer waits before it gives up and leaves the network.
        target: a customer who waits longer than this is `late`.
        uptime: the mean working time between a server's breakdowns, which strike at random.
        repair: the time that mends one. The service then goes on where it stopped.
    """

    servers: Any
    service: Time | Mapping[str, Time]
    _: dataclasses.KW_ONLY
    waiting_room: Any = None
    when_full: Literal["lose", "block"] = "lose"
    patience: Time | Mapping[str, Time] | None = None
    target: Any = None
    uptime: Any = None
    repair: Time | None = None

    def __post_init__(self) -> None:
        self.servers = as_number("servers", self.servers, may_be_vector=True)
        for name in ("waiting_room", "uptime"):
            if getattr(self, name) is not None:
                setattr(self, name, as_number(name, getattr(self, name)))
        if self.target is not None:
            self.target = for_each_class(self.target, lambda own: as_number("target", own))
        times = {
            "service": values_of(self.service) or [self.service],
            "patience": values_of(self.patience),
            "repair": [self.repair] * (self.repair is not None),
        }
        for name, each in times.items():
            for own in each:
                checks.instance(name, own, Time, "Exponential(4.0) or Fixed(4.0)")
        if self.when_full not in ("lose", "block"):
            raise ValueError(f"when_full is {self.when_full!r}. Pass 'lose' or 'block'.")
        if (self.uptime is None) != (self.repair is None):
            raise ValueError("A station has only one of uptime and repair. Pass both, or neither.")
        conditions.require(self.conditions())

    def conditions(self) -> Iterator[Condition]:
        yield whole("servers", self.servers)
        yield from (whole("waiting_room", own) for own in values_of(self.waiting_room))
        yield from (at_least_zero("target", own, True) for own in values_of(self.target))
        yield from (above_zero("uptime", own) for own in values_of(self.uptime))
        for times in (self.service, self.patience, self.repair):
            for own in values_of(times):
                yield from own.conditions()

    def __repr__(self) -> str:
        servers, service, *rest = (
            (own, getattr(self, own.name)) for own in dataclasses.fields(self)
        )
        given = [
            f"{field.name}={show(value)}"
            for field, value in rest
            if value is not None and not (isinstance(value, str) and value == field.default)
        ]
        return f"Station({', '.join([show(servers[1]), show(service[1]), *given])})"


@dataclasses.dataclass(eq=False, repr=False)
class Network:
    """Stations, and how customers come to them. Any rate or share may be a dict by class.

    Args:
        stations: by name.
        arrivals: for each station that customers come to from outside, the rate of their Poisson
            stream; or a list, with one rate for each period. With `math.inf`, a free server always
            finds a customer, as at the head of a production line.
        routing: for each station, the share of those served who go to each other. The rest leave.
        priorities: a number for each class. The lowest is served first, but no service is
            interrupted. Unset, all are served in the order in which they came.
        period: the length of the periods, or a list of their lengths. They repeat.
    """

    stations: Mapping[str, Station]
    arrivals: Mapping[str, Any]
    routing: Mapping[str, Mapping[str, Any]] | None = None
    _: dataclasses.KW_ONLY
    priorities: Mapping[str, float] | None = None
    period: Any = None

    def __post_init__(self) -> None:
        _require_dict("stations", self.stations, '{"desk": Station(2, Exponential(4.0))}')
        _require_dict("arrivals", self.arrivals, '{"desk": 0.5}')
        for name, station in self.stations.items():
            checks.instance(f"Station {name!r}", station, Station, "Station(2, Exponential(4.0))")
        self.arrivals = self._by_station("arrivals", self.arrivals, may_be_vector=True)
        routing = {} if self.routing is None else self.routing
        checks.instance("routing", routing, Mapping, '{"triage": {"doctor": 0.7}}')
        _require_known("routing", routing, "station", self.stations)
        self.routing = {
            name: self._by_station(f"routing[{name!r}]", own) for name, own in routing.items()
        }
        if self.period is not None:
            self.period = as_number("period", self.period, may_be_vector=True)
        self._require_names()
        self._require_classes()
        self._require_periods()
        self._require_reached()
        conditions.require(self.conditions())

    def _by_station(self, name: str, given: Any, may_be_vector: bool = False) -> dict[str, Any]:
        checks.instance(name, given, Mapping, '{"doctor": 0.7}')
        _require_known(name, given, "station", self.stations)
        return {
            station: for_each_class(own, lambda value: as_number(name, value, may_be_vector))
            for station, own in given.items()
        }

    @property
    def classes(self) -> list[str]:
        """Those that the arrivals name, if any."""
        each = (own for own in self.arrivals.values() if isinstance(own, Mapping))
        return list(dict.fromkeys(name for own in each for name in own))

    @property
    def kinds(self) -> list[Any]:
        """The classes; or if there are none, one with no name."""
        return self.classes or [None]  # type: ignore[list-item]

    @property
    def periods(self) -> int:
        return max((len(own) for _, own in self._lists()), default=1)

    def rates(self, kind: str | None) -> dict[str, Any]:
        """Of that class, at each station to which it comes from outside."""
        return _stations_of_class(self.arrivals, kind)

    def shares(self, station: str, kind: str | None) -> dict[str, Any]:
        return _stations_of_class((self.routing or {}).get(station, {}), kind)

    def reached_by(self, kind: str | None) -> list[str]:
        found = list(self.rates(kind))
        for station in found:
            found += [own for own in self.shares(station, kind) if own not in found]
        return found

    def conditions(self) -> Iterator[Condition]:
        yield from (above_zero("period", own) for own in values_of(self.period))
        for name, station in self.stations.items():
            yield from station.conditions()
            for rate in values_of(self.arrivals.get(name)):
                yield at_least_zero(f"arrivals[{name!r}]", rate, is_unlimited(rate))
            for kind in self.kinds:
                shares = list(self.shares(name, kind).values())
                known = [own for own in shares if not conditions.is_traced(own)]
                yield from (at_least_zero(f"A share of routing[{name!r}]", own) for own in shares)
                for total in (np.array(sum(known), float), sum(shares)):
                    remedy = "Make it at most 1: the rest leave."
                    called = f"The sum of the shares of routing[{name!r}]"
                    yield Condition(called, total, total <= 1 + ROUNDING, remedy)

    def _lists(self) -> list[tuple[str, Any]]:
        """Of numbers by period."""
        each = [(f"servers of {name!r}", own.servers) for name, own in self.stations.items()]
        each += [
            (f"arrivals[{n!r}]", r) for n, own in self.arrivals.items() for r in values_of(own)
        ]
        each += [("period", own) for own in values_of(self.period)]
        return [(name, own) for name, own in each if own.ndim]

    def _require_reached(self) -> None:
        """Or a search would find that such a station needs no servers, and say so."""
        reached = {name for kind in self.kinds for name in self.reached_by(kind)}
        for name in self.stations:
            if name not in reached:
                raise ValueError(
                    f"No customer can reach {name!r}. Name it in arrivals, or in the routing from "
                    "a station that they do reach."
                )

    def _require_periods(self) -> None:
        for name, own in self._lists():
            if self.period is None:
                raise ValueError(f"{name} is a list by period. Pass their length, as period=60.0.")
            if len(own) != self.periods:
                raise ValueError(
                    f"{name} has {len(own)} periods, and another list has {self.periods}. Give "
                    "all the same number: repeat each shift's value for each of its periods."
                )
        if self.periods > limits.PERIODS:
            raise ValueError(
                f"There are {self.periods:,} periods, and the limit is {limits.PERIODS:,}. Make "
                "them longer."
            )

    def _require_names(self) -> None:
        for name in (*self.stations, *self.classes):
            if not isinstance(name, str) or not name or "." in name or name == WHOLE:
                raise ValueError(
                    f"A station or class is named {name!r}, which its totals cannot go by. Use "
                    f"text with no full stop, other than {WHOLE!r}."
                )
        if (count := len(self.stations) * len(self.kinds)) > limits.QUEUES:
            raise ValueError(
                f"The stations times the classes are {count}, and the limit is {limits.QUEUES}. "
                "Merge some."
            )

    def _require_classes(self) -> None:
        classes, by_class = self.classes, {"priorities": self.priorities}
        for name, own in self.arrivals.items():
            if classes and not isinstance(own, Mapping):
                raise ValueError(
                    f"arrivals[{name!r}] names no class, and other arrivals do. Pass a dict of "
                    "rates by class."
                )
            if isinstance(own, Mapping) and sum(map(is_unlimited, own.values())) > 1:
                raise ValueError(
                    f"arrivals[{name!r}] has several unlimited classes, and only one would ever "
                    "be served. Give the others finite rates."
                )
        for name, station in self.stations.items():
            for field in ("service", "patience", "target"):
                by_class[f"The {field} of {name!r}"] = getattr(station, field)
            for target, own in (self.routing or {}).get(name, {}).items():
                by_class[f"routing[{name!r}][{target!r}]"] = own
        for name, own in by_class.items():
            _require_known(name, own if isinstance(own, Mapping) else (), "class", classes)
        if self.priorities is not None:
            _require_dict("priorities", self.priorities, '{"urgent": 1, "routine": 2}')
        for kind in classes:
            if self.priorities is not None:
                checks.number(f"The priority of {kind!r}", self.priorities.get(kind))
            for name in self.reached_by(kind):
                if of_class(self.stations[name].service, kind) is None:
                    raise ValueError(f"{kind!r} can reach {name!r}. Give it a service time there.")

    def __repr__(self) -> str:
        stations = [f"        {name!r}: {own}," for name, own in self.stations.items()]
        rest = [
            f"    {name}={show(value)},"
            for name, value in list(vars(self).items())[1:]
            if value is not None and not (isinstance(value, Mapping) and not value)
        ]
        return "\n".join(["Network(", "    {", *stations, "    },", *rest, ")"])


def is_unlimited(rate: Any) -> bool:
    return not conditions.is_traced(rate) and bool(np.all(rate == np.inf))


def of_class(value: Any, kind: str | None) -> Any:
    """None if it is by class, and leaves that one out."""
    return value.get(kind) if isinstance(value, Mapping) else value


def _stations_of_class(by_station: Mapping[str, Any], kind: str | None) -> dict[str, Any]:
    each = {name: of_class(own, kind) for name, own in by_station.items()}
    return {name: own for name, own in each.items() if own is not None}


def _require_dict(name: str, value: Any, example: str) -> None:
    checks.instance(name, value, Mapping, example)
    if not value:
        raise ValueError(f"{name} is empty. Pass, say, {example}.")


def _require_known(name: str, given: Iterable, kind: str, known: Iterable[str]) -> None:
    for own in given:
        if own not in known:
            listed = ", ".join(map(repr, known))
            remedy = f"Name one of {listed}" if listed else "Classes are named by arrivals"
            raise ValueError(f"{name} names the unknown {kind} {own!r}. {remedy}.")
