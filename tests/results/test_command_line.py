import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from result_samples import odd_study

from ccopf_dsl import Outage, Redispatch, Result, SameDispatch, SamePhasors, SameVoltages, Study, write_network

SCRIPT = "from ccopf_dsl import *\nstudy = Study(cases.ieee14(), [Outage(branch=10)], emergency_voltage=0.01)\n"


def process(*arguments, code=None, **settings):
    start = ["-c", code] if code else ["-m", "ccopf_dsl"]
    settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 120} | settings
    return subprocess.run([sys.executable, *start, *arguments], check=False, **settings)


def test_solve_writes_every_output_and_its_dispatch_checks(ccopf):
    run = ccopf("solve pair.m --outage branch:1 --json a/r.json --tables a/t --report a/r.html --dispatch a/d.m")
    assert run.status == 0
    assert run.out.startswith("secure: ")
    assert json.loads(Path("a/r.json").read_text())["cost"] == pytest.approx(1800, rel=1e-4)
    assert "<html" in Path("a/r.html").read_text(encoding="utf-8")
    assert Path("a/t/states.csv").read_text().count("secure") == 2
    assert ccopf("check pair.m --outage branch:1").status == 1
    assert ccopf("check a/d.m --outage branch:1").status == 0


@pytest.mark.parametrize(
    ("flags", "status"),
    [("weak.m --outage branch:1", "insecure"), ("ieee14 --n-1 all --time-limit 1e-9", "failed")],
)
def test_any_other_status_is_1_and_is_still_written(ccopf, flags, status):
    run = ccopf(f"solve {flags} --json r.json --tables t --dispatch d.m")
    assert (run.status, Result.load("r.json").status) == (1, status)
    assert run.out.startswith(f"{status}: ")
    assert Path("t/summary.csv").exists()
    assert Path("d.m").exists() != ("d.m is not written" in run.err)


def test_notices_go_to_standard_error(ccopf):
    run = ccopf("check ieee14 --outage branch:14 --islands skip")
    assert "notice: skipped, because they cut buses off: branch:14" in run.err
    assert "cut buses off" not in run.out


def test_settings(study_of):
    study = study_of("ieee14 --flow-limit current --emergency-rating b --emergency-voltage 0.03 --islands skip")
    assert (study.flow_limit, study.emergency_rating, study.emergency_voltage) == ("current", "B", 0.03)
    assert study_of("ieee14 --emergency-rating 1.2").emergency_rating == 1.2


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("same-dispatch", SameDispatch()),
        ("same-dispatch:voltage=switch,balance=capacity", SameDispatch("capacity", "switch")),
        ("same-dispatch:balance=1:1e+1+2:0.5", SameDispatch({1: 10, 2: 0.5})),
        ("same-voltages:tolerance=1e-3,buses=4+5", SameVoltages(1e-3, [4, 5])),
        ("same-voltages:buses=4", SameVoltages(buses=[4])),
        ("same-phasors", SamePhasors()),
        ("redispatch:share=0.1", Redispatch(share=0.1)),
        ("redispatch:mw=2:20", Redispatch(mw={2: 20})),
        ("redispatch:mw=20 --coupling same-voltages", Redispatch(mw=20) & SameVoltages()),
    ],
)
def test_rules(study_of, text, rule):
    assert study_of(f"ieee14 --coupling {text}").coupling == rule


@pytest.mark.parametrize("flags", ["--participation my.inl", "--coupling same-dispatch:balance=my.inl,voltage=hold"])
def test_participation_factors_from_a_file(study_of, flags):
    Path("my.inl").write_text("1, 1, 4.0, 300, 0, 3.0, 0\n2, 1, 4.0, 100, 0, 1.0, 0\n0\n")
    study = study_of(f"pair.m {flags}")
    assert study.coupling == SameDispatch("participation")
    assert [unit.participation for unit in study.network.generators] == [3, 1]


def test_ids_may_be_text(study_of):
    write_network(odd_study().network, "odd.m")
    assert study_of("odd.m --outage branch:a+b+gen:2").contingencies == (Outage(branch="a+b", generator=2),)


