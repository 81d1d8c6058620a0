"""A broken plug-in is reported, and keeps no other backend from running."""

import os
import re
import subprocess
import sys

import pytest

CLASS = "from ccopf_dsl.extend import Backend\nclass Plug(Backend):\n    def {}(self): raise {}"
BROKEN = {
    "library": ("raise OSError('libsolver.so:\\nno such file')", "OSError: libsolver.so: no such file"),
    "syntax": ("def", "SyntaxError"),
    "exits": ("raise SystemExit('no key')", "SystemExit: no key"),
    "stranger": ("class Plug: pass", "no subclass of ccopf_dsl.extend.Backend"),
    "built": (CLASS.format("__init__", "RuntimeError('no device')"), "RuntimeError: no device"),
    "asked": (CLASS.format("missing", "KeyError('HOME')"), "KeyError: 'HOME'"),
}


@pytest.fixture
def ccopf(tmp_path):
    installed = tmp_path / "plugs-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: plugs\nVersion: 1\n")
    entries = "".join(f"{name} = plug_{name}:Plug\n" for name in BROKEN)
    (installed / "entry_points.txt").write_text(f"[ccopf_dsl.backends]\n{entries}")
    for name, (source, _) in BROKEN.items():
        (tmp_path / f"plug_{name}.py").write_text(source)
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])

    def run(line):
        command = [sys.executable, "-m", "ccopf_dsl", *line.split()]
        return subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    ("line", "working"),
    [
        ("backends", r"extended +yes +yes"),
        ("compare ieee14" + "".join(f" --backend {name}" for name in [*BROKEN, "extended"]), r"extended +secure +8081"),
    ],
)
def test_each_is_listed_with_its_fault(ccopf, line, working):
    run = ccopf(line)
    assert run.returncode == 0, run.stderr
    assert re.search(working, run.stdout)
    for name, (_, fault) in BROKEN.items():
        assert re.search(f"^ *{name} .*{fault}.*reinstall", run.stdout, re.MULTILINE), name


def test_solving_with_one_is_refused_in_a_line(ccopf):
    run = ccopf("solve ieee14 --backend library")
    assert run.returncode == 2
    assert re.fullmatch(r'ccopf: backend "library": .*libsolver.so.*another backend\n', run.stderr)


def test_a_misspelt_name_is_still_bad_input(ccopf):
    run = ccopf("compare ieee14 --backend extended --backend ipop")
    assert (run.returncode, run.stdout) == (2, "")
    assert "did you mean 'ipopt'?" in run.stderr
