"""What the benchmark scripts share: seeds, tables, timing and the hardware line."""

import json
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

# The rules were tuned on seeds below this one.
FIRST_SEED = 1000
CACHE = Path(__file__).parent / "cache"


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def hardware() -> str:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    return (
        f"{processor}, {os.cpu_count()} cores; JAX {jax.__version__} on {devices}; "
        f"NumPy {np.__version__}; Python {platform.python_version()}"
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time as they are computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def mean_and_error(values: np.ndarray, decimals: int) -> str:
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{decimals}f} ({error:.{decimals}f})"


def seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of a few runs, since noise on a shared machine only ever adds time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(job())
        times.append(time.perf_counter() - began)
    return min(times)


def in_turns(first: Callable, second: Callable, repeats: int) -> np.ndarray:
    """The least seconds of each, run in turns so that both meet the same spells of noise."""
    return np.min([(seconds(first, 1), seconds(second, 1)) for _ in range(repeats)], axis=0)


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """A peer's figures, which take long and do not change with this library."""
    path = CACHE / f"{name}.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())
