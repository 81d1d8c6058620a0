"""Damaged files give a result or an InputError that names the file. FUZZ_ROUNDS sets a longer run."""

import io
import os
import random
import re
import zipfile

import numpy as np
import pytest
from case_texts import OCTAVE, SMALL, read_case
from openpyxl import Workbook
from pypower.case9 import case9
from scipy.io import savemat

from ccopf_dsl import InputError, PVBattery, read_contingencies, read_network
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
