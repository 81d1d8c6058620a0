"""Counterexamples that the properties once found, in their smallest form."""

import numpy as np
import pytest
from properties.outside import judge
from searches import BY_CUTS, EXTENSIVE, ONLY_CUTS

from ccopf_dsl import (
    Branch,
    Bus,
    DCLine,
    Generator,
    Network,
    Outage,
    PiecewiseLinear,
    Redispatch,
    SameDispatch,
    Shedding,
    Study,
    Thermal,
    cases,
    output,
    reactive_output,
)
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.solve import active_set

PAIR = Network(
    buses=[Bus(1, reference=True), Bus(2, p_load=100)],
    branches=[Branch(id, 1, 2, x=0.1) for id in (1, 2)],
    generators=[
        Generator(1, 1, p_max=200, cost=Thermal(beta=30)),
        Generator(2, 2, p_max=200, cost=Thermal(beta=10)),
        Generator(3, 2, p_max=200, cost=Thermal(beta=20)),
    ],
)


def test_the_reference_balances_when_the_only_unit_with_a_share_is_lost():
    result = Study(PAIR.with_generators(1, p_max=40), Outage(generator=2), SameDispatch(balance={2: 1})).solve()
    judge(result)
    assert result.cost == pytest.approx(40 * 10 + 60 * 20)


def test_check_keeps_a_generators_reactive_set_point_beside_a_dc_terminal():
    link = DCLine(1, 1, 2, p_min=0, p_max=10, q_to_min=-50, q_to_max=50)
    network = PAIR.with_buses(2, q_load=30).replace(dc_lines=[link])
    study = Study(network, limits=[reactive_output(1) <= 0, reactive_output(2) <= 0, reactive_output(3) <= 0])
    judge(study.replace(network=study.solve().dispatched_network()).check())


def test_a_dc_terminal_of_fixed_reactive_power_does_not_prop_up_a_voltage():
    network = Network(
        buses=[Bus(1, reference=True, vm_max=1), Bus(2, p_load=20, q_load=4, vm_min=0.95), Bus(3, vm_min=0.95)],
        branches=[Branch(1, 1, 2, x=0.1), Branch(2, 1, 2, x=1.2), Branch(3, 2, 3, x=0.1)],
        generators=[Generator(1, 1, cost=Thermal(beta=30))],
        dc_lines=[DCLine(1, 1, 2, p_min=0, p_max=0)],
    )
    after = Study(network, Outage(branch=1)).solve().states[1]
    assert {(violation.kind, violation.id) for violation in after.violations} == {("vm_min", 2), ("vm_min", 3)}


@pytest.mark.parametrize("options", [EXTENSIVE, BY_CUTS], ids=["stacked", "screened"])
def test_room_at_a_dc_terminal_does_not_hide_that_the_reference_generator_is_overloaded(options):
    link = DCLine(1, 2, 1, p_min=0, p_max=10)
    result = Study(PAIR.with_generators(1, p_max=40).replace(dc_lines=[link]), Outage(generator=2)).solve(
        _options=options
    )
    judge(result)
    assert result.cost == pytest.approx(40 * 10 + 60 * 20, rel=1e-4)


def test_a_dc_line_that_takes_over_an_island_conserves_power_even_past_its_limits():
    network = PAIR.replace(branches=[], generators=PAIR.generators[:2], dc_lines=[DCLine(1, 1, 2, p_min=0, p_max=10)])
    study = Study(network, Outage(generator=2), Redispatch(mw=1))
    line = study.solve().states[1].dc_lines.loc[1]
    assert (line.p_from, line.p_to) == pytest.approx((100, 100))


def test_the_reference_covers_only_in_the_direction_in_which_every_share_has_run_out():
    grid = Grid.of(Study(PAIR, Outage(branch=1), SameDispatch(balance={2: 1})))
    (state,) = outage_states(grid, base_state(grid))
    still = Point(np.ones(2), np.zeros(2), np.array([1.0, 0, 0]), np.zeros(3))
    # Generator 2 is at its minimum, so the reference may go down for it, but never up.
    assert active_set._turned_outputs(grid, state, still, still, np.zeros(3, int)).tolist() == [-2, -1, 0]


def test_fifty_times_too_much_load_is_infeasible_and_not_a_failure():
    network = Network(
        buses=[Bus(1, vm_max=1.03, reference=True), Bus(2, p_load=5001)],
        branches=[Branch(id, 1, 2, x=0.02, rating=100 if id == 4 else None) for id in (1, 2, 3, 4)],
        generators=[Generator(1, 1, p_max=100, cost=Thermal(beta=1))],
    )
    assert Study(network).solve().status == "infeasible"