def test_outages_come_in_the_order_asked_and_once(study_of):
    Path("list.csv").write_text("contingency,branch\nnorth,1\n")
    for flags, names in [
        ("--outage branch:2 --n-1 all", "branch:2 branch:1 gen:1 gen:2"),
        ("--n-1 branches --outage branch:1 --outage gen:2", "branch:1 branch:2 gen:2"),
        ("--n-1 branches --contingencies list.csv --n-1 branches", "branch:2 north"),
    ]:
        assert [outage.label for outage in study_of(f"pair.m {flags}").contingencies] == names.split()


def test_flags_change_a_scripts_study(study_of):
    Path("s.py").write_text(f"{SCRIPT}print('hello')\nif __name__ == '__main__':\n    raise SystemExit(9)\n")
    study = study_of("s.py --outage branch:5 --outage branch:10 --flow-limit current")
    assert study.contingencies == (Outage(branch=10), Outage(branch=5))
    assert (study.flow_limit, study.emergency_voltage) == ("current", 0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SCRIPT}1 / 0", "s.py, line 3: ZeroDivisionError"),
        (f"{SCRIPT}def (", "s.py, line 3: SyntaxError"),
        (SCRIPT.replace("=10", "=99"), "s.py, line 2: outage branch:99: the network has no branch 99"),
        ("raise SystemExit(0)", "s.py, line 1: the script exits with 0"),
        ("x = 1", "defines no `study`"),
        ("study = 1", "make it a Study"),
        (
            f"{SCRIPT}class Mine(SamePhasors):\n def ties(self, after): return oops\n"
            "study = study.replace(coupling=Mine())",
            "s.py, line 4: NameError",
        ),
    ],
)
def test_a_faulty_script(ccopf, text, message):
    Path("s.py").write_text(text)
    run = ccopf("solve s.py")
    assert run.status == 2
    assert message in run.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: COMMAND"),
        ("solve ieee41", "no built-in case either; those are ieee14"),
        ("solve missing.m", "missing.m"),
        ("solve missing.py", "missing.py"),
        ("solve ieee14 --outage 5", "write branch:ID or gen:ID"),
        ("solve ieee14 --outage branch:5 --outage branch:5", "listed 2 times"),
        ("solve ieee14 --outage gen:9 --coupling same-voltage", "did you mean 'same-voltages'.*no generator 9"),
        ("solve ieee14 --outage branch:\x1b[2J", r"branch:\\x1b\[2J"),
        ("solve ieee14 --coupling redispatch", "give one, such as share=0.1"),
        ("solve ieee14 --coupling redispatch:share=lots", "share is 'lots'"),
        ("solve ieee14 --coupling redispatch:mw=1:5+1:6", "each generator once"),
        ("solve ieee14 --coupling same-phasors:a=1", "it takes none"),
        ("solve ieee14 --emergency-rating D", "B, C or a factor"),
        ("solve ieee14 --time-limit 0", "seconds above 0"),
        ("solve ieee14 --tolerance nan", "needs a number"),
        ("solve ieee14 --backend ipop", "did you mean 'ipopt'"),
        ("compare ieee14 --backend ipop", "did you mean 'ipopt'"),
        ("check ieee14 --backend ipopt", "unrecognized arguments"),
        ("export ieee14 --to x.txt", "ends in .m"),
        ("export ieee14 --to x.lp --tie-line", "export to a .m file"),
        ("export pair.m --to pair.m", "overwrite the input"),
    ],
)
def test_bad_input_is_2(ccopf, command, message):
    run = ccopf(command)
    assert (run.status, run.out) == (2, "")
    assert re.search(message, run.err, re.DOTALL)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("pair.m --dispatch ./pair.m", "overwrite the input"),
        ("reads.py --dispatch pair.m", "overwrite the input"),
        ("pair.m --contingencies states.csv --tables .", "overwrite the input"),
        ("pair.m --json r --report r", "overwrite the other output"),
        ("pair.m --json r --tables r", "needs this as a folder"),
        ("pair.m --json .", "this is a folder"),
        ("pair.m --tables weak.m", "nothing can be written here"),
        ("pair.m --json weak.m/r.json", "nothing can be written here"),
        ("pair.m --dispatch d.rawx", "ends in .m"),
        ("pair.m --json a --json b", "given twice"),
    ],
)
def test_outputs_are_refused_before_the_solve(ccopf, monkeypatch, flags, message):
    Path("states.csv").write_text("branch\n1\n")
    Path("reads.py").write_text("from ccopf_dsl import *\nstudy = Study(read_network('pair.m'))\n")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    monkeypatch.setattr(Study, "solve", lambda *_, **__: pytest.fail("the solve started"))
    run = ccopf(f"solve {flags}")
    assert run.status == 2
    assert message in run.err
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_compare_shows_costs_and_refusals(ccopf):
    flags = " ".join(f"--outage branch:{k}" for k in (4, 5, 6, 15, 16, 17, 18, 19, 20))
    run = ccopf(f"compare ieee14 {flags} --coupling redispatch:share=1 --backend extended --backend gurobi")
    assert run.status == 0
    assert re.search(r"extended +secure +8081\.5", run.out)
    assert re.search(r"Not run\n +gurobi +this study has \d+ variables|gurobi +secure", run.out)


