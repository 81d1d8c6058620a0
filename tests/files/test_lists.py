"""Outage lists: CSV, workbooks and change tables."""

import zipfile

import pytest
from case_texts import MATPOWER, findings, read_case
from openpyxl import Workbook

from ccopf_dsl import Notice, Outage, read_contingencies, read_network

CLEAN = "contingency,branch,generator\ntöwer,1,\n,3,\ntöwer,2,\nunit,,2\n"
EXPECTED = [Outage(branch=[1, 2], name="töwer"), Outage(branch=3), Outage(generator=2, name="unit")]


@pytest.fixture
def read(tmp_path):
    def read(content, name="list.csv", network=None):
        path = tmp_path / name
        if isinstance(content, Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_contingencies(path, network or read_case(tmp_path))

    return read


def workbook(*rows):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace("1", "1,0"),
        CLEAN.replace(",", " , ").replace("3", "3.0"),
        CLEAN.replace("branch", '"BRANCH "').replace("\n", ",,\n\n,,\n"),
        CLEAN + "# the end",
        CLEAN.replace("3", "3.0E+00").replace("töwer", "to\u0308wer\xa0", 1),
        "Contingency,From Bus,To Bus,Ckt,Bus,Unit\ntöwer,10,30\n,10,20,2.0\ntöwer,20,10,'1 '\nunit,,,,10,1",
    ],
)
def test_as_people_save_them(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        ("Branch outages, winter; draft\n\n" + CLEAN, "above line 3 is read as a title"),
        (CLEAN.replace("generator", "generator,remark"), "not read: remark"),
    ],
)
def test_what_is_assumed_is_said(read, content, notice):
    with pytest.warns(Notice, match=notice):
        assert read(content) == EXPECTED


def test_a_stray_byte_does_not_split_a_contingency(read):
    with pytest.warns(Notice, match="Windows-1252"):
        outages = read("contingency,branch\nLoë Fégü,1\n".encode() + b"Lo\xeb" + " Fégü,2".encode())
    assert outages == [Outage(branch=[1, 2], name="Loë Fégü")]


def test_all_findings_come_at_once(read, tmp_path):
    text = "branch,from,to,circuit\n9\n4\n1\n1\n,10,20\n,10,20,3\n,10,77\n2,30,10\n1.5\n,10\n2,,,,5\n"
    assert findings(tmp_path, read, text) == [
        "list.csv, line 2: the network has no branch 9; its branch ids are 1, 2, 3, 4",
        "list.csv, line 3: branch 4 is already out of service; remove it from the list",
        "list.csv, line 5: branch 1 is already listed on line 4; list it once",
        "list.csv, line 6: there is more than one branch between buses 10 and 20; give the circuit, one of 1, 2",
        "list.csv, line 7: no branch between buses 10 and 20 has circuit 3; choose from 1, 2",
        "list.csv, line 8: the network has no bus 77; its bus ids are 30, 10, 20",
        "list.csv, line 9: the id names branch 2 and the other columns branch 1; correct one",
        'list.csv, line 10: branch "1.5" is not one whole number; write it without separators',
        "list.csv, line 11: a branch needs both its from bus and its to bus",
        'list.csv, line 12: "5" has no heading above it; give one value to a column',
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("1\n2\n", "no header"),
        ("branch\n", "no outage"),
        ("branch,Branch\n1,2\n", "2 branch columns"),
        ("contingncy,branch\na,1\n", "did you mean contingency?"),
        ("contingency,branch\na,\n", "line 2: this row names no branch"),
        ('branch,contingency\n1,"a\n2,b\n', "line 2: a quotation mark is never closed"),
    ],
)
def test_refusals(read, tmp_path, content, cause):
    assert cause in findings(tmp_path, read, content)[0]


def test_text_ids_own_circuits_and_thousands(read, tmp_path):
    grid = read_case(tmp_path).with_branches(2, id="Line_A", circuit="BL").with_branches(3, id=1000)
    expected = [Outage(branch="Line_A")]
    assert read("branch\nline_a", network=grid) == read("from,to,circuit\n20,10,bl", network=grid) == expected
    assert "may be 1 or 1000" in findings(tmp_path, read, "branch\n1.000", "list.csv", grid)[0]


def test_workbooks(read):
    book = workbook([], [None, "Contingency", "Branch", "Generator"], [None, "töwer", 1], [None, None, 2.0])
    for row in ([], [None, None, " 3"], [None, "unit", None, 2]):
        book.active.append(row)
    book.active.merge_cells("B3:B4")
    assert read(book, "list.XLSX") == EXPECTED
    book.create_sheet("cover", 0).append(["Winter study"])
    with pytest.warns(Notice, match="only sheet Sheet is read, and not cover"):
        assert read(book, "list.xlsx") == EXPECTED


def test_workbooks_that_cannot_be_read(read, tmp_path):
    (finding,) = findings(tmp_path, read, workbook(["branch"], [1], ["=1+1"]), "list.xlsx")
    assert finding.startswith("list.xlsx, sheet Sheet, row 3: the network has no branch '=1+1'")
    assert "not an .xlsx workbook" in findings(tmp_path, read, CLEAN, "list.xlsx")[0]
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**26 + 1))
    assert "unpacks to more" in findings(tmp_path, read, (tmp_path / "bomb.zip").read_bytes(), "list.xlsx")[0]


def changes(*rows):
    return "\n".join(["function table = list", "define_constants;", "table = [", *rows, "];"])


def test_change_tables(read):
    text = changes(
        "7 0.1 CT_TBRCH 3 BR_STATUS CT_REP 0",
        "8 0.1 CT_TBRCH 4 BR_STATUS CT_REP 0",
        "7 0.1 CT_TGEN 2 GEN_STATUS CT_REP 0",
    )
    with pytest.warns(Notice, match=r"already out of service are left out \(line 5\)"):
        assert read(text, "list.m") == [Outage(branch=3, generator=2, name="7")]


def test_changes_that_are_not_outages(read, tmp_path):
    text = changes("1 0 CT_TBRCH 30 BR_STATUS CT_REP 0", "2 0 CT_TBRCH 1 RATE_A CT_REP 0", "3 0 3 4 11 1 1")
    assert [finding.partition(";")[0] for finding in findings(tmp_path, read, text, "list.m")] == [
        "list.m, line 4: the branch table has no row 30",
        "list.m, line 5: this change is not an outage",
        "list.m, line 6: this change is not an outage",
    ]


def test_a_shipped_change_table():
    grid = read_network(MATPOWER / "data/case_ACTIVSg200.m")
    outages = read_contingencies(MATPOWER / "data/contab_ACTIVSg200.m", grid)
    assert outages == [Outage(branch=row, name=str(row)) for row in range(1, 246)]
