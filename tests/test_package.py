import ast
import inspect
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest
from helpers import ROOT, output_of, start_program

import smras_jax as sm

# Each layer may import only those before it.
LAYERS = [
    "reference", "support", "randomness", "queues", "spaces", "definition", "problems", "search",
    "simulation", "selection", "solvers", "loop", "storage", "results", "execution", "api", "paper",
    "interop", "plot", "shell", "__main__", "__init__",
]  # fmt: skip


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("smras_jax"):
            yield from (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)


def test_imports_run_one_way():
    for path in (ROOT / "smras_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "smras_jax").parts[0].removesuffix(".py")
        assert all(LAYERS.index(names[0]) <= LAYERS.index(own) for names in imports_of(path)), path


@pytest.mark.parametrize(
    ("files", "strangers"),
    [("solvers/smras/*.py", {"surrogate"}), ("storage/*.py", {"solvers", "selection"})],
    ids=["the loop knows no surrogate", "a migration knows no rule"],
)
def test_what_is_kept_apart(files, strangers):
    for path in (ROOT / "smras_jax").glob(files):
        assert not any(strangers.intersection(names) for names in imports_of(path)), path


def test_importing_changes_nothing():
    assert output_of(start_program("importing")) == "untouched\n"


def test_the_api_page_names_all_that_is_public():
    page = (ROOT / "docs" / "api.md").read_text()
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", page))))
    packages = [own for name in sm.__all__ if inspect.ismodule(own := getattr(sm, name))]
    assert {name for package in (sm, *packages) for name in package.__all__} <= named


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(), {"__name__": "example"}
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_hold_their_pictures(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    monkeypatch.setenv("SMRAS_QUICK", "1")
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_wheel_holds_the_package(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.iterdir()
    assert all(name in wheel.read_bytes() for name in (b"py.typed", b"__main__.py", b"LICENSE"))