def test_a_dispatch_that_sheds_every_load_passes_its_own_check():
    study = Study(cases.ieee14(), shedding=Shedding(1))
    network = study.solve().dispatched_network()
    assert {(bus.p_load, bus.q_load) for bus in network.buses} == {(0, 0)}
    assert study.replace(network=network).check().status == "secure"


FEEDER = Network(
    buses=[Bus(1, reference=True, vm_min=1, vm_max=1), Bus(2, p_load=50, vm_min=0.99, vm_max=1.005)],
    branches=[Branch(1, 1, 2, r=0.01, x=0.1)],
    generators=[Generator(1, 1, p_max=200, cost=Thermal(beta=10))],
)


def test_a_tap_takes_the_far_step_when_the_near_one_breaks_a_limit():
    # Losses fall as the voltage rises to its limit, at a tap of 0.989. A tap of 0.985 would pass that limit.
    result = Study(FEEDER.with_branches(1, tap_range=(0.97, 1.03), tap_step=0.015), controls="taps").solve()
    assert result.status == "secure"
    assert result.base.operating.controls["tap"] == pytest.approx([1.0])


def test_a_tap_that_starts_between_its_steps_ends_on_one():
    result = Study(FEEDER.with_branches(1, tap_range=(0.971, 1.031), tap_step=0.01), controls="taps").solve()
    assert result.status == "secure"
    assert round(float(result.base.operating.controls["tap"][0]), 9) in (0.991, 1.001, 1.011)


def test_reference_units_may_move_apart_in_an_island_where_no_unit_has_a_share():
    network = PAIR.replace(generators=[*PAIR.generators, Generator(4, 1, p_max=200, cost=Thermal(beta=5))])
    study = Study(network, Outage(generator=2), SameDispatch(balance={2: 1}), limits=[output(4) - output(2) <= 10])
    result = study.solve()
    assert result.status == "secure"
    judge(result)
    assert result.cost == pytest.approx(55 * 5 + 45 * 10)


def test_the_cases_own_settings_stand_when_no_step_near_the_optimum_will_do():
    # The rating keeps the two taps in step with each other, and of their steps only the case's own are.
    network = FEEDER.replace(branches=[Branch(id, 1, 2, r=0.02, x=0.2, rating=25.5) for id in (1, 2)])
    network = network.with_buses(2, vm_max=1.1).with_branches(1, tap_range=(0.91, 1), tap_step=0.045)
    result = Study(network.with_branches(2, tap_range=(0.865, 1), tap_step=0.065), controls="taps").solve()
    assert result.status == "secure"
    assert result.base.operating.controls["tap"][0] == pytest.approx(1)


def test_switching_that_comes_full_circle_finds_the_state_that_solve_secured():
    # One terminal flips between holding and its limit for ever, unless the other bus is let go of its own.
    network = Network(
        buses=[
            Bus(0, p_load=4.0, vm_min=1.008, vm_max=1.04),
            Bus(37, p_load=2.1, q_load=-0.8, vm_min=1.021, vm_max=1.026),
            Bus(74, p_load=3.9, q_load=2.1, b_shunt=-0.5, vm_min=0.975, vm_max=1.005, reference=True),
            Bus(10, p_load=1.3, q_load=-0.7, vm_min=0.996, vm_max=1.037),
        ],
        branches=[
            Branch(0, 37, 0, r=0.1, x=2.0, b=0.01, tap=1.03, rating=13.559),
            Branch(37, 74, 37, r=0.1, x=1.0, shift=3.0, rating=5.179),
            Branch(74, 10, 74, x=1.5, b=0.006),
            Branch(10, 37, 0, r=0.4, x=1.9, b=0.002, shift=-4.0, rating=1.423),
            Branch(47, 0, 74, r=0.3, x=1.2, b=0.009, tap=1.03, rating=7.598, angle_min=-3.2, angle_max=8.9),
            Branch(
                84,
                10,
                37,
                r=0.1,
                x=1.0,
                b=0.01,
                rating=4.16,
                angle_min=0.19,
                angle_max=0.43,
                g_from=0.002,
                b_from=-0.003,
                b_to=0.002,
            ),
            Branch(20, 10, 74, x=1.4, b=0.007, tap=1.05, rating=4.742, b_from=-0.003, b_to=0.002),
            Branch(57, 37, 10, x=1.8, b=0.003),
        ],
        generators=[
            Generator(
                0,
                0,
                p_min=9.122,
                p_max=9.523,
                q_min=-2.938,
                q_max=-1.079,
                cost=Thermal(alpha=0.057, beta=13.0, gamma=66.0),
                p=9.342321,
                q=-1.733592,
                vm=1.031794,
            ),
            Generator(
                37,
                0,
                p_max=5.26,
                q_min=0.0,
                q_max=0.0,
                cost=PiecewiseLinear(((0.0, 0.0), (22.0, 352.0))),
                p=2.233492,
                vm=1.031794,
            ),
        ],
        dc_lines=[
            DCLine(
                0,
                0,
                37,
                p_min=1.1,
                p_max=1.5,
                q_from_min=-3.0,
                q_from_max=3.0,
                q_to_min=-3.0,
                q_to_max=3.0,
                p=1.1,
                vm_from=1.031794,
                vm_to=1.025999,
            ),
        ],
    )
    study = Study(
        network,
        contingencies=[
            Outage(branch=(84, 37, 74)),
        ],
        coupling=SameDispatch(balance=((0, 1.0), (37, 3.0)), voltage="switch"),
        emergency_voltage=0.02,
        islands="skip",
    )
    result = study.check()
    assert result.states[1].solved
    judge(result)


