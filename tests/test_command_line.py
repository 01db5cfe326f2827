import json

import pytest

from smras_jax.__main__ import main


def test_the_answer_stands_beside_the_optimum(capsys):
    assert main(["inventory"]) == 0
    *_, answer, optimum = capsys.readouterr().out.splitlines()
    assert answer.startswith("seed 0") and "740.9" in optimum


def test_json(capsys):
    assert main(["inventory", "--paper", "--seeds", "4", "--budget", "2e4", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [run["seed"] for run in report["runs"]] == [0, 1, 2, 3]
    assert all(run["observations"] <= 20_000 for run in report["runs"])
    assert all(0 <= run["exact"] - report["optimum"]["exact"] < 60 for run in report["runs"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("queue", "invalid choice"),
        ("inventory --seeds 0", "--seeds is 0"),
        ("inventory --budget 1", "too small"),
        ("rosenbrock --case 2", "does not apply"),
    ],
)
def test_bad_arguments(line, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert message in capsys.readouterr().err
