"""A file gives the same in another encoding, letter case, line end or separator."""

import json
import re

import pytest
from case_texts import SMALL
from files.pandapower_nets import old_net
from files.psse_samples import MON, PLANNED, PLANNERS_CON, SUB

from ccopf_dsl import Study, read_contingencies, read_monitored, read_network

pytestmark = pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")

ROP = """0, 34 / Coûts
0 / end of system-wide data
0\n0\n0\n0
1, '1', 1.0, 1\n2, '1', 1.0, 1\n0
1, 80, 5, 1.5E0, 2, 1, 1\n0\n0\n0\n0
1, 'Fuel oil', 2\n0, 0\n100, 2000\n0\n0\n0\nQ
"""
INL = "1, '1', 4.0, 1.5, 0.1, 5E-2, 0 / Écluse\n2, '1', 4.0, 0.8, 0.1, 0.04, 0\n0\n"
LIST = "contingency,from,to,circuit\nÉté,1,4,2\nÉté,1,2,1\n"


def outages(path, grid, **options):
    return [outage.replace(name=outage.name.upper()) for outage in read_contingencies(path, grid, **options)]


def limits(path, grid):
    study = read_monitored(path, Study(grid), subsystems=path.with_name("g.sub"))
    return study.network, [limit.named(limit.name.upper()) for limit in study.limits]


READERS = {
    "rop": (ROP, lambda path, grid: read_network(grid, costs=path)),
    "inl": (INL, lambda path, grid: (read_network(grid, participation=path), read_network(grid, droops=path))),
    "con": (PLANNERS_CON, lambda path, grid: outages(path, grid, subsystems=path.with_name("g.sub"))),
    "sub": (SUB, lambda path, grid: outages(path.with_name("g.con"), grid, subsystems=path)),
    "mon": (MON, limits),
    "csv": (LIST, outages),
    "m": (f"{SMALL}% Réseau\n", lambda path, _: read_network(path)),
    "json": (json.dumps(json.loads(old_net()), indent=1), lambda path, _: read_network(path)),
}


def separated(text, separator):
    """Between the words or fields of each line, but not within quotes or comments."""
    return re.sub(r"('[^'\n]*'| /.*)|(?<=\S)(?:, ?| )", lambda found: found[1] or separator, text)


@pytest.mark.parametrize("suffix", READERS)
def test_the_result_is_the_same(tmp_path, suffix):
    for name, text in (("g.raw", PLANNED), ("g.sub", SUB), ("g.con", PLANNERS_CON)):
        (tmp_path / name).write_text(text, encoding="utf-8")
    grid, (text, read) = read_network(tmp_path / "g.raw"), READERS[suffix]
    forms = [text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")]
    texts = [text.replace("\n", end) for end in ("\r\n", "\r", " \t\n", "\n\n")] + [text.rstrip(), text + "\x1a"]
    if suffix not in ("m", "json"):  # Their languages fix the letter case and the separators.
        texts += [text.lower(), text.upper(), *(separated(text, separator) for separator in ("\t", ";", ",", "  "))]
    found = []
    for k, form in enumerate(forms + [one.encode() for one in texts]):
        (path := tmp_path / f"a.{suffix.upper() if k % 2 else suffix}").write_bytes(form)
        found.append(read(path, grid))
    assert [k for k, one in enumerate(found) if one != found[0]] == []