def test_export(ccopf):
    assert ccopf("export ieee14 --outage branch:5 --to x.lp").status == 0
    assert "Subject To" in Path("x.lp").read_text()
    run = ccopf("export ieee14 --outage branch:5 --to x.m --tie-line")
    assert "28 buses" in run.out
    assert "tie lines leak" in run.out
    assert "mpc.A" in Path("x.m").read_text()


def test_backends_tells_installed_from_licensed(ccopf, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setattr("ccopf_backends.gurobi.Gurobi.missing", lambda self: "no usable licence (expired)")
    run = ccopf("backends")
    assert run.status == 0
    assert re.search(r"extended +yes +yes.*gurobi +yes +no .*ipopt +no +- .*pip install", run.out, re.DOTALL)
    assert ccopf("solve ieee14 --backend ipopt").status == 2


def test_help_and_version(ccopf):
    assert re.fullmatch(r"ccopf \d+\.\d+\S*\n", ccopf("--version").out)
    run = ccopf("solve --help")
    assert run.status == 0
    assert "--emergency-rating" in run.out


def test_a_plain_solve_imports_nothing_heavy():
    code = "import sys; from ccopf_dsl.cli import main; main(sys.argv[1:]); print(*sys.modules, file=sys.stderr)"
    run = process("solve", "ieee14", "--outage", "branch:5", code=code, text=True)
    assert re.search(r"8081\.5[23]", run.stdout)  # The optimum, 8081.52475, is within the solver's tolerance of both.
    assert not {"pandas", "matplotlib", "jinja2", "scipy.optimize", "scipy.io"} & set(run.stderr.split())


def test_a_closed_pipe_changes_neither_status_nor_outputs(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    run = process("solve", "ieee14", "--json", "r.json", stdout=writing, cwd=tmp_path)
    os.close(writing)
    assert (run.returncode, run.stderr.split()) == (0, [b"wrote", b"r.json"])


def test_an_ascii_console(tmp_path):
    write_network(odd_study().network, tmp_path / "odd.m")
    run = process("check", "odd.m", "--n-1", "branches", cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert run.returncode == 1
    assert rb"cuts off bus \xe9" in run.stdout


def test_ctrl_c_still_gives_an_answer(tmp_path):
    code = """if True:
        import signal, sys
        from ccopf_backends.extended import Extended
        from ccopf_dsl.cli import main
        solve = Extended.solve
        def then_interrupted(*arguments):
            Extended.solve = solve
            solution = solve(*arguments)
            signal.raise_signal(signal.SIGINT)
            return solution
        signal.signal(signal.SIGINT, signal.default_int_handler)
        Extended.solve = then_interrupted
        sys.exit(main())"""
    run = process("solve", "ieee14", "--n-1", "branches", "--json", "r.json", code=code, cwd=tmp_path, text=True)
    assert run.returncode == 1
    assert "interrupted" in run.stdout
    assert Result.load(tmp_path / "r.json").status == "insecure"