def test_which_steady_state_switching_reaches_does_not_depend_on_the_base_mva():
    """At its least reactive output, the one unit that is left has a second steady state at 1.25 p.u."""
    network = Network(
        buses=[
            Bus(1, p_load=56.0, q_load=22.0, reference=True, vm=1.03),
            Bus(2, p_load=34.0, q_load=21.0),
            Bus(3, p_load=24.0, q_load=6.0, b_shunt=12.0),
            Bus(4, p_load=43.0, q_load=4.0),
            Bus(5, p_load=46.0, q_load=10.0),
            Bus(6, q_load=10.0),
            Bus(7, p_load=16.0, q_load=7.0),
            Bus(8, p_load=7.0, q_load=3.0, g_shunt=1.0, b_shunt=-2.0),
            Bus(9, p_load=50.0, q_load=16.0, g_shunt=2.0, b_shunt=-14.0),
        ],
        branches=[
            Branch(1, 2, 1, x=0.14),
            Branch(2, 1, 3, x=0.19, b=0.08),
            Branch(3, 2, 4, x=0.04),
            Branch(4, 2, 5, x=0.24),
            Branch(5, 6, 3, r=0.01, x=0.18, b=0.02, tap=0.99),
            Branch(6, 7, 4, r=0.08, x=0.05, b=0.06, shift=-5.0),
            Branch(7, 8, 3, x=0.23, b=0.06),
            Branch(8, 3, 9, r=0.02, x=0.16, b=0.06),
            Branch(9, 7, 6, r=0.03, x=0.17, b=0.06),
            Branch(10, 7, 2, r=0.07, x=0.02, b=0.04, g_from=0.01, b_from=0.01, g_to=0.02, b_to=0.02),
        ],
        generators=[
            Generator(1, 1, p_min=61.78, p_max=261.79, q_min=87.15, q_max=91.16, p=161.78, q=89.15, vm=1.03),
            Generator(
                2, 4, p_min=120.7, p_max=124.7, q_min=3.0, q_max=7.0, p=122.7, q=5.0, vm=0.97, holds_voltage=False
            ),
        ],
    )
    study = Study(network, Outage(generator=2), SameDispatch(voltage="switch"))
    twins = [
        study.replace(
            network=network.replace(
                base_mva=network.base_mva * k,
                branches=[b.replace(r=b.r * k, x=b.x * k, b=b.b / k) for b in network.branches],
            )
        )
        for k in (0.3, 1, 2, 7)
    ]
    assert len({twin.check().states[1].verdict for twin in twins}) == 1


def test_a_second_references_angle_follows_the_base_state_under_recourse():
    network = Network(
        buses=[Bus(1, p_load=3, reference=True), Bus(2, p_load=16), Bus(3, p_load=12, q_load=4, reference=True)],
        branches=[Branch(1, 1, 2, r=0.01, x=0.01), Branch(2, 2, 3, r=0.02, x=0.008, rating=9)],
        generators=[
            Generator(id, bus, p_max=100, cost=Thermal(beta=price), ramp=ramp)
            for id, bus, price, ramp in [(1, 1, 29, 0.4), (2, 1, 19, 0.9), (3, 3, 50, 0.4), (4, 2, 59, 0.5)]
        ],
    )
    study = Study(network, Outage(generator=2), Redispatch(minutes=10))
    by_cuts, extensive = (study.solve(_options=options) for options in (ONLY_CUTS, EXTENSIVE))
    assert by_cuts.status == extensive.status == "secure"
    assert by_cuts.cost == pytest.approx(extensive.cost, rel=1e-3)
    judge(by_cuts)
