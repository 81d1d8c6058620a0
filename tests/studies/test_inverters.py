"""The MVA circle, the volt-var curve, and plants that do not respond."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import (
    Automatic,
    Generator,
    InputError,
    Notice,
    Outage,
    Redispatch,
    Result,
    Schedule,
    Storage,
    Study,
    Thermal,
    cases,
    maximize,
    output,
    reactive_output,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main
from ccopf_dsl.testing import assert_secure

CURVE = [(0.92, 0.44), (0.98, 0), (1.02, 0), (1.08, -0.44)]
SUN = Generator("sun", 14, cost=Thermal(), s_max=30, volt_var=CURVE, responds=False)
GRID = cases.ieee14().with_added(SUN)


@pytest.fixture(scope="module")
def feeder():
    net = pn.case33bw()
    net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.85, 1.05
    net.ext_grid["min_p_mw"] = -10.0
    return read_network(net)


@pytest.mark.parametrize(
    ("options", "mw"),
    [
        ({"s_max": 4, "volt_var": [*CURVE[:3], (1.04, -0.25)]}, 3.2808),
        ({"s_max": 4, "volt_var": CURVE}, 3.1178),
        ({"s_max": 3, "q_min": -3, "q_max": 3}, 2.9119),
        ({"s_max": 3}, 2.9119),
    ],
)
def test_hosting_capacity_is_what_bisection_on_runpp_finds(feeder, options, mw):
    result = Study(feeder.with_added(Generator("pv", 17, **options)), objective=maximize(output("pv"))).solve()
    assert (result.status, result.objective) == ("secure", pytest.approx(mw, abs=2e-4))


def assert_on_curve(result):
    assert_secure(result)
    for state in result.states:
        p, q, running = state.generators.loc["sun", ["p", "q", "running"]]
        assert q == pytest.approx(running * 30 * np.interp(state.buses.vm[14], *zip(*CURVE, strict=True)), abs=1e-3)
        assert np.hypot(p, q) <= 30.001
        assert p <= result.base.generators.p["sun"] + 1e-3


@pytest.mark.parametrize("rule", [Automatic(), Redispatch(mw=100)], ids=repr)
def test_the_curve_and_the_circle_hold_in_every_state(rule):
    study = Study(GRID, [Outage(branch=17), Outage(generator="sun"), Outage(generator=2)], rule, emergency_voltage=0.03)
    first, second = (study.solve(workers=1, _options=options) for options in (EXTENSIVE, BY_CUTS))
    assert_on_curve(first), assert_on_curve(second)
    assert first.cost == pytest.approx(second.cost, rel=1e-4)
    assert max(np.hypot(*state.generators.loc["sun", ["p", "q"]]) for state in first.states) > 29.99
    assert Result.from_json(first.to_json()) == first
    assert_on_curve(study.replace(network=first.dispatched_network()).check())


def test_check_reports_the_circle_and_the_units_own_range():
    base = Study(GRID.with_generators("sun", p=30, q=5, q_min=-1, q_max=1)).check().base
    p, q = base.generators.loc["sun", ["p", "q"]]
    found = {one.kind: one.amount for one in base.violations if one.id == "sun"}
    assert found == pytest.approx({"s_max": np.hypot(p, q) - 30, "q_min": -1 - q})


def test_limits_and_bounds_count_the_curves_reactive_power():
    result = Study(GRID, limits=[reactive_output("sun") >= -1]).solve(certify="soc")
    assert result.base.buses.vm[14] == pytest.approx(1.02 + 0.06 / (0.44 * 30), abs=1e-5)
    assert 0.99 * result.cost < result.bound <= result.cost


@pytest.mark.parametrize(
    "changes",
    [{}, {"volt_var": [(0.8, 0.4), (0.9, 0)]}, {"volt_var": None}, {"volt_var": None, "q_min": 0, "q_max": 0}],
)
def test_the_price_of_an_inverters_mva_is_true(changes):
    grid = GRID.with_generators("sun", **changes)
    before, after = (Study(grid.with_generators("sun", s_max=mva)).solve() for mva in (30, 30.01))
    (price,) = (one for one in before.binding if one.id == "sun" and one.unit != "MVAr" * ("q_min" in changes))
    assert (price.kind, price.shadow_price) == ("s_max", pytest.approx((before.cost - after.cost) / 0.01, rel=1e-3))


def test_a_plant_that_does_not_respond_cannot_cover_an_outage():
    """It costs more than the others, so it would rather wait until it is needed."""
    grid = cases.ieee14().with_generators(3, cost=Thermal(beta=90))
    rule, outage = Redispatch(mw={1: 5, 3: 100}), Outage(generator=2)
    assert Study(grid, outage, rule).solve().state("gen:2").largest_p_move.id == 3
    for options in (EXTENSIVE, BY_CUTS):
        result = Study(grid.with_generators(3, responds=False), outage, rule).solve(_options=options)
        assert_secure(result)
        assert result.base.generators.p[2] <= 5.5


def test_a_store_keeps_to_its_circle():
    store = Storage("b", 14, 100, 30, initial=100, final=0).replace(s_max=20)
    (one,) = Schedule(Study(cases.ieee14()), {"load": [1]}, [store]).solve().storage
    assert abs(one.q[0]) > 0.1 and np.hypot(one.p, one.q) == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"s_max": 0}, "give MVA above 0"),
        ({"s_max": None}, "give it an s_max"),
        ({"p_min": 31}, "outside that circle"),
        ({"volt_var": [0.9, 0.4]}, "give points"),
        ({"volt_var": CURVE[::-1]}, "rising"),
        ({"volt_var": [(0.92, 44)]}, "from -1 to 1"),
        ({"q_per_p": 0.1}, "leave one out"),
        ({"q_min": 0, "q_max": 0}, "widen them"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=f"generator sun has .*{message}"):
        GRID.with_generators("sun", **changes)


def test_a_written_case_keeps_its_inverters_and_the_flag_sets_them(tmp_path, capsys):
    write_network(GRID, tmp_path / "sun.m")
    assert read_network(tmp_path / "sun.m") == GRID
    with pytest.warns(Notice) as said:
        write_network(GRID, tmp_path / "sun.raw")
    assert all(any(word in str(one.message) for one in said) for word in ("volt-var", "s_max", "responds"))
    write_network(cases.ieee14(), case := tmp_path / "grid.m")
    case.write_text(case.read_text() + "\nmpc.genfuel = {'coal'; 'ng'; 'ng'; 'solar'; 'wind'};\n")
    flags = ["check", str(case), "--outage", "branch:7", "--coupling", "automatic", "--json", "-"]
    main(flags)
    assert any("generator 4, 5: solar or wind" in one for one in Result.from_json(capsys.readouterr().out).notices)
    main([*flags, "--inverter", "id=renewables,responds=no,s_max=50,volt_var=0.98:0.3+1.08:0"])
    result = Result.from_json(capsys.readouterr().out)
    assert not any("solar" in one for one in result.notices)
    assert result.study.network.generator(4).volt_var == ((0.98, 0.3), (1.08, 0))
    assert result.state("branch:7").generators.p[[4, 5]].tolist() == [0, 0]


def test_pandapowers_sn_mva_is_the_circle_unless_it_is_a_machines_base():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, bus := pp.create_bus(net, 20))
    pp.create_sgen(net, bus, 5, sn_mva=5, controllable=True, min_p_mw=0, max_p_mw=6, type="PV")
    pp.create_storage(net, bus, 0, 8, sn_mva=2, controllable=True, min_p_mw=-2, max_p_mw=2)
    pp.create_gen(net, bus, 150, sn_mva=100, min_p_mw=0, max_p_mw=300)
    grid = read_network(net)
    assert [grid.generator(id).s_max for id in ("sgen_0", "gen_0")] == [5, np.inf]
    assert (grid.storage[0].s_max, grid.inventory.renewables) == (2, ("sgen_0",))
