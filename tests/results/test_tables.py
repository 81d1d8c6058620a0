import csv

import pytest
from result_samples import FORMULA, MARKUP, odd, overloaded, pair, secured

from ccopf_dsl import Notice, Outage, Study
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
    assert sorted(file.name for file in (tmp_path / "new").iterdir()) == sorted(tables.FILES)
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
