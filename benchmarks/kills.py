"""Kill a run with a checkpoint at 50 random moments. Each time, resuming must change nothing."""

import random
import sys
import tempfile
import time
from pathlib import Path

import common

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from helpers import assert_same, start_program
from programs import resumable

if __name__ == "__main__":
    expected, rng, caught = resumable.solve(), random.Random(0), 0
    duration = common.seconds(resumable.solve)
    for _ in range(50):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.npz"
            with start_program("resumable", path) as child:
                child.stdout.readline()
                time.sleep(rng.uniform(0, duration))
                caught += child.poll() is None
                child.kill()
            assert_same(resumable.solve(path), expected)
    print(f"50 of 50 resumed runs are identical; {caught} were killed while still running.")
