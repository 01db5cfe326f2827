"""This checkout against an earlier commit, in turns and each in a process of its own.

Run it in a clone, with nothing else running: `releases.py [commit]`. The default is release 0.1.0.
"""

import compileall
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import common
import numpy as np

ROOT = Path(__file__).parent.parent
TURNS = 3
INVENTORY = """
import smras_jax as sm
problem = sm.paper.inventory(1)[0]
run = lambda: sm.run(range(1000, 1000 + {seeds}), problem, sm.Config(10_000), progress=False)
result = run()
"""
BOWL = """
import jax, jax.numpy as jnp, smras_jax as sm
simulate = lambda key, x: jnp.sum((x - 3.0) ** 2) * jax.random.exponential(key)
sm.run(0, sm.Problem(simulate, sm.Real([0.0, 0.0], 5.0)), sm.Config(10_000))
"""
WARM = """
import time
began = time.perf_counter(); run(); print(time.perf_counter() - began)
print((problem.args.exact(result.x) - problem.args.optimum()[1]).mean())
"""


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "smras_jax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def output(code: str, folder: Path) -> list[str]:
    """Python finds the library in its working directory first."""
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True).split()


def rows(folders: list[Path]) -> Iterator[list]:
    code = INVENTORY.format(seeds=1000) + WARM
    turns = [[output(code, folder) for folder in folders] for _ in range(TURNS)]
    (ours, own_regret), (theirs, regret) = np.min(np.array(turns, float), axis=0)
    label = f"1,000 inventory seeds, warm (mean regret {own_regret:.2f} and {regret:.2f})"
    yield [label, ours, theirs, theirs / ours]

    for label, code in (
        ("25 inventory seeds, cold", INVENTORY.format(seeds=25)),
        ("one inventory seed, cold", INVENTORY.format(seeds=1)),
        ("a noisy bowl, cold", BOWL),
    ):
        jobs = [lambda folder=folder, code=code: output(code, folder) for folder in folders]
        ours, theirs = common.in_turns(*jobs, TURNS)
        yield [label, ours, theirs, theirs / ours]


if __name__ == "__main__":
    commit = sys.argv[1] if len(sys.argv) > 1 else "24ac8d3"
    print(common.hardware())
    with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as earlier:
        shutil.copytree(ROOT / "smras_jax", Path(own) / "smras_jax")
        unpack(commit, Path(earlier))
        for folder in (own, earlier):
            compileall.compile_dir(folder, quiet=1)  # as installing does
        header = ["default run", "this checkout, s", f"{commit}, s", "times as fast"]
        common.table(f"Against {commit}", header, rows([Path(own), Path(earlier)]))
