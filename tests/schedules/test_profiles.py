"""Profiles, however they were saved, and the cell that each fault names."""

import datetime
import re

import pandas as pd
import pytest
from days import SOLAR
from openpyxl import Workbook

from ccopf_dsl import InputError, Schedule, ScheduleResult, Study

STUDY = Study(SOLAR)
COLUMNS = {"load": (0.62, 0.58, 1.0), "gen:4": (0.0, 4.5, 1250.0)}
HOURS = [f"{hour:02}:00" for hour in range(24)]


def saved(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "day.csv").write_bytes(text.encode(encoding))
    return Schedule(STUDY, tmp_path / "day.csv", **options)


def columns(schedule):
    return {column.name: column.values for column in schedule.profile.columns}


def labelled(labels, hours=None):
    return Schedule(STUDY, {"period": labels, "load": [1] * len(labels)}, hours=hours)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("period,load,gen:4\n00:00,0.62,0\n01:00,0.58,4.5\n02:00,1,1250\n", "utf-8-sig"),
        (
            "Lastgang März;;\r\n\r\nZeit;Load;Gen:4 (MW)\r\n0:00;0,62;0\r\n1:00;0,58;4,5\r\n2:00;1;1.250\r\n;;\r\n",
            "cp1252",
        ),
        ("hour\tload\tgen:4\n1\t62%\t0\n2\t58 %\t4,5\n3\t100%\t1 250\n", "utf-16"),
        ('Load\nt, load, gen: 4,\nnight,"0,62",0,\ndawn,"0,58","4,5",\nnoon,1,"1.250,0",\n', "utf-8"),
        (
            'date,time,load,gen:4\n3/12/2026,11:00 PM,.62,0\n3/13/2026,12:00 AM,.58,4.5\n3/13/2026,1:00 AM,1,"1,250"',
            "ascii",
        ),
        ("gen:4;load;period\n0;0.62;1\n4.5;0.58;2\n1250;1;3", "ascii"),
        ("date,hour,load,gen:4\n2026-01-01,23,0.62,0\n2026-01-01,24,0.58,4.5\n2026-01-02,1,1,1250", "ascii"),
        ("load gen:4\n0.62 0\n0.58  4.5\n1 1.25e3\n", "ascii"),
        (",period,load,gen:4\n0,a,0.62,0\n1,b,0.58,4.5\n2,c,1,1250\n", "ascii"),
    ],
)
def test_text_reads_the_same(tmp_path, text, encoding):
    schedule = saved(tmp_path, text, encoding)
    assert (columns(schedule), schedule.period_hours) == (COLUMNS, 1)


def test_workbooks_and_frames_read_the_same(tmp_path):
    book = Workbook()
    times = [datetime.time(0, minute) for minute in (0, 15, 30)]
    for row in [
        ["A made-up day"],
        [],
        [None, "time", *COLUMNS],
        *zip([None] * 3, times, *COLUMNS.values(), strict=True),
    ]:
        book.active.append(row)
    book.save(tmp_path / "day.xlsx")
    stamps = pd.date_range("2026-06-01", periods=3, freq="15min", tz="UTC")
    for profile in (tmp_path / "day.xlsx", pd.DataFrame(COLUMNS, stamps), pd.DataFrame({"time": times, **COLUMNS})):
        schedule = Schedule(STUDY, profile)
        assert (columns(schedule), schedule.period_hours) == (COLUMNS, 0.25)
        assert schedule.profile.labels[1] in ("00:15", "2026-06-01 00:15+00:00")


