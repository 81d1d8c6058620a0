import csv
import re
import runpy
from pathlib import Path

import pytest
from result_samples import FORMULA, MARKUP, odd, overloaded, pair, secured

from ccopf_dsl import Bus, Generator, InputError, Load, Network, Notice, Outage, Schedule, Study, Thermal
from ccopf_dsl.present import tables


def rows(file):
    with file.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def test_overviews():
    states = odd().state_table()
    assert states.verdict.tolist() == ["secure", "violated", "secure", "collapsed", "secure"]
    assert states.lost_load.tolist() == pytest.approx([0, 0, 5, 0, 0], rel=1e-14, abs=0)
    assert states.cost.isna().tolist() == [False, False, False, True, False]
    assert type(secured().state_table().moved_bus["branch:1"]) is int
    assert overloaded().violation_table().amount.tolist() == pytest.approx([40] * 3, abs=0.1)
    assert secured().violation_table().amount.sum() == 0
    assert secured().binding_table().set_index("element").shadow_price["branch 2"] == pytest.approx(20, rel=1e-3)


def test_files_are_tidy_with_units_in_the_headers(tmp_path):
    odd().write_tables(tmp_path / "new")
    assert sorted(file.name for file in (tmp_path / "new").iterdir()) == sorted(
        tables.file_names(odd().study, schedule=False)
    )
    buses = rows(tmp_path / "new/buses.csv")
    assert [row["bus"] for row in buses] == ["inf", "2", "é", "4"] * 4
    assert [float(row["vm (p.u.)"]) for row in buses[:4]] == odd().base.buses.vm.tolist()
    assert buses[1]["va (degrees)"].startswith("-")
    assert [row["vm (p.u.)"] for row in buses if (row["state"], row["bus"]) == ("spur", "é")] == [""]
    assert len(rows(tmp_path / "new/dc_lines.csv")) == 4
    assert rows(tmp_path / "new/summary.csv")[0]["status"] == "insecure"


def test_names_stay_text(tmp_path):
    names = [MARKUP, FORMULA, "+1", "-1", "@A1", " =A1", "\t=A1", "\r=A1", 'a,"b"']
    Study(pair(), [Outage(branch=1, name=name) for name in names]).check().write_tables(tmp_path)
    expected = [MARKUP, "'=1+1", "'+1", "'-1", "'@A1", "' =A1", r"'\t=A1", r"'\r=A1", 'a,"b"']
    for file in ("states", "violations", "buses", "generators", "branches"):
        found = dict.fromkeys(row["state"] for row in rows(tmp_path / f"{file}.csv"))
        assert [name for name in found if name != "base"] == expected


def test_a_large_study_lists_the_worst_states_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MOST_STORED", 8)
    with pytest.warns(Notice, match="hold 2 of 4 solved states"):
        odd().write_tables(tmp_path)
    assert {row["state"] for row in rows(tmp_path / "branches.csv")} == {"base", "branch:1"}
    assert len(rows(tmp_path / "states.csv")) == 5
    assert "hold 2 of 4" in rows(tmp_path / "notices.csv")[-1]["notice"]


def test_a_result_with_no_point_has_tables_too(tmp_path):
    Study(pair(x=50)).check().write_tables(tmp_path)
    assert [row["verdict"] for row in rows(tmp_path / "states.csv")] == ["collapsed"]
    assert rows(tmp_path / "buses.csv") == []


def day():
    return Schedule(Study(pair(local=100), Outage(branch=1)), {"hour": ["a"], "load": [1]}).solve()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_run_of_another_kind_leaves_nothing_behind_but_the_users_files(tmp_path):
    runs = [odd(), day(), Study(pair(x=50)).check(), day()]
    for k, result in enumerate(runs):
        result.write_tables(tmp_path / "same")
        result.write_tables(tmp_path / str(k))
        assert contents(tmp_path / "same") == contents(tmp_path / str(k))
    own = {"notes.txt": b"mine", "prices.csv": b"period,bus,price\na,1,30\n", "periods.csv": b"period,load\na,1\n"}
    for name, content in own.items():
        (tmp_path / "0" / name).write_bytes(content)
    secured().write_tables(tmp_path / "0")
    assert own.items() <= contents(tmp_path / "0").items()


@pytest.mark.parametrize("step", ["open", "unlink", "replace"])
def test_a_crash_at_any_point_leaves_files_of_one_run_only(tmp_path, monkeypatch, step):
    """What the folder holds before each step is what a crash there would leave."""
    old, new, folder, seen = day(), odd(), tmp_path / "out", []
    old.write_tables(folder)
    new.write_tables(tmp_path / "new")
    runs, real = (contents(folder), contents(tmp_path / "new")), getattr(Path, step)

    def watched(path, *arguments, **options):
        with monkeypatch.context() as plain:
            plain.setattr(Path, step, real)
            seen.append({name: text for name, text in contents(folder).items() if not name.startswith(".")})
        return real(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, step, watched)
        new.write_tables(folder)
    assert len(seen) >= len(runs[1]) and contents(folder) == runs[1]
    for files in seen:
        assert any(files.items() <= run.items() for run in runs)
        assert "summary.csv" not in files or files in runs


def test_a_file_that_cannot_be_written_leaves_the_earlier_run_whole(tmp_path):
    day().write_tables(tmp_path)
    before = contents(tmp_path)
    (tmp_path / "buses.csv").mkdir()
    with pytest.raises(InputError, match=r"buses\.csv: this is a folder"):
        odd().write_tables(tmp_path)
    (tmp_path / "buses.csv").rmdir()
    assert contents(tmp_path) == before


def test_devices_are_shown_and_have_a_table_only_where_there_are_any(tmp_path):
    result = runpy.run_path(str(Path(__file__).parents[2] / "examples/svc.py"))["study"].solve()
    vm = result.base.buses.vm[14]
    mvar = 25 * vm * (1 - vm) / 0.03
    result.write_report(tmp_path / "page.html")
    assert all(
        re.search(rf"(?s)Devices.*svc.*{mvar:.2f}", text)
        for text in (str(result), (tmp_path / "page.html").read_text("utf-8"))
    )
    result.write_tables(tmp_path)
    base, after = rows(tmp_path / "devices.csv")
    assert (float(base["q (MVAr)"]), after["state"]) == (pytest.approx(mvar), "branch:17")
    secured().write_tables(tmp_path)
    assert not (tmp_path / "devices.csv").exists()


def test_a_period_s_load_is_what_it_draws():
    """At 1.05 p.u., 10 MW of constant impedance draw 11.025 MW."""
    grid = Network(
        buses=[Bus(1, reference=True, vm_min=1.05, vm_max=1.05, loads=Load(p_impedance=10))],
        generators=[Generator(1, 1, cost=Thermal(beta=1))],
    )
    table = Schedule(Study(grid), {"hour": ["a"], "load": [1]}).solve().period_table()
    assert (table.load["a"], table.generation["a"]) == pytest.approx((11.025, 11.025), abs=1e-3)
