"""Reading .rop, .inl and .con files, and fuzzing every PSS/E reader."""

import random
import re
import warnings

import pytest
from files.psse_samples import CON, INL, ROP, STAR, full, raw
from pytest import approx

from ccopf_dsl import InputError, Outage, Study, Thermal, cases, read_contingencies, read_network
from ccopf_dsl.errors import Notice


@pytest.fixture
def save(tmp_path):
    def save(suffix, text):
        (path := tmp_path / f"grid.{suffix}").write_text(text, encoding="utf-8")
        return path

    return save


@pytest.fixture
def grid(save):
    return read_network(save("raw", full()))


def test_costs_follow_their_dispatch_tables(save, grid):
    priced = read_network(grid, costs=save("rop", ROP))
    assert priced.generator(1).cost.points == ((0, 0), (100, 2000), (200, 6000))  # fuel costs 2
    assert priced.generator(2).cost == Thermal(0.1, 30, 7)
    # Generator 2 costs at least 31 $/MWh against 20, so it stays at its minimum.
    assert Study(priced).solve().base.generators.p[2] == approx(5, abs=1e-3)


def star_costs(header="0", disp=1, status=1, fuel=1, kind=2, first="900, 0"):
    """10, 20 and 30 $/MWh for the units of `STAR`."""
    dispatch = "".join(f"{k}, 1, {disp}, {k}\n" for k in (1, 2, 3))
    limits = enumerate([first, "120, 0", "100, 0"], 1)
    tables = "".join(f"{k}, {both}, {fuel}, {kind}, {status}, {k}\n" for k, both in limits)
    curves = "".join(f"{k}, 'curve', 2\n0, 0\n100, {1000 * k}\n" for k in (1, 2, 3))
    return f"{header}\n0\n0\n0\n0\n{dispatch}0\n{tables}0\n0\n0\n0\n{curves}0\n0\n0\n"


@pytest.mark.parametrize(
    ("written", "cost"),
    [
        ({}, 3000),
        ({"disp": 0, "status": 0}, 3000),
        ({"status": 0, "fuel": 0}, 3000),
        ({"disp": "", "status": "", "fuel": "", "kind": "", "first": ","}, 3000),
        ({"header": "0, 33"}, 3000),
        ({"header": "0, 34 / version\n0 / end of system-wide data"}, 3000),
        ({"header": "0, 35\nGENERAL, X=1\n0"}, 3000),
        ({"first": "0, 0"}, 3000),
        ({"first": "150, 0"}, 150 * 10 + 120 * 20 + 30 * 30),
    ],
)
def test_costs_as_each_program_writes_them(save, written, cost):
    grid = read_network(save("raw", STAR), costs=save("rop", star_costs(**written)))
    assert Study(grid).solve().cost == approx(cost, abs=0.01)


def test_costs_are_never_lost_in_silence(save):
    star = read_network(save("raw", STAR))
    idle = star.with_generators(1, in_service=False)
    with pytest.raises(InputError, match="gives no running generator a cost"):
        read_network(idle, costs=save("rop", star_costs().replace("2, 1, 1, 2\n3, 1, 1, 3\n", "")))
    with pytest.raises(InputError, match=r"line 10: .* allows 950 to 1000 MW, but generator 1, at bus 1, runs from"):
        read_network(star, costs=save("rop", star_costs(first="1000, 950")))
    free = read_network(star, costs=save("rop", star_costs().replace("120, 0, 1", "120, 0, 0")))
    assert "run for free (generator 2)" in free.notices[-1]


def test_incremental_costs_are_integrated(save, grid):
    rop = ROP.replace("1.0, 1, 1, 5", "1.0, 3, 1, 9").replace("0 / quadratic", "9, 'Q', 50, 2\n10, 20\n50, 28\n0")
    cost = read_network(grid, costs=save("rop", rop)).generator(2).cost
    assert [cost(10), cost(30), cost(50)] == approx([50, 50 + 20 * 22, 50 + 40 * 24])


