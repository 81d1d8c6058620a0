"""Damaged files give a result or an InputError that names the file. FUZZ_ROUNDS sets a longer run."""

import io
import json
import os
import random
import re
import zipfile

import numpy as np
import pytest
from case_texts import OCTAVE, SMALL, read_case
from files.pandapower_nets import controlled_net, old_net
from files.psse_samples import MON, PLANNED, PLANNERS_CON, SUB
from openpyxl import Workbook
from pypower.case9 import case9
from scipy.io import savemat

from ccopf_dsl import InputError, PVBattery, Study, read_contingencies, read_monitored, read_network, write_network
from ccopf_dsl.files.matpower.tables import case_fields
from ccopf_dsl.files.matpower.write import render_case

pytestmark = pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice", "error::RuntimeWarning")

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 300))
WORDS = [
    *"[]{}(),;:'\"=.^*/-~%\n\t\0é",
    "...",
    "end",
    "if ",
    "Inf",
    "NaN",
    "1e308",
    "0",
    "-1",
    "1.5",
    "[]",
    "{}",
    "mpc",
]
ATOMS = ["mpc", "mpc.bus", "x", "[]", "{}", "''", "'a'", "{'a' 1}", "[1 2]", "[1;2]", "end", "0", "2", "-Inf", "NaN"]
FUNCTIONS = ["size", "find", "max", "sum", "any", "zeros", "repmat", "char", "round", "sqrt", "length", "x", "mpc.gen"]
TARGETS = ["x", "x.a", "mpc", "mpc.bus", "mpc.gen", "mpc.gencost", "mpc.bus_name", "mpc.baseMVA", "mpc.ccopf.rows"]
LIST = 'contingency,branch,generator,from,to,circuit,bus,unit\n"a",1\na,,2\n,,,10,20,2\nb,,,,,,30,1\n'
CHANGES = "function chgtab = c\ndefine_constants;\nchgtab = [\n1 0 CT_TBRCH 1 BR_STATUS CT_REP 0;\n2 0 2 1 8 1 0];"


def mutate_text(rng, text):
    parts = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(parts))
        parts[start : start + rng.choice([0, 1, 1, 1, 9])] = [rng.choice(rng.choice([WORDS, parts]))]
    return "".join(parts).encode()


def mutate_bytes(rng, data):
    changed = bytearray(data[: rng.randrange(1, len(data))] if rng.random() < 0.1 else data)
    for _ in range(rng.randint(1, 4)):
        changed[rng.randrange(len(changed))] = rng.choice([0, 1, 2, 4, 14, 127, 255, rng.randrange(256)])
    return changed


def expression(rng, depth=2):
    if not depth or rng.random() < 0.3:
        return rng.choice(ATOMS)
    a, b, function = expression(rng, depth - 1), expression(rng, depth - 1), rng.choice(FUNCTIONS)
    operator = rng.choice(["+", "*", "./", "^", ":", ">", "&"])
    forms = [f"{a} {operator} {b}", f"[{a}, {b}]", f"[{a}; {b}]", f"{{{a}; {b}}}", f"({a})'", f"~{a}"]
    return rng.choice([*forms, f"{function}({a})", f"{function}({a}, {b})", f"{function}(:, {a})"])


def statement(rng):
    cells = rng.choice(["", "", f"({expression(rng, 1)})", f"(:, {expression(rng, 1)})", "(2, :)", "(:)"])
    return f"{rng.choice(TARGETS)}{cells} = {expression(rng)};\n"


def survive(path, damage, read, rounds=ROUNDS):
    refused = 0
    for seed in range(rounds):
        path.write_bytes(damage(random.Random(seed)))
        try:
            read(path)
        except InputError as error:
            assert all(finding.message.startswith(str(path)) for finding in error.findings), seed
            refused += 1
    assert 0 < refused < rounds


def test_cases(tmp_path):
    grid = read_case(tmp_path).with_generators(1, cost=PVBattery(1, 2, 3), id="a", name="\n").with_branches(2, b_to=1)
    texts = [SMALL, render_case("grid", case_fields(grid))]
    survive(tmp_path / "a.m", lambda rng: mutate_text(rng, rng.choice(texts)), read_network)


def test_programs(tmp_path):
    def program(rng):
        return f"{SMALL}x = {rng.choice(ATOMS)};\n{statement(rng)}{statement(rng) * rng.randrange(2)}".encode()

    survive(tmp_path / "a.m", program, read_network)


def test_mat_files(tmp_path):
    saved = io.BytesIO()
    savemat(saved, {"mpc": case9() | {"bus_name": np.array(list("abcdefghi"), dtype=object)}})
    # The header's text holds the time of day.
    survive(tmp_path / "a.mat", lambda rng: mutate_bytes(rng, bytes(116) + saved.getvalue()[116:]), read_network)


def test_mat_files_from_octave(tmp_path):
    survive(tmp_path / "a.mat", lambda rng: mutate_text(rng, OCTAVE), read_network)


