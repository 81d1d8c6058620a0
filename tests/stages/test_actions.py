"""Stages, schemes and second outages on lossless circuits, where every answer can be worked out by hand."""

import json

import pytest
from pytest import approx
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    GeneratorChange,
    InputError,
    Limit,
    LoadChange,
    Network,
    Outage,
    Redispatch,
    Result,
    SameDispatch,
    Schedule,
    ScheduleResult,
    Scheme,
    Shedding,
    Stage,
    Storage,
    Study,
    Switching,
    Thermal,
    Uncertainty,
    flow,
    loading,
    plots,
    voltage,
    write_network,
)
from ccopf_dsl.cli import main
from ccopf_dsl.solve.search import actions
from ccopf_dsl.testing import assert_secure, scenario_script

TRIP = Outage(branch=1)
ROUTES = pytest.mark.parametrize("options", [EXTENSIVE, BY_CUTS], ids=["extensive form", "cuts"])


def corridor(circuits=2, load=120.0):
    """Circuits of 50 MVA lead from a cheap unit to the load, where two costly units stand."""
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=load)],
        branches=[Branch(k + 1, 1, 2, x=0.001, rating=50) for k in range(circuits)],
        generators=[
            Generator(1, 1, p_max=300, p=80, cost=Thermal(beta=10), q_min=-20, q_max=20),
            Generator(2, 2, p_max=100, p=load - 80, cost=Thermal(beta=30), q_min=-20, q_max=20),
            Generator(3, 2, p_max=100, cost=Thermal(beta=40), q_min=0, q_max=0),
        ],
    )


def staged(rule, first=2.0, network=None, schemes=(), **options):
    stages = [Stage("1 min", SameDispatch(), rating=first), Stage("30 min", rule, schemes=schemes)]
    return Study(network or corridor(), TRIP, stages=stages, **options)


def imported(result):
    return result.base.generators.p[1]


def moves(state):
    return {one.id: one.after - one.before for one in state.actions if one.action == "output"}


@pytest.mark.parametrize(
    ("first", "rule", "mw"),
    [
        (1.2, Redispatch(mw=30), 60),
        (2.0, Redispatch(mw=30), 80),
        (2.0, Redispatch(mw={1: 40, 2: 10, 3: 15}), 75),
        (2.0, Redispatch(mw={1: 40, 2: 10, 3: 15}, units=2), 65),
        (2.0, Redispatch(mw=30, units=1), 50),
        # A MW more from the cheap unit saves 20 $/h, and takes a MW down and a MW up after the outage.
        (2.0, Redispatch(mw=30, price=9), 80),
        (2.0, Redispatch(mw=30, price=11), 50),
    ],
)
def test_the_import_is_what_every_stage_can_take(first, rule, mw):
    result = staged(rule, first).solve()
    assert_secure(result)
    assert [(one.name, one.parent) for one in result.states[1:]] == [
        ("branch:1@1 min", "base"),
        ("branch:1@30 min", "branch:1@1 min"),
    ]
    assert imported(result) == approx(mw, abs=0.01) and result.states[1].actions == ()
    assert moves(result.states[2]).get(1, 0) == approx(50 - mw, abs=0.01)
    assert result.objective == approx(result.cost + 2 * (rule.price or 0) * (mw - 50), abs=0.5)
    assert Result.from_json(result.to_json()) == result


@pytest.mark.parametrize(("price", "mw"), [(9, 80), (11, 50)])
def test_cuts_weigh_the_price_of_a_move_too(price, mw):
    assert imported(staged(Redispatch(mw=30, price=price)).solve(_options=BY_CUTS)) == approx(mw, abs=0.02)


def test_a_check_finds_few_actions_or_says_that_there_are_none():
    later = staged(Redispatch(mw=40, units=2)).check().states[2]
    assert later.verdict == "secure" and sorted(moves(later).values()) == approx([-30, 30], abs=0.01)
    later = staged(Redispatch(mw={1: 40, 2: 20, 3: 20}, units=2)).check().states[2]
    assert later.verdict == "violated" and later.worst_loading == approx(120, abs=0.1)


def test_the_check_counts_the_units_itself(monkeypatch):
    monkeypatch.setattr("ccopf_dsl.solve.search.acting.crowded", lambda run, at: {})
    later = staged(Redispatch(mw={1: 40, 2: 20, 3: 20}, units=2)).check().states[2]
    assert [one.kind for one in later.violations] == ["coupling"]