def test_a_generator_without_a_cost_keeps_its_output(save, grid):
    priced = read_network(grid, costs=save("rop", ROP.replace("2, 'A ', 1.0, 12\n", "")))
    assert (priced.generator(2).p_min, priced.generator(2).p_max) == (20, 20)
    assert "held at their saved output (generator 2)" in priced.notices[-1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2, 'A '", "2, 'Z '", "line 7: no generator at bus 2 has unit Z; choose from A, B"),
        ("1.0, 12", "1.0, 13", "line 7: .* has DSPTBL 13, but the file has no such dispatch table"),
        ("0.1, 0, 0", "0.1, 2, 1", "line 21: .* exponential term"),
        ("200, 3000", "50, 3000", "line 15: .* is no cost curve"),
    ],
)
def test_bad_costs(save, grid, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_network(grid, costs=save("rop", ROP.replace(old, new)))


def test_participation_is_field_6(save, grid):
    assert [g.participation for g in read_network(grid, participation=save("inl", INL)).generators] == [3, 1, 0]


def test_field_6_as_a_droop(save):
    machines = "1,'1',0,0,90,-90,1,0,200,0,1,0,0,1,1,100,200,0\n2,'1',0,0,9,-9,1,0,50,0,1,0,0,1,1,100,50,0"
    grid = read_network(save("raw", raw(generator=machines)))
    path = save("inl", "1, 1, 4.0, 0.9, 0.1, 0.04, 0\n2, 1, 4.0, 0, 0, 0.05, 0\n0\n")
    governed = read_network(grid, droops=path)
    assert [(g.participation, g.p_min, g.p_max) for g in governed.generators] == [(5000, 20, 180), (1000, 0, 50)]
    assert "field 6 is read as a droop" in governed.notices[-1]
    assert "field 6 is read as a participation factor" in read_network(grid, participation=path).notices[-1]
    with pytest.raises(InputError, match=r"line 1: .* droop R 3 p\.u\.; if these are factors"):
        read_network(grid, droops=save("inl", INL.replace("200, 10", "0, 0")))


def test_contingencies(save, grid):
    expected = [
        Outage(branch=1, name="first"),
        Outage(branch=[2, 1], generator=2, name="tower, north/south"),
        Outage(branch=[7, 5, 6], name="A/B"),
    ]
    assert read_contingencies(save("con", CON), grid) == expected
    assert read_contingencies(save("con", CON.removesuffix("END\n")), grid) == expected


@pytest.mark.parametrize(
    ("event", "branches", "generators"),
    [("DISCONNECT THREEWINDING AT BUS 3 TO BUS 1 TO BUS 4 CKT W", (6,), ()), ("DISCONNECT BUS 2", (1, 2, 4), (2,))],
)
def test_events(save, grid, event, branches, generators):
    (outage,) = read_contingencies(save("con", f"CONTINGENCY x\n{event}\nEND"), grid)
    assert (outage.branches, outage.generators) == (branches, generators)


def test_circuits_of_a_matpower_case_are_positions(save):
    grid = cases.ieee14()
    grid = grid.replace(branches=[*grid.branches, grid.branch(1).replace(id=21)])
    (outage,) = read_contingencies(save("con", "CONTINGENCY x\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 2\nEND"), grid)
    assert outage.branches == (21,)


def test_an_element_that_is_already_out_gets_a_notice(save, grid):
    with pytest.warns(Notice) as seen:
        outages = read_contingencies(save("con", f"CONTINGENCY idle\nREMOVE UNIT B FROM BUS 2\nEND\n{CON}"), grid)
    assert len(outages) == 3
    assert "already out of service are left out (line 2)" in str(seen[0].message)
    assert "change nothing are left out (idle)" in str(seen[1].message)


def test_no_statement_is_skipped(save, grid):
    text = """SINGLE BRANCH IN SUBSYSTEM NORTH
    CONTINGENCY x
    SET BUS 3 GENERATION TO 10 MW
    OPEN BRANCH FROM BUS 1 TO BUS 2 CKT 9
    OPEN BRANCH FROM BUS 1 TO BUS 2 CKT 1 AND MORE
    CONTINGENCY x
    OPEN BRANCH FROM BUS 1 TO BUS 2 TO BUS 3
    END"""
    with pytest.raises(InputError) as error:
        read_contingencies(save("con", text), grid)
    causes = ["1: .*subsystems", "3: .*no generator at bus 3", "4: .*choose from 1, BL", "5: .*cannot be modelled"]
    causes += ["6: .*has no END", "6: .*used at line 2", "7: no three-winding"]
    for cause, line in zip(causes, str(error.value).splitlines(), strict=True):
        assert re.search(f"grid.con, line {cause}", line)


ODD = [
    "",
    "0",
    "-1",
    "2",
    "3",
    "0.5",
    "1e308",
    "-1e308",
    "1e-320",
    "nan",
    "inf",
    "9" * 30,
    "'",
    "/",
    ",",
    "\n",
    "Q",
    "é",
]
DC = raw(
    35,
    two_terminal="'DC',1,10,510,500,0,1\n1,2,90,5,0.1,3,230,1,1\n2,2,90,15,0.1,3,230,1,1",
    vsc="'VSC',1,4\n2,2,2,98,0.9,500,1,0,0,0,1,60,-50\n1,1,1,200,1.0,500,1",
    transformer="1,2,0,'1',3,3,2,1000,0.01\n3000,0.1,50\n1,220,30\n1,110",
    multi_terminal="'MT',1,1,1,1\n1,2\n1,1\n1,2",
    facts="'F',1,2,3,0,0,1.0,50",
    gne="'G','MODEL',1,2,1,1,0\n1,1,2\n0\n0",
)


def damaged(text, rng):
    pieces = re.split(r"([,\s])", text)
    for _ in range(rng.randint(1, 3)):
        k = rng.randrange(0, len(pieces), 2)
        pieces[k] = rng.choice([*ODD, rng.choice(pieces)])
    return "".join(pieces[: rng.randrange(len(pieces))] if rng.random() < 0.1 else pieces)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [("raw", full(33)), ("raw", full(34)), ("raw", DC), ("rop", ROP), ("inl", INL), ("con", CON)],
    ids=["33", "34", "dc", "rop", "inl", "con"],
)
def test_damaged_files_read_or_are_refused_by_name(save, grid, suffix, text, rounds=120):
    read = {
        "raw": read_network,
        "rop": lambda path: read_network(grid, costs=path),
        "inl": lambda path: read_network(grid, participation=path),
        "con": lambda path: read_contingencies(path, grid),
    }[suffix]
    rng, refused = random.Random(4), 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", Notice)
        for _ in range(rounds):
            path = save(suffix, damaged(text, rng))
            try:
                read(path)
            except InputError as error:
                refused += 1
                assert all(finding.message.startswith(str(path)) for finding in error.findings)
    assert 0 < refused < rounds