@pytest.mark.parametrize(("name", "text"), [("a.csv", LIST), ("a.m", CHANGES)], ids=["csv", "changes"])
def test_lists(tmp_path, name, text):
    grid = read_case(tmp_path)
    survive(tmp_path / name, lambda rng: mutate_text(rng, text), lambda path: read_contingencies(path, grid))


PSSE_WORDS = [
    "END",
    "BUS",
    "CONTINGENCY",
    "SKIP",
    "JOIN",
    "DISPATCH",
    "TO",
    "'",
    "/",
    "%",
    "0",
    "-1",
    "1e308",
    "9" * 400,
]


def mutate_lines(rng, text):
    """Words are replaced, and lines dropped, repeated or swapped."""
    lines = text.split("\n")
    for _ in range(rng.randint(1, 3)):
        k, words = rng.randrange(len(lines)), [*PSSE_WORDS, *WORDS, *re.findall(r"[\w.]+", text)]
        parts = re.split(r"([ ,])", lines[k])
        parts[rng.randrange(0, len(parts), 2)] = rng.choice(words)
        lines[k] = rng.choice(["".join(parts)] * 4 + ["", rng.choice(lines), f"{lines[k]}\n{lines[k]}"])
    return "\n".join(lines[: rng.randrange(len(lines))] if rng.random() < 0.05 else lines).encode()


@pytest.mark.parametrize("kind", ["con", "skipping", "sub", "mon", "droops"])
def test_planners_files(tmp_path, kind):
    for name, text in (("g.raw", PLANNED), ("g.sub", SUB), ("g.con", PLANNERS_CON)):
        (tmp_path / name).write_text(text, encoding="utf-8")
    grid, sub = read_network(tmp_path / "g.raw"), tmp_path / "g.sub"

    def through_sub(path):
        try:
            read_contingencies(tmp_path / "g.con", grid, subsystems=path)
        except InputError as error:
            if f"{path} has no subsystem" not in str(error):
                raise

    # What is read must also make a study.
    suffix, text, read = {
        "con": ("con", PLANNERS_CON, lambda path: Study(grid, read_contingencies(path, grid, subsystems=sub))),
        "skipping": ("con", PLANNERS_CON, lambda path: Study(grid, read_contingencies(path, grid, skip_invalid=True))),
        "sub": ("sub", SUB, through_sub),
        "mon": ("mon", MON, lambda path: read_monitored(path, Study(grid), subsystems=sub)),
        "droops": ("inl", "1,1,4,1.5,0,0.05,0\n2,1,4,0.8,0.1,0.04,0\n0", lambda path: read_network(grid, droops=path)),
    }[kind]
    survive(tmp_path / f"a.{suffix}", lambda rng: mutate_lines(rng, text), read, ROUNDS // 2)


def mutate_values(rng, value):
    """One value is replaced, at any depth of JSON, or of the JSON within its strings."""
    if isinstance(value, str) and value.startswith('{"') and rng.random() < 0.95:
        return json.dumps(mutate_values(rng, json.loads(value)))
    if isinstance(value, dict | list) and value and rng.random() < 0.95:
        keys = list(value) if isinstance(value, dict) else range(len(value))
        key = rng.choice([*keys, *(key for key in ("_object", "data") if key in keys for _ in range(20))])
        value[key] = mutate_values(rng, value[key])
        return value
    return rng.choice([None, 0, -1, 1, 2, 0.5, 1e308, -1e308, 1e-320, 10**400, np.inf, "x", "lv", True, [], {}, [[1]]])


@pytest.mark.parametrize("version", [1.5, 1.6, 3])
def test_pandapower_files_and_the_way_back(tmp_path, version):
    text = old_net(version) if version < 2 else controlled_net()

    def there_and_back(path):
        grid = read_network(path).with_load_scaled(1.1)
        taps = [one.replace(tap=one.tap_range[0]) if one.tap_range else one for one in grid.branches]
        buses = [one.replace(b_shunt=one.shunt_range[1]) if one.shunt_range else one for one in grid.buses]
        write_network(grid.replace(branches=taps, buses=buses), tmp_path / "b.json", original=path)

    def damage(rng):
        return json.dumps(mutate_values(rng, mutate_values(rng, json.loads(text)))).encode()

    survive(tmp_path / "a.json", damage, there_and_back, ROUNDS // 6)


def test_workbooks(tmp_path):
    grid, book, saved = read_case(tmp_path), Workbook(), io.BytesIO()
    for row in (["contingency", "branch"], ["a", 1], ["a", 2]):
        book.active.append(row)
    book.save(saved)

    def damage(rng):
        packed = io.BytesIO()
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(packed, "w") as archive:
            for name in source.namelist():
                content = source.read(name)
                archive.writestr(name, mutate_text(rng, content.decode()) if "sheet1" in name else content)
        return packed.getvalue()

    survive(tmp_path / "a.xlsx", damage, lambda path: read_contingencies(path, grid), ROUNDS // 5)
