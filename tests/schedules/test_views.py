"""A schedule's result as JSON, tables, plot and page, and `ccopf schedule`."""

import csv
import json
import os
import signal

import pytest
from ccopf_backends.extended import Extended
from days import BATTERY, DAY, SOLAR, town

from ccopf_dsl import InputError, Outage, Result, Schedule, ScheduleResult, Storage, Study, plots
from ccopf_dsl.cli import main
from ccopf_dsl.testing import assert_secure

STORE = "bus=6,energy=120,power=30,efficiency=0.95,initial=60"


@pytest.fixture(scope="module")
def day():
    """Each line carries half of the 60 MW that one alone may. The store takes 10 MWh of wind, and gives 8 back."""
    profile = {"period": ["=1+1", "<b>$dusk$"], "load": [0.5, 1], "gen:wind": [200, 0]}
    return Schedule(
        Study(town(rating=60), Outage(branch=1)), profile, Storage("<s>", 2, 40, 30, charge_efficiency=0.8), 1
    ).solve()


def test_json_has_the_promised_keys_and_loads_again(day, tmp_path):
    day.save(tmp_path / "day.json")
    data = json.loads((tmp_path / "day.json").read_text(), parse_constant=pytest.fail)
    assert (data["format"], data["status"]) == ("ccopf-schedule/1", "secure")
    assert data["cost"] == pytest.approx(60 * 30 + 32 * 80, rel=1e-4)
    assert data["storage"][0]["p"] == pytest.approx([-10, 8], abs=0.01)
    assert data["storage"][0]["energy"] == pytest.approx([8, 0], abs=0.01)
    assert [(one["name"], one["status"]) for one in data["periods"]] == [("=1+1", "secure"), ("<b>$dusk$", "secure")]
    assert data["periods"][1]["states"][1]["generators"]["id"] == ["coal", "wind", "peaker"]
    again = ScheduleResult.load(tmp_path / "day.json")
    assert again == day
    assert (again.to_json(), str(again)) == (day.to_json(), str(day))
    assert_secure(again)
    assert Result.from_json(day.periods[1].to_json()).states == day.periods[1].states


def test_other_files_are_refused_by_name(day):
    with pytest.raises(InputError, match=r"open it with ScheduleResult\.load"):
        Result.from_json(day.to_json())
    with pytest.raises(InputError, match=r"open it with Result\.load"):
        ScheduleResult.from_json(day.periods[0].to_json())
    with pytest.raises(InputError, match=r"damaged.*its periods are not those of its profile"):
        ScheduleResult.from_json(day.to_json().replace('"name": "=1+1"', '"name": "2"'))


def test_tables(day, tmp_path):
    table = day.period_table()[["load", "generation", "storage", "curtailed", "loading", "loading_after_outage"]]
    assert table.to_numpy().ravel() == pytest.approx([50, 60, -10, 140, 50, 100, 100, 92, 8, 0, 50, 100], abs=0.1)
    assert day.savings_table().loc["<s>", ["charged", "discharged"]].tolist() == pytest.approx([10, 8], abs=0.01)
    assert day.state_table().verdict.tolist() == ["secure"] * 4
    day.write_tables(tmp_path)
    header, first, _ = csv.reader((tmp_path / "storage.csv").read_text().splitlines())
    assert header == ["period", "store", "p (MW)", "q (MVAr)", "energy (MWh)", "price ($/MWh)"]
    assert first[:2] == ["'=1+1", "<s>"]


def test_plot_and_page(day, tmp_path):
    axes = plots.day(day).axes
    assert [ax.get_title("left") for ax in axes] == ["Dispatch", "State of charge", "Price", "Worst loading"]
    assert axes[1].lines[0].get_ydata() == pytest.approx([0, 20, 0], abs=0.1)
    day.write_report(tmp_path / "day.html")
    page = (tmp_path / "day.html").read_text("utf-8")
    assert page.count("<svg") == 4
    assert "&lt;b&gt;$dusk$" in page
    assert "<s>" not in page + day._repr_html_()


def test_a_period_has_the_views_of_any_result(day):
    period = day.period("<b>$dusk$")
    assert "storage:<s>" in period.summary()
    assert [tick.get_text() for tick in plots.dispatch(period).axes[0].get_xticklabels()] == ["coal", "wind", "peaker"]
    assert period.study.replace(network=period.dispatched_network()).check().status == "secure"


def test_the_command(tmp_path, capsys):
    script = tmp_path / "solar.py"
    script.write_text("from days import SOLAR\nfrom ccopf_dsl import Study\nstudy = Study(SOLAR)\n")
    flags = ["--profile", str(DAY), "--hours", "1", "--storage", STORE, "--ramp", "1:0.1", "--workers", "1"]
    assert main(["schedule", str(script), *flags, "--json", str(tmp_path / "day.json")]) == 0
    assert "Cost       119496.7" in capsys.readouterr().out
    assert ScheduleResult.load(tmp_path / "day.json").schedule.storage == (BATTERY,)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "a schedule needs a profile"),
        (["--profile", str(DAY), "--storage", "bus=6"], "--storage bus=6: it has no energy and no power"),
        (["--profile", str(DAY), "--storage", "bus=6,energy=big,power=1"], "store b1: energy is 'big'"),
        (["--profile", str(DAY), "--ramp", "9:1"], "--ramp 9:1: ieee14: the network has no generator 9"),
        (["--profile", str(DAY), "--hours", "0.5"], "line 3, column period: '01:00' is 1 h after '00:00'"),
    ],
)
def test_the_command_refuses_bad_input(capsys, flags, message):
    assert main(["schedule", "ieee14", *flags]) == 2
    assert message in capsys.readouterr().err


def test_the_command_does_not_overwrite_its_profile(tmp_path):
    profile = tmp_path / "periods.csv"
    profile.write_text("t,load\n1,1\n")
    assert main(["schedule", "ieee14", "--profile", str(profile), "--tables", str(tmp_path)]) == 2
    assert profile.read_text() == "t,load\n1,1\n"


@pytest.mark.parametrize(("storage", "statuses"), [([], ["insecure", "failed"]), ([BATTERY], ["insecure", "insecure"])])
def test_ctrl_c_returns_what_there_is(monkeypatch, storage, statuses):
    solve = Extended.solve

    def interrupted(*arguments):
        solution = solve(*arguments)
        os.kill(os.getpid(), signal.SIGINT)
        return solution

    monkeypatch.setattr(Extended, "solve", interrupted)
    result = Schedule(Study(SOLAR, Outage(branch=10)), {"load": [0.5, 1], "gen:4": [50, 0]}, storage).solve(workers=1)
    assert (result.stopped, [period.status for period in result.periods]) == ("interrupted", statuses)
    assert ScheduleResult.from_json(result.to_json()) == result
    assert plots.day(result).axes