@ROUTES
def test_a_spare_circuit_closes_and_stays_closed(options):
    network = corridor(3).with_branches(3, in_service=False)
    stages = [
        Stage("a", SameDispatch(), rating=2),
        Stage("b", SameDispatch() & Switching()),
        Stage("c", SameDispatch()),
    ]
    result = Study(network, TRIP, stages=stages).solve(_options=options)
    assert_secure(result)
    assert imported(result) == approx(100, abs=0.01)
    assert [[step[:2] for step in one.actions] for one in result.states] == [[], [], [("close", 3)], []]
    assert Result.from_json(result.to_json()).states[3].branches.loading[3] == approx(100, abs=0.01)


def test_no_more_branches_switch_than_may():
    network = corridor(4).with_branches([3, 4], in_service=False).with_generators(1, p=120).with_generators(2, p=0)
    network = network.with_branches(1, rating=200)
    one, two = (Study(network, TRIP, SameDispatch() & Switching(most=most)).check().states[1] for most in (1, 2))
    assert (one.verdict, len(one.actions), two.verdict, two.branches_closed) == ("violated", 1, "secure", (3, 4))


def raising(mw, when):
    return Scheme("start", when=when, do=Outage(change=GeneratorChange(3, rise=mw)))


@pytest.mark.parametrize(
    ("when", "mw", "fires"),
    [
        (loading(2) > 100, 80, True),
        (flow(2) >= 60, 80, True),
        # Above 90 MW the scheme would fire but not suffice, and below that it does not help.
        (abs(flow(2)) > 90, 50, False),
        (voltage(2) < 0.5, 50, False),
        # The dispatch has to stay where the condition still holds.
        (flow(2) < 70, 70, True),
    ],
    ids=repr,
)
def test_the_search_counts_on_a_scheme_only_where_it_fires(when, mw, fires):
    result = staged(SameDispatch(), schemes=raising(30, when)).solve(_options=EXTENSIVE if fires else BY_CUTS)
    assert_secure(result)
    assert imported(result) == approx(mw, abs=0.02)
    assert [step[:2] for step in result.states[2].actions] == [("fire", "start")] * fires
    assert Result.from_json(result.to_json()) == result
    assert result.study.replace(network=result.dispatched_network()).check().status == "secure"


def test_a_scheme_within_the_tolerance_of_its_threshold_does_not_fire(monkeypatch):
    def later(bound):
        return staged(SameDispatch(), schemes=raising(30.1, flow(2) > bound)).check().states[2]

    assert (later(79.99).verdict, later(79.9995).verdict, later(79.9995).actions) == ("secure", "violated", ())
    # Nor does the check take the search's word for it.
    monkeypatch.setattr(actions, "misfired", lambda run, at: {})
    assert "scheme start" in [one.element for one in later(79.99).violations]


def test_a_scheme_is_armed_by_its_outages_and_what_it_does_lasts():
    shed = Scheme("shed", loading(2) > 100, Outage(change=LoadChange(2, p=-31)), after="branch:1")
    stages = [
        Stage("a", SameDispatch(), rating=2),
        Stage("b", SameDispatch(), schemes=shed),
        Stage("c", SameDispatch()),
    ]
    study = Study(corridor(), [TRIP, Outage(branch=1, name="unarmed")], stages=stages)
    result = Result.from_json(study.check().to_json())
    assert [result.state(f"{name}@c").buses.p_load[2] for name in ("branch:1", "unarmed")] == approx([89, 120])
    written = {}
    exec(scenario_script(study), written)
    assert written["study"] == study


@pytest.mark.parametrize(
    ("change", "mw"),
    [
        (GeneratorChange(2, p=15), 25),
        (GeneratorChange(2, p=-15), 25),
        (GeneratorChange(2, p=55), 0),
        (GeneratorChange(2, p_max=30), 30),
        (GeneratorChange(2, p_max=70), 40),
    ],
    ids=repr,
)
@pytest.mark.parametrize("rule", [SameDispatch(), Automatic()])
def test_a_runback_happens_once_and_stops_at_the_limits(change, mw, rule):
    stages = [Stage("a", rule), Stage("b", rule)]
    result = Study(corridor(3), Outage(change=change), stages=stages).check()
    assert result.status == "secure" and [one.generators.p[2] for one in result.states] == approx([40, mw, mw])


@ROUTES
def test_the_dispatch_prepares_for_a_runback_and_a_derating(options):
    """The corridor takes 100 MW. Unit 2 loses up to 15 MW, or all above 10 MW."""
    for change, outputs in ((GeneratorChange(2, p=15), [85, 35, 0]), (GeneratorChange(2, p_max=10), [100, 10, 10])):
        network = corridor().with_generators(3, cost=Thermal(beta=100 if change.p else 40))
        result = Study(network, Outage(change=change)).solve(_options=options)
        assert_secure(result)
        assert list(result.base.generators.p) == approx(outputs, abs=0.02)


