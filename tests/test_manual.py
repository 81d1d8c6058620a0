"""The manual's Python blocks and the example scripts run, and its links lead somewhere."""

import inspect
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import ccopf_dsl
from ccopf_dsl.cli.arguments import parser
from ccopf_dsl.formulate import problem

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - set(ROOT.glob("examples/test_*")))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# The recipes have tests of their own.
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text("utf-8")) and page.name != "recipes.md"]


def named(path):
    return path.name


@pytest.mark.parametrize("page", WITH_CODE, ids=named)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback name the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), namespace)
    assert len(namespace) > 2


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_reference_has_every_public_name_and_is_current():
    writer = runpy.run_path(str(ROOT / "docs/write_reference.py"))
    listed = {name.split(".")[0] for names in writer["TOPICS"].values() for name in names.split()}
    assert listed == set(ccopf_dsl.__all__)
    assert (ROOT / "docs/reference.md").read_text("utf-8") == writer["page"](), "run: make reference"


@pytest.mark.parametrize("name", ["Outage", "Result", "StateResult", "ScheduleResult", "Transfer"])
def test_the_reference_has_every_public_attribute(name):
    inner = runpy.run_path(str(ROOT / "docs/write_reference.py"))["INNER"].get(name, "").split()
    entry = (ROOT / "docs/reference.md").read_text("utf-8").split(f"### {name}\n")[1].split("\n##")[0]
    public = {one for one in dir(getattr(ccopf_dsl, name)) if not one.startswith("_")} - {"replace", *inner}
    assert public <= set(re.findall(r"[`( ](\w+)[`(=]", entry))


@pytest.mark.parametrize("command", ["solve", "check", "schedule", "transfer", "diff", "compare", "export"])
def test_every_flag_is_in_the_manual(command, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args([command, "--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    manual = (ROOT / "docs/command-line.md").read_text("utf-8")
    assert flags and flags <= set(re.findall(r"--[\w-]+", manual))


def test_nothing_installs_the_project_by_its_name():
    folders = ("ccopf_dsl", "backends", "examples", "scenarios")
    texts = [*PAGES, *(path for folder in folders for path in (ROOT / folder).rglob("*.py"))]
    assert [path for path in texts if re.search(r"pip install[^\n]{0,12}ccopf", path.read_text("utf-8"))] == []


@pytest.mark.parametrize("script", EXAMPLES, ids=named)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_problem_on_one_screen_is_the_code():
    assert inspect.getsource(problem.add_state) in (Path(__file__).parents[1] / "docs/architecture.md").read_text()
