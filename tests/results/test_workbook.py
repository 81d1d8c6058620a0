"""The tables as one workbook."""

import csv
import zipfile

import openpyxl
from pytest import approx
from result_samples import MARKUP, odd, pair

from ccopf_dsl import Outage, Schedule, Study, cases
from ccopf_dsl.cli import main
from ccopf_dsl.present import workbook
from ccopf_dsl.present.rows import Rows


def sheets(file):
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(file)}


def test_it_holds_what_the_csv_files_do(tmp_path):
    for k, result in enumerate([odd(), Schedule(Study(cases.ieee14()), {"load": [0.8, 1]}).solve()]):
        result.write_tables(folder := tmp_path / str(k))
        result.write_tables(tmp_path / "all.XLSX")
        book = openpyxl.load_workbook(tmp_path / "all.XLSX")
        assert book.sheetnames[0] == "summary" and set(book.sheetnames) == {file.stem for file in folder.iterdir()}
        for sheet in book:
            with (folder / f"{sheet.title}.csv").open(encoding="utf-8-sig", newline="") as stream:
                rows = list(csv.reader(stream))
            assert sheet.auto_filter.ref == sheet.dimensions and sheet.freeze_panes == "A2"
            for texts, cells in zip(rows, sheet.values, strict=True):
                for text, cell in zip(texts, cells, strict=True):
                    if type(cell) in (int, float):
                        assert cell == approx(float(text), rel=1e-15)
                    else:
                        assert text.removeprefix("'") == ("" if cell is None else str(cell))


def test_text_stays_text(tmp_path):
    names = [MARKUP, "=1+1", "+1", "@A1", "#N/A", "007", "1-2", "1e5", "TRUE"]
    odd_ones = {"a\x01": r"a\x01", "_x0041_": "_x005F_x0041_", "\uffff": "_xFFFF_"}
    outages = [Outage(branch=1, name=name) for name in (*names, *odd_ones)]
    Study(pair(), outages).check().write_tables(file := tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(file)["states"]["A"][2:]
    assert [cell.value for cell in cells] == [*names, *odd_ones.values()]
    assert {cell.data_type for cell in cells} == {"s"} and cells[1].quotePrefix
    with zipfile.ZipFile(file) as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())


def test_what_passes_excels_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 2)
    (file := tmp_path / "out.xlsx").write_bytes(
        workbook.workbook([("long", Rows(["p"], [[1], [2], [2**60], ["x" * 40_000]]), {"p": "MW"})])
    )
    found = sheets(file)
    assert list(found) == ["long", "long 2"] and found["long"] == [("p (MW)",), (1,), (2,)]
    _, (number,), (text,) = found["long 2"]
    assert number == str(2**60) and len(text) == 32_767 and "cut short" in text


def test_the_command_line(tmp_path, capsys):
    assert main(["solve", "ieee14", "--outage", "branch:5", "--tables", str(tmp_path / "new/out.xlsx")]) == 0
    assert len(sheets(tmp_path / "new/out.xlsx")["buses"]) == 1 + 2 * 14
    (tmp_path / "folder.xlsx").mkdir()
    assert main(["solve", "ieee14", "--tables", str(tmp_path / "folder.xlsx")]) == 2
    assert "this is a folder" in capsys.readouterr().err