@ROUTES
def test_an_adjustment_prepares_for_every_second_outage(options):
    """Of three circuits one is left at last, with 1.3 × 50 MVA. Before that, 25 MW can move."""
    outages = [Outage(branch=k) for k in (1, 2, 3)]
    stages = [Stage("1 min", SameDispatch(), rating=1.3), Stage("30 min", Redispatch(mw=25))]
    result = Study(corridor(3), outages, stages=stages, then=outages).solve(_options=options)
    assert_secure(result)
    assert imported(result) == approx(90, abs=0.01) and len(result.states) == 1 + 3 * (2 + 2)
    assert result.state("branch:1@30 min/branch:2@1 min").branches.p_from[3] == approx(65, abs=0.01)
    checked = result.study.check()
    assert imported(checked) == approx(80) and checked.status == "secure"
    assert moves(checked.state("branch:2@30 min"))[1] == approx(-15, abs=0.02)
    assert "lower generator 1" in checked.second_outage_table().adjustment["branch:2"]


def test_a_first_outage_may_cut_buses_off():
    network = corridor(3)
    network = network.replace(
        buses=[*network.buses, Bus(3, p_load=5)],
        branches=[*network.branches, Branch(4, 2, 3, x=0.01)],
        generators=[*network.generators, Generator(4, 3, p_max=1, q_min=0, q_max=0, cost=Thermal())],
    )
    stages = [Stage("a", Automatic(), rating=1.3), Stage("b", Redispatch(mw=25))]
    seconds = [Outage(branch=4), Outage(generator=4), Outage(bus=3), TRIP]
    result = Study(network, Outage(branch=4), stages=stages, then=seconds).solve()
    assert_secure(result)
    assert [one.name.rpartition("/")[2] for one in result.states[3:]] == ["branch:1@a"]
    assert result.states[-1].lost_load == 5


def test_shedding_and_stores_move_only_in_the_stage_that_has_them():
    network = corridor().with_generators([2, 3], p_max=20)
    stages = [Stage("a", SameDispatch(), rating=1.7), Stage("b", SameDispatch(), corrective="shedding")]
    result = Study(network, TRIP, stages=stages, shedding=Shedding(1000, "after")).solve()
    assert result.status == "secure" and [one.shed_load for one in result.states] == approx([0, 0, 30], abs=0.01)
    assert result.states[2].actions == (("shed", 2, approx(120), approx(90, abs=0.01)),)

    stages[1] = Stage("b", SameDispatch(), corrective="stores")
    store = Storage("battery", bus=2, energy=100, power=20, initial=50, final=50)
    day = Schedule(Study(corridor(), TRIP, stages=stages), {"load": [1.0]}, store).solve()
    assert_secure(day)
    assert [one.storage.p.iloc[0] for one in day.periods[0].states] == approx([0, 0, 20], abs=0.01)


def test_each_stage_has_its_own_rating_of_an_interface():
    limit = Limit(flow(1, 2), at_most=200, rating_b=45, rating_c=60)
    stages = [Stage("a", SameDispatch(), rating="C"), Stage("b", Redispatch(mw=10), rating="B")]
    network = corridor().with_branches([1, 2], rating=200)
    result = Study(network, TRIP, stages=stages, limits=limit).solve()
    assert result.status == "secure" and imported(result) == approx(55, abs=0.01)


def test_stages_in_a_schedule_and_in_samples():
    study = staged(Redispatch(mw={1: 40, 2: 10, 3: 15}, units=2), network=corridor().with_generators([1, 2, 3], ramp=1))
    day = Schedule(study, {"load": [1.0, 0.5]}).solve()
    assert_secure(day)
    assert list(day.dispatch_table()[1]) == approx([65, 60], abs=0.01)
    assert ScheduleResult.from_json(day.to_json()).stage_table().period.nunique() == 2

    # In the second sample the reference takes 12 MW more, and the scheme has to cover that too.
    samples = Uncertainty({"label": ["low", "high"], "load": [0.7, 1.1]}, coupling=SameDispatch())
    result = staged(SameDispatch(), schemes=raising(30, loading(2) > 100), uncertainty=samples).solve()
    assert result.status == "secure" and imported(result) == approx(68, abs=0.02)
    assert [bool(result.state(f"{name}/branch:1@30 min").actions) for name in ("low", "high")] == [False, True]