@pytest.mark.parametrize(
    ("labels", "given", "hours"),
    [
        (["23:30", "24:00", "00:30"], None, 0.5),
        (["00:00-01:00", "01:00-02:00"], None, 1),
        (["30.06.2026", "01.07.2026", "02.07.2026"], None, 24),
        (["01/02/2026", "02/02/2026"], 24, 24),
        (["01/02/2026", "01/03/2026"], None, 24),
        (["2026-01-01T00:00Z", "2026-01-01T02:00Z"], None, 2),
        ([1, 2, 3], 0.25, 0.25),
        ([0, 15, 30], 0.25, 0.25),
        (["0,25", "0,5", "0,75"], None, 0.25),
        (["HE01", "HE02"], None, 1),
        (["1 AM", "2 AM"], None, 1),
        (["31-May-26 23:45", "01-Jun-26 00:00"], None, 0.25),
        (["Sun, May 31, 2026 11:30 PM", "Mon, June 1, 2026 12:00 AM"], None, 0.5),
        (["Mon 23:45", "Tue 00:00"], None, 0.25),
        (["Mo 01.06.2026 00:00", "Mo 01.06.2026 00:15"], None, 0.25),
        (["20260601T0030", "20260601T0100"], None, 0.5),
        ([202606010030, 202606010100], None, 0.5),
        ([20260630, 20260701], None, 24),
        (["0000", "0030", "0100"], None, 0.5),
        (["0004", "0005", "0006"], None, 1),
        (["00.15", "00.30", "00.45"], None, 0.25),
        (["0.30", "0.45", "1.00"], None, 0.25),
        (["0.25", "0.50", "0.75"], None, 0.25),
        ([46174, 46174.04167, 46174.08333], None, 1),
        ([35000, 35001], 0.25, 0.25),
        (["00-03", "03-06"], None, 3),
        (["0h", "3h"], None, 3),
        (pd.to_timedelta(["23:45:00", "24:00:00"]), None, 0.25),
        (["06/01 00:00", "06/01 00:15"], 0.25, 0.25),
        (["2026-03-29T00:00Z", "2026-03-29T03:00+02:00", "2026-03-29T03:00+01", "2026-03-28T22:00-05:00"], None, 1),
        (["2026-06-01 00:00-05:00", "2026-06-01 00:30-05:00"], None, 0.5),
        (["2026-11-01 01:00-04:00", "2026-11-01 01:00-05:00"], None, 1),
        (["20260601T0000Z", "20260601T0230+0200"], None, 0.5),
        (["18.00", "18.15", "18.30", "18.45"], None, 0.25),
        (["18,00 Uhr", "18,30 Uhr"], None, 0.5),
        ([18, 18.15, 18.3, 18.45, 19], None, 0.25),
        ([18, 18.15, 18.3], 0.25, 0.25),
        ([18, 18.25, 18.5], None, 0.25),
        ([hour / 24 for hour in range(24)], None, 1),
        ([f"{quarter / 96:.4f}" for quarter in range(96)], None, 0.25),
        (["0.00E+00", "4.17E-02", "8.33E-02"], None, 1),
        ([0, 0.125, 0.25], None, 3),
        ([0, 0.25, 0.5, 0.75], 6, 6),
        ([46174, 46175, 46176], None, 24),
        ([46174, 46181], 168, 168),
        ([f"01/{day:02}/2026" for day in range(1, 13)], 24, 24),
        (["2026-06-01 0030", "2026-06-01 0100"], None, 0.5),
        (["2026-06-01 23", "2026-06-01 24", "2026-06-02 1"], None, 1),
        (["00:00-06:00"], None, 6),
        (["22:00-22:59", "23:00-23:59"], None, 1),
        (["2026-06-01 23:00-00:00", "2026-06-02 00:00-01:00"], None, 1),
        (["01.06.2026 23:45 - 02.06.2026 00:00 (CET)", "02.06.2026 00:00 - 02.06.2026 00:15 (CET)"], None, 0.25),
        ([f"{day:02}.06.2026" for day in range(1, 13)], None, 24),
        (["1-6", "7-12"], None, 6),
    ],
)
def test_labels_give_the_length_of_a_period(labels, given, hours):
    assert labelled(labels, given).period_hours == hours


