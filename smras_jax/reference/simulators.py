"""The paper's four models. Each observes every point `shape[1]` times: see `Problem`."""

import numpy as np
from numpy.random import Generator

Shape = tuple[int, int]


def goldstein_price(rng: Generator, points: np.ndarray, shape: Shape) -> np.ndarray:
    a, b = points.T
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (first * (30 + (2 * a - 3 * b) ** 2 * second))[:, None] + 10 * rng.standard_normal(shape)


def rosenbrock(rng: Generator, points: np.ndarray, shape: Shape) -> np.ndarray:
    head, tail = points[:, :-1], points[:, 1:]
    height = np.sum(100 * (tail - head**2) ** 2 + (head - 1) ** 2, axis=1) + 1
    return height[:, None] + 10 * rng.standard_normal(shape)


def inventory(
    costs: tuple[float, float, float], rng: Generator, points: np.ndarray, shape: Shape
) -> np.ndarray:
    """The mean cost of 50 periods, after 50 of warm-up. Holding and ordering cost 1 a unit."""
    mean_demand, shortage_cost, setup_cost = costs
    reorder, target = points.T[:, :, None]
    level = np.repeat(target, shape[1], axis=1)
    total = np.zeros_like(level)
    for period in range(100):
        # Arithmetic on the mask is faster than np.where, whose branches cannot be predicted.
        orders = level < reorder
        amount = orders * (target - level)
        if period >= 50:
            total += amount + setup_cost * orders + np.maximum(level, -shortage_cost * level)
        level += amount
        level -= mean_demand * rng.standard_exponential(shape)
    return total / 50


def production_line(
    service_rates: tuple[float, ...], rng: Generator, points: np.ndarray, shape: Shape
) -> np.ndarray:
    """The throughput of 900 jobs, after 100 of warm-up, by the recursion over departures."""
    servers, jobs = len(service_rates), 1000
    rates = np.reshape(service_rates, (-1, 1, 1))
    # Work plus repairs (failure rate 0.05, repair rate 0.5) is a mixture of two exponentials.
    half_sum = (rates + 0.55) / 2
    half_gap = np.sqrt(half_sum**2 - 0.5 * rates)
    slow, fast = half_sum - half_gap, half_sum + half_gap
    slow_share = rates * (0.5 - slow) / (2 * half_gap * slow)

    # A ring of each server's latest departures: job j waits for job j - size - 1 downstream.
    depth, rows = points.max() + 2, np.arange(len(points))
    departures = np.zeros((servers, depth, len(points), shape[1]))
    for job in range(jobs):
        is_slow = rng.random((servers, *shape)) < slow_share
        durations = rng.standard_exponential((servers, *shape)) / np.where(is_slow, slow, fast)
        time = 0
        for server in range(servers):
            time = np.maximum(time, departures[server, (job - 1) % depth]) + durations[server]
            if server < servers - 1:
                room = departures[server + 1, (job - points[:, server] - 1) % depth, rows]
                time = np.maximum(time, room)
            departures[server, job % depth] = time
        if job == 99:
            warmed_up = departures[-1, job % depth].copy()
    return (jobs - 100) / (departures[-1, (jobs - 1) % depth] - warmed_up)
