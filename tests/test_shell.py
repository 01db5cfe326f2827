"""A study file, with programs in awk and sh."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest
from helpers import ROOT

import smras_jax as sm
from smras_jax.__main__ import main
from smras_jax.shell import formulas

VARIABLE = 'x = { type = "real", lower = 0, upper = 10 }'
BOWL = 'echo "noise"; awk "BEGIN { print ($1 - 3) ^ 2 }"'


@pytest.fixture
def study(tmp_path):
    def write(script=BOWL, keys="budget = 30", variables=VARIABLE, passed='"{x}", "{seed}"'):
        (tmp_path / "model.sh").write_text(script)
        text = f'command = ["sh", "model.sh", {passed}]\n{keys}\n[variables]\n{variables}\n'
        (tmp_path / "study.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
        return str(tmp_path / "study.toml")

    return write


def calls(folder):
    log = folder / "study.calls.jsonl"
    return list(map(json.loads, log.read_text().splitlines())) if log.exists() else []


def test_the_manuals_example(tmp_path, capsys):
    page = (ROOT / "docs" / "shell.md").read_text()
    for kind in ("awk", "toml"):
        (tmp_path / f"bakery.{kind}").write_text(re.search(f"```{kind}\n(.*?)```", page, re.S)[1])
    assert main([str(tmp_path / "bakery.toml"), "--check"]) == 0
    assert "obeyed: two calls" in capsys.readouterr().out
    assert main([str(tmp_path / "bakery.toml"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    # The best has a chance of 2 in 3 to meet the demand: 113 loaves, for a profit of 173.3.
    assert report["ok"] and abs(report["x"]["loaves"] - 113) <= 10
    assert report["value"] == pytest.approx(173, abs=12) and report["outputs"]["sold"] > 90


def test_it_logs_each_call_resumes_and_goes_further(study, tmp_path, capsys):
    assert main([study()]) == 0 and len(calls(tmp_path)) == 30
    assert "status" in capsys.readouterr().out
    assert main([study(keys="budget = 60\nworkers = 3"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"]["x"] == pytest.approx(3, abs=0.05)
    assert len(calls(tmp_path)) <= 60 + 2
    assert main([study(BOWL.replace("3", "7"), "budget = 60")]) == 2
    assert "different simulator" in capsys.readouterr().err


def test_values_arrive_as_single_arguments_and_meet_the_constraints(study, tmp_path):
    options = ["a b", "$(touch hit); {x}", "'"]
    variables = f"""{VARIABLE}
        n = {{ type = "integer", lower = 0, upper = 9 }}
        rule = {{ type = "choice", options = {json.dumps(options)} }}
        order = {{ type = "permutation", n = 3 }}"""
    keys = 'budget = 60\nconstraints = ["x + 2 * n <= 11"]'
    passed = '"{x}", "--n={n}", "{rule}", "{order}", "{{x}}"'
    script = """printf '%s|' "$@" >> got; echo >> got; echo "$1" """
    assert main([study(script, keys, variables, passed)]) == 0
    lines = [line.split("|") for line in (tmp_path / "got").read_text().splitlines()]
    assert {line[2] for line in lines} == set(options) and not (tmp_path / "hit").exists()
    assert all(float(x) + 2 * int(n.removeprefix("--n=")) <= 11 for x, n, *_ in lines)
    assert all(sorted(line[3].split(",")) == ["0", "1", "2"] and line[4] == "{x}" for line in lines)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("exit 4", "exit status 4"),
        ("", "printed nothing"),
        ("echo '[1] 3.5'", "'[1] 3.5'"),
        ("""echo '{"costs": 1}'""", "named 'cost'"),
    ],
)
def test_a_program_that_gives_no_result_is_shown(script, cause, study, capsys):
    path = study(f"echo 'out of cheese' >&2; {script}", 'budget = 30\nminimize = "cost"')
    for more in ([], ["--check"]):
        assert main([path, *more]) == 3
        shown = capsys.readouterr()
        assert all(own in shown.err for own in (cause, "sh model.sh 5.0", "out of cheese"))


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def test_a_hung_call_is_killed_with_its_children_and_the_study_goes_on(study, tmp_path, capsys):
    script = f"if mkdir once; then sleep 600 & echo $! > child; wait; fi; {BOWL}"
    assert main([study(script, "budget = 30\ntimeout = 2")]) == 0
    assert "took over 2 s" in capsys.readouterr().err
    assert not is_alive((tmp_path / "child").read_text().strip())


def test_a_study_that_is_ended_ends_its_calls(study, tmp_path):
    path, child = study("echo $$ > pid; mv pid child; exec sleep 600"), tmp_path / "child"
    with subprocess.Popen([sys.executable, "-m", "smras_jax", path]) as process:
        while not child.exists() and process.poll() is None:
            time.sleep(0.05)
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait(60) == 130
    assert not is_alive(child.read_text().strip())


def test_an_answer_that_is_not_ok_has_its_own_exit_status(study):
    assert main([study("exit 1", 'budget = 30\non_error = "count"')]) == 1


def test_the_check_notices_a_program_that_ignores_its_seed(study, capsys):
    assert main([study("echo x >> count; wc -l < count"), "--check"]) == 0
    assert "not obeyed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keys": "budgte = 30"}, "budgte is unknown. Did you mean budget"),
        ({"keys": "", "variables": f"{VARIABLE}\nbudget = 30"}, "Move it above"),
        ({"keys": 'budget = "many"'}, "budget"),
        ({"keys": "budget = 30\nworkers = 0"}, "workers"),
        ({"keys": "budget = 30\ntimeout = '1 h'"}, "timeout"),
        ({"keys": 'budget = 30\nsubject_to = ["late < 1"]'}, "subject_to: .* <= or >="),
        ({"keys": "budget = 30\nminimize = '__import__(\"os\")'"}, "minimize: .* no statistic"),
        ({"keys": 'budget = 30\nconstraints = ["x * x <= 1"]'}, "constraints: .* no sum"),
        ({"keys": 'budget = 30\nconstraints = ["y <= 1"]'}, "constraints: .* 'y'"),
        ({"keys": "budget = “30”"}, "straight quotes"),
        ({"variables": 'x = { type = "real", lower = 2, upper = 1 }'}, "variables.x: .*lower"),
        ({"variables": 'x = { type = "float" }'}, "variables.x: it needs a type"),
        ({"variables": 'x = { type = "choice" }'}, "variables.x: the key options is missing"),
        ({"passed": '"{x}", "{z}"'}, "command: it has {z}"),
        ({"passed": '"{seed}"'}, "command: it never passes the variable x"),
    ],
)
def test_a_mistake_is_named_before_any_call(changes, message, study, tmp_path, capsys):
    assert main([study(**changes)]) == 2
    assert re.search(message, capsys.readouterr().err) and not calls(tmp_path)


def test_formulas():
    assert formulas.limit("mean wait<=1e-1") == (sm.Mean("mean wait") <= 0.1)
    assert formulas.limit("CVaR(a.b, level=.9) >= -2") == (sm.CVaR("a.b", level=0.9) >= -2)
    assert formulas.statistic("Ratio(a, b)") == formulas.statistic("a/b") == sm.Ratio("a", "b")
    rule = formulas.constraint("-a + 2.5*b - 1 >= 3 a - 1e1", ["a", "b"])
    assert rule({"a": 2, "b": 4}) == (6 - 10) - (-2 + 10 - 1)


def test_a_mended_mistake_needs_no_new_checkpoint_and_a_missing_seed_is_named(study, capsys):
    assert main([study("""echo '{"cost": 1}'""", 'budget = 30\nminimize = "cots"')]) == 3
    assert (
        main([study(keys="budget = 60", passed='"{x}"')]) == 0
        and "has no {seed}" in capsys.readouterr().out
    )


def test_a_point_on_a_constraint_is_allowed():
    assert [formulas.constraint("1.1 * n <= 3.3", ["n"])({"n": n}) <= 0 for n in (3, 4)] == [1, 0]


@pytest.mark.parametrize("failure", ["null", '{"cost": null, "load": null, "each": null}'])
def test_lists_of_one_are_numbers_and_null_is_a_failure(study, capsys, failure):
    script = f"""if [ $(($2 % 5)) = 0 ]; then echo '{failure}'
        else echo '{{"cost": ['$1'], "load": [1], "each": [1, 2]}}'; fi"""
    main([study(script, 'budget = 80\nminimize = "cost"\nsubject_to = ["load <= 2"]'), "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["outputs"]["load"] == 1 and report["outputs"]["each"] == [1, 2]
