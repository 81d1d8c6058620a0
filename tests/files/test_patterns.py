"""Regular expressions that every supported Python matches alike. `make test-readers` runs this on the oldest."""

import re
from pathlib import Path

import pytest

import ccopf_dsl
from ccopf_dsl import InputError, Outage, cases, read_contingencies, read_network, write_network


def test_no_group_is_possessive_or_atomic():
    """Python 3.11.0 to 3.11.4 keep what a failed repeat of a possessive group had consumed."""
    group = re.compile(r"\)(?:[*+?]|\{[0-9,]+\})\+|\(\?>")
    sources = Path(ccopf_dsl.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if group.search(path.read_text(encoding="utf-8"))] == []


def test_quotes_and_comments_in_a_statement(tmp_path):
    text = "CONTINGENCY 'O'Hare, a/b' /* why\n OPEN LINE FROM BUS '1' TO BUS 2/* the first\nEND// done"
    (tmp_path / "a.con").write_text(text)
    assert read_contingencies(tmp_path / "a.con", cases.ieee14()) == [Outage(branch=1, name="O'Hare, a/b")]


@pytest.mark.parametrize("piece", ["'a", " 'a", "'a' ", "a/", '" ', "1 "])
def test_a_long_line_of_near_matches_is_refused(tmp_path, piece):
    (tmp_path / "a.con").write_text(f"CONTINGENCY x\nOPEN LINE FROM {piece * 450}\nEND")
    with pytest.raises(InputError, match="line 2"):
        read_contingencies(tmp_path / "a.con", cases.ieee14())


def test_continued_lines_and_doubled_quotes_in_a_case(tmp_path):
    grid = cases.ieee14().with_buses(1, name="'O''Hare'")
    write_network(grid, path := tmp_path / "grid.m")
    text = path.read_text()
    path.write_text(text + "a = ... one\n ...\n 1e2; % two\nb = 'it''s';\nmpc.baseMVA = a;\n")
    assert read_network(path) == grid
    path.write_text(text + "b = 'never closed" + "''" * 200_000)
    with pytest.raises(InputError):
        read_network(path)
