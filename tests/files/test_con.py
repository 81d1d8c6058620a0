"""The whole of a .con file, with its .sub and .mon files, and passing over stale entries in any list."""

import warnings

import pytest
from files.psse_samples import MON, PLANNED, PLANNERS_CON, STAR, SUB, full, raw
from openpyxl import Workbook
from pytest import approx

from ccopf_dsl import (
    GeneratorChange,
    InputError,
    LoadChange,
    Notice,
    Outage,
    Result,
    ShuntChange,
    Study,
    cases,
    n_minus_1,
    read_contingencies,
    read_monitored,
    read_network,
)
from ccopf_dsl.cli import main


@pytest.fixture
def save(tmp_path):
    def save(name, text):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        return path

    return save


@pytest.fixture
def grid(save):
    return read_network(save("grid.raw", PLANNED))


@pytest.fixture
def read(save, grid):
    def read(text, network=grid, **options):
        return read_contingencies(save("a.con", text), network, **options)

    return read


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("OPEN 2 TO 3", {"branch": 3}),
        ("TRIP FROM BUS 2 TO BUS 1 CKT 2", {"branch": 21}),
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT *", {"branch": [1, 21]}),
        ("REMOVE UNIT '*' FROM BUS 2", {"generator": [2, 6]}),
        ("REMOVE LOAD * FROM BUS 4", {"change": LoadChange(4, 0)}),
        ("DECREASE BUS 3 GENERATION BY 30 MW", {"change": GeneratorChange(3, p=30)}),
        ("SET BUS 3 GENERATION TO 5 MW", {"change": GeneratorChange(3, factor=0, rise=5)}),
        (
            "INCREASE BUS 3 GENERATION BY 8 MW\nREDUCE BUS 3 GENERATION BY 25 PERCENT",
            {"change": GeneratorChange(3, factor=0.75, rise=6)},
        ),
        (
            "MOVE 10 MW GENERATION FROM BUS 2 TO BUS 3",
            {"change": [GeneratorChange(2, p=5), GeneratorChange(6, p=5), GeneratorChange(3, rise=10)]},
        ),
    ],
)
def test_short_forms_wildcards_and_changes_of_generation(read, events, expected):
    grid = cases.ieee14()
    doubled = {"branches": grid.branch(1).replace(id=21), "generators": grid.generator(2).replace(id=6)}
    grid = grid.replace(**{name: [*getattr(grid, name), one] for name, one in doubled.items()})
    assert read(f"CONTINGENCY A\n{events}\nEND\nEND\n", grid) == [Outage(**expected, name="A")]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("REMOVE LOAD A FROM BUS 4", {"change": LoadChange(4, 0, load="A")}),
        ("REMOVE LOAD A FROM BUS 4\nTRIP LOAD 'b ' FROM BUS 4", {"change": LoadChange(4, 0)}),
        ("REMOVE LOAD FROM BUS 4", {"change": LoadChange(4, 0)}),
        ("ADD LOAD C TO BUS 4", {"change": LoadChange(4, p=7, q=1)}),
        ("REMOVE LOAD 1 FROM BUS 3", {"change": LoadChange(3, 0)}),
        ("DECREASE BUS 3 LOAD BY 3 MW", {"change": LoadChange(3, 0.75)}),
        ("INCREASE BUS 4 LOAD BY 50 PERCENT", {"change": LoadChange(4, 1.5)}),
        ("SET BUS 4 LOAD TO 25%", {"change": LoadChange(4, 0.25)}),
        ("SET BUS 4 LOAD TO 0 MW", {"change": LoadChange(4, 0)}),
        ("SET BUS 4 LOAD TO 20 MW", {"change": LoadChange(4, p=-60, q=-15)}),
        ("DECREASE BUS 4 LOAD BY 8 MW", {"change": LoadChange(4, p=-8, q=-2)}),
        ("CHANGE BUS 4 ACTIVE LOAD BY -8 MW", {"change": LoadChange(4, p=-8)}),
        ("SET BUS 4 REACTIVE LOAD TO 5 MVAR", {"change": LoadChange(4, q=-15)}),
        (
            "MOVE 25 PERCENT LOAD FROM BUS 4 TO BUS 2",
            {"change": [LoadChange(4, p=-20, q=-5), LoadChange(2, p=20, q=5)]},
        ),
        ("REMOVE SHUNT 1 FROM BUS 4", {"change": ShuntChange(4, b=-6)}),
        ("SET BUS 4 SHUNT TO 10 MVAR", {"change": ShuntChange(4, b=4)}),
        ("REMOVE SWSHUNT FROM BUS 4", {"change": ShuntChange(4, 0, b=6)}),
        ("OPEN LINE FROM BUS 1 TO BUS 4\nCLOSE LINE FROM BUS 4 TO BUS 2 CKT T", {"branch": 2, "close": 7}),
        ("OPEN LINE FROM BUS 'NORTH GATE 230.00' TO BUS 'town 230' CIRCUIT 1", {"branch": 2}),
        ("REMOVE UNIT 1 FROM BUS 'TWELVE LETTR230.00'", {"generator": 2}),
        ("OPEN BRANCH FROM BUS 4 TO BUS 1 CKT &1", {"branch": [4, 5], "bus": 5}),
        ("BLOCK VSCDC 'link'", {"dc_line": 1}),
        ("REMOVE UNIT 1 FROM BUS 2 DISPATCH\nBUS 1 1.0\nEND", {"generator": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
def test_events(read, events, expected):
    assert read(f"BUSNAMES\nCONTINGENCY 'O'HARE'\n{events}\nEND\nEND") == [Outage(**expected, name="O'HARE")]


def test_a_load_that_was_scaled_goes_out_scaled(read, grid):
    outages = read("CONTINGENCY x\nREMOVE LOAD A FROM BUS 4\nEND")
    before, after = Study(grid.with_load_scaled(2), outages).check().states
    assert (before.buses.p_load[4], after.buses.p_load[4]) == approx((160, 80))


def test_a_switched_shunt_goes_out_at_its_dispatched_value(read, grid):
    """Its bus keeps the fixed 6 MVAr, although the file saved the bank at 4 and the dispatch has it at 12."""
    (outage,) = read("CONTINGENCY x\nREMOVE SWSHUNT FROM BUS 4\nEND", grid.with_buses(4, b_shunt=18))
    assert outage.changes == (ShuntChange(4, 0, b=6),)


def test_a_load_that_is_added_is_scaled_like_the_others(read, grid):
    (outage,) = read("CONTINGENCY x\nADD LOAD C TO BUS 4\nEND", grid.with_load_scaled(2))
    assert outage.changes == (LoadChange(4, p=14, q=2),)


def test_a_case_without_lists_has_one_load_and_one_shunt_at_a_bus(read):
    (outage,) = read("CONTINGENCY x\nREMOVE LOAD 1 FROM BUS 9\nREMOVE SHUNT FROM BUS 9\nEND", cases.ieee14())
    assert outage.changes == (LoadChange(9, 0), ShuntChange(9, b=-19))


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ("REMOVE LOAD Z FROM BUS 4", "no load at bus 4 has id Z; it has A, B, C"),
        ("REMOVE SWSHUNT FROM BUS 3", "no switched shunt at bus 3"),
        ("OPEN BUS 'TOWN'", "buses 3, 4 are all called 'TOWN'"),
        ("DECREASE BUS 4 LOAD BY 120 PERCENT", "leaves -20% of the load"),
        ("SET BUS 1 VOLTAGE TO 1.02", "cannot be modelled"),
        ("CLOSE LINE FROM BUS 4 TO BUS 6", "cannot close onto bus 6"),
    ],
)
def test_events_that_are_refused(read, event, cause):
    with pytest.raises(InputError, match=rf"a\.con, line [12]: .*{cause}"):
        read(f"CONTINGENCY x\n{event}\nEND")