@pytest.mark.parametrize(
    "labels",
    [
        HOURS[:2] + HOURS[3:],
        HOURS[:3] + HOURS[2:],
        [1, 2, *range(4, 25)],
        ["HE1", "HE2", *(f"HE{hour}" for hour in range(2, 25))],
        [*HOURS[:2], "02:00 A", "02:00 B", *HOURS[3:]],
        [f"29.03.2026 {hour}" for hour in HOURS[:1] + HOURS[2:]],
        [f"2026-11-01 {hour}" for hour in HOURS[:2] + HOURS[1:]],
        [f"{hour[:3]}{minute}" for hour in HOURS[:3] + HOURS[2:] for minute in ("00", "30")],
    ],
)
def test_a_day_of_23_or_25_hours(labels):
    schedule = labelled(labels)
    (notice,) = schedule.doubts()
    assert f"that day has {len(labels) * schedule.period_hours:g} hours" in notice


def test_names_show_no_length():
    assert "each period lasts 1 h" in next(labelled(["night", "peak"]).doubts())
    assert not list(labelled(["night", "peak"], 12).doubts())


def test_labels_in_two_columns():
    days, load = pd.to_datetime(["2026-06-01"] * 2), {"load": [1, 1]}
    for profile, hours in [
        ({"date": days, "time": ["00:00", "00:15"], **load}, 0.25),
        ({"to": ["0:30", "1:00"], **load, "from": ["0:00", "0:30"]}, 0.5),
        ({"Date": days, "Hour Ending": [2, 4], **load}, 2),
        (pd.DataFrame({"date": days, "hour": [2, 4], **load}).set_index(["date", "hour"]), 2),
        ([{"from": "0:00", "to": "0:30", "load": 1}, {"from": "0:30", "to": "1:00", "load": 1}], 0.5),
    ]:
        assert Schedule(STUDY, profile).period_hours == hours


@pytest.mark.parametrize(("times", "hours"), [(["0030", "0100", "0130"], 0.5), ([30, 45, 100], 0.25), ([0, 6, 12], 6)])
def test_numbers_beside_a_date(times, hours):
    assert Schedule(STUDY, {"date": ["2026-06-01"] * 3, "time": times, "load": [1] * 3}).period_hours == hours


@pytest.mark.parametrize("times", [[0, 15, 30], [0, 15], [0, 5, 10, 15, 20], range(1, 49)])
def test_numbers_beside_a_date_that_are_no_hours_need_the_length(times):
    profile = {"date": ["2026-06-01"] * len(times), "time": times, "load": [1] * len(times)}
    with pytest.raises(InputError, match=r"is in no known form; .* or give hours"):
        Schedule(STUDY, profile)
    assert Schedule(STUDY, profile, hours=0.25).period_hours == 0.25


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        *(
            ([f"2026-09-06T0{hour}:00{zone}" for hour in (0, 1, 3)], "leaves a gap")
            for zone in ("Z", ":00Z", ":00.000Z", " UTC", "+00:00", "+01:00", "-05:00")
        ),
        ([f"20260906T0{hour}0000Z" for hour in (0, 1, 3)], "leaves a gap"),
        (["2026-06-01T00:00Z", "2026-06-01T01:00"], "has no UTC offset"),
        ([f"01/{month:02}/2026" for month in range(1, 13)], "may be a day or a month after"),
        ([f"{month}/1/2026 00:00" for month in range(1, 13)], "may be a day or a month after"),
        ([f"01.{month:02}.2026" for month in range(1, 7)], "months differ in length"),
        ([f"2026-{month:02}-01" for month in range(1, 13)], "months differ in length"),
        (["18.00", "18.10", "18.20"], "may be 6 or 10 minutes; give hours"),
        ([hours / 12 for hours in range(12)], "may be 5 or 120 minutes; give hours"),
        (["0.00", "0.04", "0.08"], "in no known unit"),
        (["00:00-00:15", "01:00-01:15"], "lasts 0.25 h, but the next starts after 1 h"),
    ],
)
def test_labels_that_leave_the_length_in_doubt_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        labelled(labels)


@pytest.mark.parametrize(
    ("labels", "notice"),
    [([0, 0.25, 0.5, 0.75], "fractions of a day, give hours=6"), (["1/1/26", "1/2/26"], "is read as a day")],
)
def test_a_likely_length_gets_a_notice(labels, notice):
    assert notice in next(labelled(labels).doubts())


