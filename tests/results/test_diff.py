"""What became of each violation between two results."""

import csv
from pathlib import Path

import openpyxl
import pytest
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, Schedule, Study, Thermal, Uncertainty

LOADS = {"new": (99.9, 100.4), "worse": (110, 120), "same": (110, 110), "better": (103, 102), "resolved": (130, 90)}


def star(side, *outages, **loads):
    """A lossless line of 100 MVA to each load, named after what becomes of it. A plant has a line of its own."""
    loads = {name: pair[side] for name, pair in LOADS.items()} | loads
    grid = Network(
        buses=[Bus(0, reference=True), *(Bus(name, p_load=mw) for name, mw in loads.items())],
        branches=[Branch(name, 0, name, x=1e-4, rating=100) for name in loads],
        generators=[Generator(1, 0, cost=Thermal(beta=1))],
    )
    return Study(grid, outages)


def test_each_kind_of_change_with_both_figures():
    frame = star(0).check().diff(star(1).check())
    assert frame.change.tolist() == frame.id.tolist() == ["new", "worse", "resolved", "better", "same"]
    for row in frame.itertuples():
        assert (row.before, row.after) == approx(LOADS[row.id]) == (row.loading_before, row.loading_after)
        assert (row.state, row.kind, row.amount_after) == ("base", "flow", approx(max(row.after - 100, 0)))


@pytest.mark.parametrize(
    ("threshold", "kept"), [(105, {"worse", "same", "resolved"}), ({"worsening": 2}, {"worse", "resolved"})]
)
def test_a_threshold_hides_rows_and_changes_none(threshold, kept):
    frame = star(0).check().diff(star(1).check(), threshold=threshold)
    assert set(frame.change) == set(frame.id) == kept and frame.attrs["hidden"] == 5 - len(kept)


def test_a_new_line_and_a_higher_rating():
    after = star(0, spur=150)
    after = after.replace(network=after.network.with_branches("resolved", rating=140).with_branches("same", rating=105))
    frame = star(0).check().diff(after.check(), threshold={"worsening": 1}).set_index("id")
    assert frame.change.to_dict() == {"spur": "new", "resolved": "resolved", "same": "better"}
    assert frame.before.isna().tolist() == [True, False, False]


def test_a_collapse_resolves_nothing_and_a_missing_outage_is_noted():
    def twin(mw, *outages):
        lines = [Branch(k, 1, 2, x=0.5, rating=70) for k in (1, 2)]
        buses = [Bus(1, reference=True), Bus(2, p_load=mw, vm_min=0.5)]
        return Study(Network(buses=buses, branches=lines, generators=[Generator(1, 1)]), outages).check()

    light, heavy = twin(80, Outage(branch=1)), twin(110, Outage(branch=1))
    assert light.diff(heavy)[["kind", "change"]].to_numpy().tolist() == [["collapsed", "new"], ["flow", "worse"]]
    assert heavy.diff(light).change.tolist() == ["resolved", "better"]
    assert heavy.diff(heavy).change.tolist() == ["same"]
    assert light.diff(twin(80)).note.tolist() == ["not in the second result"]
    assert "1 state is in only one of the two" in str(light.compare(twin(80)))
    assert twin(10).diff(twin(20)).empty


def test_schedules_differ_by_period():
    def day(factor):
        return Schedule(star(0), {"hour": ["night", "noon"], "load": [0.5, factor]}).solve(workers=1)

    frame = day(0.5).diff(day(0.8))
    assert frame[["period", "id", "change"]].to_numpy().tolist() == [["noon", "resolved", "new"]]
    for other in (star(0).check(), "after.json"):
        with pytest.raises(InputError, match="diff: "):
            day(0.5).diff(other)


def test_samples_differ_too():
    days = Uncertainty({"day": ["calm", "busy"], "load": [0.5, 1.2]})
    before, after = (star(0, **dict.fromkeys(LOADS, 10) | {"new": mw}).replace(uncertainty=days) for mw in (80, 90))
    (row,) = before.check().diff(after.check()).itertuples()
    assert (row.state, row.change, row.before, row.after) == ("busy", "new", approx(96), approx(108))


def test_as_text_a_table_and_a_page(ccopf):
    for side, name in enumerate(("a.json", "b.json")):
        star(side, **{"=<i>x": 50 + 100 * side}).check().save(name)
    run = ccopf("diff a.json b.json --threshold 105 --tables out --report page.html")
    assert run.status == 0 and run.out.startswith("Violations: 1 new, 1 worse, 1 resolved, 1 same.")
    rows = list(csv.DictReader(Path("out/diff.csv").read_text().splitlines()))
    assert (rows[0]["id"], float(rows[0]["loading_after (%)"]), len(rows)) == ("'=<i>x", approx(150), 4)
    assert "=&lt;i&gt;x" in Path("page.html").read_text() and "<i>" not in Path("page.html").read_text()
    assert ccopf("diff a.json b.json --tables out.xlsx").status == 0
    assert openpyxl.load_workbook("out.xlsx")["diff"].max_row == 7
    for bad in ("a.json none.json", "a.json page.html", "a.json b.json --report a.json"):
        assert ccopf(f"diff {bad}").status == 2