def test_a_circuit_that_names_two_lines_is_refused(save, read):
    twice = read_network(save("b.raw", raw(branch="1,2,'1',0.01,0.1\n2,1,'1',0.02,0.3")))
    with pytest.raises(InputError, match="more than one branch between buses 1 and 2 has circuit 1"):
        read("CONTINGENCY x\nOPEN BRANCH FROM BUS 1 TO BUS 2 CKT 1\nEND", twice)


@pytest.mark.parametrize(
    ("statement", "labels"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'WEST'", "branch:1"),
        ("SINGLE BRANCH IN SUBSYSTEM high", "branch:1 branch:2 branch:3 branch:4 branch:5 branch:6"),
        ("SINGLE BRANCH IN SUBSYSTEM LOW 3WLOWVOLTAGE", "branch:9+branch:10+branch:11"),
        ("SINGLE TIE FROM SUBSYSTEM LOW", "branch:9+branch:10+branch:11"),
        ("SINGLE TIE FROM AREA 1 TO BUS 5", "branch:4"),
        ("SKIP\n1 TO 4 CKT 1\nEND\nSINGLE TIE FROM SUBSYSTEM WEST",
         "branch:3 branch:4 branch:6 branch:9+branch:10+branch:11"),
        ("SINGLE UNIT IN OWNER 2", "gen:2"),
        ("DOUBLE MACHINE IN KV 230", "gen:1+gen:2"),
        ("SINGLE BUS IN SUBSYSTEM JOINED", "bus:2 bus:4 bus:5"),
        ("PARALLEL BRANCH IN SUBSYSTEM HIGH", "branch:2+branch:3"),
        ("BUSDOUBLE BRANCH IN SUBSYSTEM JOINED", "branch:5+branch:6"),
    ],
)  # fmt: skip
def test_automatic_contingencies(save, read, statement, labels):
    assert [o.label for o in read(f"{statement}\nEND", subsystems=save("x.sub", SUB))] == labels.split()