def test_the_clocks_may_change_within_an_interval():
    starts = HOURS[:2] + HOURS[3:]
    assert len(Schedule(STUDY, {"from": starts, "to": [*starts[1:], "00:00"], "load": [1] * 23}).periods) == 23


def test_a_single_period_keeps_its_length_when_stored():
    result = Schedule(STUDY, {"from": ["08:00"], "to": ["20:00"], "load": [1]}).solve(workers=1)
    assert result.hours == ScheduleResult.from_json(result.to_json()).hours == 12


def test_a_number_is_never_read_again_as_text(tmp_path):
    book, table = Workbook(), {"load": ["0,62", 1.125], "gen:4": [94.125, "1.250"]}
    for row in [list(table), *zip(*table.values(), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "day.xlsx")
    for profile in (tmp_path / "day.xlsx", table):
        assert columns(Schedule(STUDY, profile)) == {"load": (0.62, 1.125), "gen:4": (94.125, 1250)}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("t,gen:4\n1,100\n2,12.125", (100, 12.125)),
        ("t;gen:4\n1;1.020\n2;1.250.000", (1020, 1250000)),
        ("t;gen:4\n1;1.020\n2;0.5", (1.02, 0.5)),
        ("t;load\n1;1\n2;1.020", (1, 1.02)),
        ("t;gen:4;load:2;load:3\n1;1.020;0.5;1\n2;4,5;1.020;1", (1020, 4.5)),
    ],
)
def test_marks_that_the_other_numbers_explain(tmp_path, text, values):
    schedule = saved(tmp_path, text)
    assert schedule.profile.columns[0].values == values and not schedule.profile.notices


def test_bare_numbers_are_no_profile():
    with pytest.raises(InputError, match=r"the profile is \[0.8, 1\]; give .* columns such as"):
        Schedule(STUDY, [0.8, 1])


def test_offsets_need_no_guess():
    labels = ["2026-10-25 02:00+02:00", "2026-10-25 02:00+01:00", "2026-10-25 03:00+01:00"]
    assert not list(labelled(labels, 1).doubts())