def test_remedies_obey_limits_combine_kinds_and_work_in_schedules():
    def remedy(network, *allowed):
        return Study(network, TRIP).check(remedies=allowed).states[1].remedy

    ramped = corridor().with_generators([1, 2, 3], ramp=2).with_generators(1, ramp=10)
    made = moves(remedy(ramped, Redispatch(minutes=10)))
    assert made[1] == approx(-30, abs=0.02) and max(made[2], made[3]) <= 20.001
    assert remedy(ramped, Redispatch(minutes=10, units=2)) is None
    assert remedy(ramped, Redispatch(minutes=10, units=2), "shed").shed_load == approx(10, abs=0.02)
    assert staged(Redispatch(mw=10)).check(remedies="redispatch").states[2].remedy is None

    spare = corridor(3).with_branches(3, in_service=False, rating=35)
    assert remedy(spare, "switch") is None and remedy(spare, Redispatch(mw=10.1)) is None
    both = remedy(spare, "switch", Redispatch(mw=10.1))
    assert both.actions[0][:2] == ("close", 3) and moves(both)[1] == approx(-10, abs=0.02)

    short = Study(corridor().with_generators([2, 3], p_max=20), TRIP)
    day = Schedule(short, {"label": ["a", "b"], "load": [0.5, 1.0]}).solve(remedies=True)
    table = ScheduleResult.from_json(day.to_json()).remedy_table()
    assert dict(table.shed_load) == {("b", "branch:1"): approx(30, abs=0.02)}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: staged(SameDispatch(), coupling=Automatic()), "each stage has its own"),
        (lambda: staged(SameDispatch(), emergency_rating=1.2), r"Stage\(..., rating=1.2\)"),
        (lambda: Study(corridor(), TRIP, stages=[Stage("a", Automatic())] * 2), "2 stages named 'a'"),
        (lambda: staged(Redispatch(minutes=30)), "no generator has a ramp rate"),
        (lambda: staged(Switching()), "join it to a rule"),
        (lambda: staged(SameDispatch() & Switching([9])), "has no branch 9"),
        (lambda: Redispatch(mw=5, units=1.5), "give a whole number"),
        (lambda: Stage("a@b", Automatic()), "without @"),
        (lambda: Study(corridor(), TRIP, stages=Stage("a", Automatic(), corrective="taps")), "a control of the study"),
        (lambda: staged(SameDispatch(), schemes=raising(1, loading(7) > 1)), "has no branch 7"),
        (lambda: Scheme("s", when=loading(1), do=TRIP), "give one comparison"),
        (lambda: staged(Automatic(), schemes=Scheme("s", flow(1) > 0, TRIP, "branch:2")), "none of the study's"),
        (lambda: staged(SameDispatch() & Switching()).solve(certify="soc"), "cannot hold Switching"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_the_sheet_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_network(corridor(3), "grid.m")
    stages = ["--stage", "1 min", "same-dispatch", "rating=1.3", "--stage", "<blink>", "redispatch:mw=10,units=2"]
    more = ["--scheme", "<blink>", "never", "loading:2>500", "output:2-5MW", "--then", "branches"]
    outputs = ["--json", "r.json", "--tables", "t", "--report", "r.html"]
    assert main(["check", "grid.m", "--outage", "branch:1", *stages, *more, *outputs]) == 1
    text, page = " ".join(capsys.readouterr().out.split()), (tmp_path / "r.html").read_text("utf-8")
    assert "fails 2 of 4 states after an outage" in text
    for shown in (text, page, (tmp_path / "t/stages.csv").read_text(), (tmp_path / "t/second_outages.csv").read_text()):
        assert "lower generator 1 (at bus 1) by 10 MW to 70 MW" in shown
    assert "Loading after branch:1" in page and "<blink>" not in page and "&lt;blink&gt;" in page
    result = Result.load("r.json")
    row = result.second_outage_table().loc["branch:1"]
    assert (row.failing, row.second_outages, row.worst_loading) == (2, 2, approx(70 / 65 * 100, abs=0.05))
    assert list(result.stage_table().worst_loading) == approx([40 / 65 * 100, 70], abs=0.05)
    lines = plots.timeline(result, "branch:1@<blink>/branch:2").axes[0].lines
    assert list(lines[0].get_ydata()) == approx([160 / 3, 80, 70, 140], abs=0.05)
    data = json.loads((tmp_path / "r.json").read_text())
    data["states"][2]["actions"][0]["id"] = 9
    with pytest.raises(InputError, match="damaged"):
        Result.from_json(json.dumps(data))