def test_where_subsystems_come_from(save, read):
    with pytest.raises(InputError, match=r"line 1: subsystem WEST needs a \.sub file"):
        read("SINGLE BRANCH IN SUBSYSTEM WEST")
    save("A.SUB", SUB)
    with pytest.warns(Notice, match=r"the file beside this one \(A\.SUB\)"):
        assert read("SINGLE BRANCH IN SUBSYSTEM WEST") == [Outage(branch=1)]
    with pytest.raises(InputError, match=r"b\.sub, line 2: AREA chooses no buses"):
        read("SINGLE UNIT IN SUBSYSTEM X", subsystems=save("b.sub", "SUBSYSTEM X\nAREA\nEND"), skip_invalid=True)


def test_a_three_winding_transformer_goes_out_whole(save):
    grid = read_network(save("b.raw", full()))
    assert [outage.branches for outage in n_minus_1(grid)] == [(1,), (2,), (4,), (5, 6, 7)]
    assert [outage.branches for outage in n_minus_1(grid, islanding=False)] == [(1,), (2,), (4,)]
    fed = grid.with_buses(4, in_service=False)
    assert Outage(branch=[5, 6]) in n_minus_1(fed, islanding=False)
    assert Study(fed, Outage(branch=[5, 6]), islands="skip").check().states[1].solved


GOOD = "CONTINGENCY GOOD\nOPEN BRANCH FROM BUS 1 TO BUS 4 CKT 1\nEND\n"