@pytest.mark.parametrize(
    ("text", "hours", "message"),
    [
        ("t,load,wind\n1,1,2", 1, "line 1, column wind: this column is unknown"),
        ("t,load,gen4\n1,1,2", 1, "column gen4: this column is unknown (did you mean 'gen:4'?)"),
        ("gen4,load\n1,1\n2,1", 1, "column gen4: this column is unknown"),
        ("t,lod\n1,1", 1, "there is no header"),
        ("t,gen:9\n1,1", 1, "line 1, column gen:9: the network has no generator 9"),
        ("t,load:99\n1,1", 1, "column load:99: the network has no bus 99"),
        ("t,load,Load\n1,1,1", 1, "column load: it is given twice"),
        ("t,load\n", 1, "there is no period"),
        ("title\nt,load,gen:4\n1,1,2\n2,,3", 1, "line 4, column load: 2 has no value"),
        ("t,load,gen:4\n1,1,2\n2,1", 1, "line 3, column gen:4: 2 has no value"),
        ("t,load\n1,#N/A", 1, "line 2, column load: 1 has '#N/A', which is no number"),
        ("t,load\n1,nan", 1, "which is no number"),
        ("t,load\n1,1e999", 1, "line 2, column load: 1 has inf"),
        ("t,gen:4\n1,-5", 1, "line 2, column gen:4: 1 has -5.0; give the available MW"),
        ("t,load\n1,0,62", 1, "line 2: '62' stands under no heading"),
        ("t;gen:4\n1;980\n2;1.020", 1, "line 3, column gen:4: 1.020 may be 1.02 or 1020; write 1020, or add a digit"),
        ("t;gen:4\n1;1.125", 1, "1.125 may be 1.125 or 1125"),
        ("t\tgen:4\n1\t980\n2\t1,025", 1, "1,025 may be 1.025 or 1025"),
        ('t,gen:4\n1,"1,250"', 1, "1,250 may be 1.25 or 1250"),
        ("t,gen:4\n1,980\n2,1.020", 1, "1.020 may be 1.02 or 1020"),
        ("time (UTC),load\n6.9.26 0:00,1\n6.9.26 1:00,1\n6.9.26 3:00,1", None, "leaves a gap"),
        ("from,to,load\n0:00,6:00,1\n6:00,18:00,1\n18:00,0:00,1", 6, "line 3, column from: '6:00' lasts 12 h"),
        ("from,to,load\n0,6,1\n6,12,1\n12,24,1", 6, "leave hours out"),
        ("start,end,load\n0,30,1\n30,60,1\n60,120,1", 0.5, "in a column hours"),
        ("from,to,load\n0:00,6:00,1\n6:00,,1", None, "line 3, column from: the period has no end"),
        ("duration,load\n1,1\n2,1", None, "column duration: this column is unknown"),
        ("t,load\n1,1\n,1", 1, "line 3, column t: the label is missing"),
        ("t,load\n0:00,1\n1:00,1\n3:00,1", None, "line 4, column t: '3:00' leaves a gap after '1:00'"),
        ("t,load\n1,1\n2,1\n4,1", 1, "line 4, column t: '4' leaves a gap after '2'"),
        ("t,load\n1,1\n2,1\n2,1", 1, "line 4, column t: '2' repeats"),
        ("t,load\n0:00,1\n2:00,1\n1:00,1\n3:00,1", None, "line 4, column t: '1:00' does not follow '2:00'"),
        ("t,load\n0:00,1\n0:15,1", 1, "line 3, column t: '0:15' is 0.25 h after '0:00', but hours is 1"),
        ("t,load\n0,1\n15,1", None, "line 3, column t: '15' is 15 after '0', in no known unit"),
        ("t,load\n0:00,1\n1:00,1\nTotal,2", 1, "line 4, column t: 'Total' is no period"),
        ("t,load\nday,1\nnight,1\nSum,2", 1, "line 4, column t: 'Sum' is no period"),
        ("t,load\n0:00,1\n1:00,1\nlate,2", 1, "line 4, column t: 'late' is no label like '0:00'"),
        ("t,load\n6:00,1\n4:00,1", None, "line 3, column t: '4:00' does not follow '6:00'"),
        ("t,load\n06/01 0:00,1\n06/01 0:15,1", None, "line 2, column t: '06/01 0:00' is in no known form"),
    ],
)
def test_a_fault_names_its_cell(tmp_path, text, hours, message):
    with pytest.raises(InputError, match=re.escape(message)):
        saved(tmp_path, text, hours=hours)


@pytest.mark.parametrize("labels", [HOURS[:5] + HOURS[6:], [f"2026-06-07 {hour}" for hour in HOURS[:2] + HOURS[3:]]])
def test_another_missing_hour_is_a_gap(labels):
    with pytest.raises(InputError, match="leaves a gap"):
        labelled(labels)


def test_a_comma_that_could_be_either_gets_a_notice(tmp_path):
    schedule = saved(tmp_path, "t;gen:4\n1;1,250\n")
    assert columns(schedule) == {"gen:4": (1.25,)}
    assert "1,250 is read as 1.250" in next(schedule.doubts())


def test_a_frame_names_its_row():
    with pytest.raises(InputError, match="the profile, row 01:00, column load: 01:00 has no value"):
        Schedule(STUDY, pd.DataFrame({"load": [1, None]}, ["00:00", "01:00"]))


def test_a_period_has_its_loads_and_its_sun():
    schedule = Schedule(STUDY, {"load": [0.5], "load:2": [43.4], "load:7": [3], "gen:4": [120]})
    network = schedule.periods[0].network
    loads = [(bus.p_load, bus.q_load) for bus in map(network.bus, (2, 3, 7))]
    assert loads == [(43.4, pytest.approx(25.4)), (47.1, 9.5), (3, 0)]
    assert network.generator(4).p_max == 120
    assert list(schedule.doubts()) == ["generator 4 has up to 120 MW available, above its p_max of 100 MW"]