@pytest.mark.parametrize(
    ("more", "states", "lost"),
    [
        ("CONTINGENCY L\nREMOVE LOAD 1 FROM BUS 4\nEND", ["L"], [()]),
        ("BUSNAMES\nCONTINGENCY N\nOPEN LINE FROM BUS 'B2 230' TO BUS 'B4 230' CKT 1\nEND", ["N"], [(2,)]),
        ("CONTINGENCY M\nOPEN BRANCH FROM BUS 1 TO BUS 4 CKT &1\nEND", ["M"], [(4, 5)]),
        ("SINGLE BRANCH IN SUBSYSTEM 'ALL'", [f"branch:{k}" for k in range(2, 6)], [(k,) for k in range(2, 6)]),
        ("CONTINGENCY X\nOPEN BRANCH FROM BUS 1 TO BUS 99\nEND", [], []),
    ],
)
def test_on_the_command_line(save, tmp_path, capsys, more, states, lost):
    command = ["check", str(save("b.raw", STAR)), "--contingencies", str(save("b.con", GOOD + more))]
    if not states:
        assert main(command) == 2 and "line 5: the network has no bus 99" in capsys.readouterr().err
        command.append("--skip-invalid")
    assert main([*command, "--json", str(tmp_path / "r.json")]) in (0, 1)
    result = Result.load(tmp_path / "r.json")
    assert [(s.name, s.branches_out) for s in result.states[1:]] == [("GOOD", (1,)), *zip(states, lost, strict=True)]
    assert all(state.solved for state in result.states)
    assert any("contingency X is skipped: the network has no bus 99" in n for n in result.notices) == (not states)


def stale_workbook(path):
    book = Workbook()
    for row in (["contingency", "branch"], ["a", 1], ["b", 2], ["b", 99], [None, 98]):
        book.active.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "contingency,branch\na,1\nb,2\nb,99\n,98\n"),
        ("a.xlsx", None),
        ("a.m", "chgtab = [1 0 3 1 11 1 0; 2 0 3 2 11 1 0; 2 0 3 99 11 1 0; 3 0 3 98 11 1 0];"),
        ("a.con", "CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\n"
         "CONTINGENCY b\nOPEN LINE FROM BUS 1 TO BUS 5\nOPEN BUS 99\nEND\nSINGLE UNIT IN BUS 98\n"),
    ],
)  # fmt: skip
def test_a_contingency_with_a_stale_entry_is_skipped_whole(save, tmp_path, name, text):
    save(name, text) if text else stale_workbook(tmp_path / name)
    with pytest.raises(InputError, match="99"):
        read_contingencies(tmp_path / name, cases.ieee14())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        outages = read_contingencies(tmp_path / name, cases.ieee14(), skip_invalid=True)
    assert [outage.branches for outage in outages] == [(1,)]
    assert [("is skipped" in str(one.message), "99" in str(one.message)) for one in said] == [(1, 1), (1, 0)]


def test_only_what_is_monitored_has_limits(save, grid):
    study = read_monitored(save("a.mon", MON), Study(grid, Outage(branch=2)), subsystems=save("a.sub", SUB))
    network = study.network
    assert [branch.id for branch in network.branches if branch.rating < 999] == [1, 3, 7, 8]
    assert [(b.vm_min, b.emergency_vm_min, b.emergency_vm_max) for b in network.buses[:4]] == [
        (0.9, None, None),
        (0.9, 0, 2),
        (0.9, 0, 2),
        (0.999, 0.999, 1.05),
    ]
    result = study.check()
    flows = result.states[1].branches
    broken = {violation.element: violation.value for violation in result.states[1].violations}
    assert broken.keys() == {"limit TO TOWN", "bus 4"}
    assert broken["limit TO TOWN"] == approx(flows.p_from[3] + flows.p_to[6])
    assert sum("a.mon" in notice for notice in result.notices) == 3


def test_monitoring_on_the_command_line(save, tmp_path, grid):
    files = [f"--{flag}={save(name, text)}" for flag, name, text in [
        ("contingencies", "a.con", PLANNERS_CON), ("subsystems", "b.sub", SUB), ("monitor", "c.mon", MON)
    ]]  # fmt: skip
    assert main(["check", str(tmp_path / "grid.raw"), *files, "--json", str(tmp_path / "r.json")]) == 1
    study = Result.load(tmp_path / "r.json").study
    assert [limit.name for limit in study.limits] == ["TO TOWN"]
    assert [outage.label for outage in study.contingencies] == ["swap", "É load", "link", "branch:1"]
