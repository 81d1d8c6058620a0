"""Studies whose answers are known without a solver.

Two buses are joined by two lossless lines. The cheap generator is at the first, and the expensive one with
the load at the second. At 1 p.u. and an angle δ, a line carries P = sin δ / x and |S| = |I| = 2 sin(δ/2) / x.
"""

from collections.abc import Iterator
from math import asin, cos, radians, sin, sqrt
from typing import NamedTuple

from ccopf_dsl.describe import cases
from ccopf_dsl.describe.changes import LoadChange
from ccopf_dsl.describe.costs import PiecewiseLinear, Polynomial, PVBattery, Thermal
from ccopf_dsl.describe.coupling import Redispatch, SameDispatch, SamePhasors, SameVoltages
from ccopf_dsl.describe.devices import Curve
from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.limits import flow, output
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import Penalty, Shedding, maximize
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.results.stored_study import OwnDevice
from ccopf_dsl.study import Study

_X, _RATING, _LOAD = 0.1, 60.0, 100.0
_CHEAP, _DEAR = Thermal(0.1, 10), Thermal(0.1, 20)
_FULL_LINE = _RATING * sqrt(1 - (_RATING / 100 * _X / 2) ** 2)
"""The MW on a line at its rating."""


class Worked(NamedTuple):
    name: str
    study: Study
    cost: float | None
    status: str = "secure"
    total_violation: float = 0.0
    price: float | None = None
    """Of load at the last bus."""
    objective: float | None = None


def _cost(sent: float) -> float:
    return _CHEAP(sent) + _DEAR(_LOAD - sent)


def worked_studies() -> Iterator[Worked]:
    """The first is the simplest, which no backend may refuse."""
    grid = Network(
        buses=[Bus(1, vm_min=0.95, vm_max=1, reference=True), Bus(2, p_load=_LOAD, vm_min=0.95, vm_max=1)],
        branches=[Branch(id, 1, 2, x=_X, rating=_RATING) for id in (1, 2)],
        generators=[
            Generator(id, id, p_max=200, q_min=-50, q_max=50, cost=cost) for id, cost in ((1, _CHEAP), (2, _DEAR))
        ],
    )
    line, unit = Outage(branch=1), Outage(generator=2)
    # Marginal costs meet at 75 MW and 25 $/MWh.
    yield Worked("plain OPF", Study(grid), _cost(75), price=25)
    yield Worked("IEEE 14, as MATPOWER solves it", Study(cases.ieee14()), 8081.53)

    yield Worked("PV cost", Study(grid.with_generators(2, cost=PVBattery(0.1, 2, 50))), 240 + 530)
    kinked = PiecewiseLinear([(0, 0), (40, 400), (200, 8400)])
    yield Worked("piecewise cost", Study(grid.with_generators(1, cost=kinked)), 400 + _DEAR(60))
    quartic = Polynomial([6e-5, 0, 0, 0, 0])
    yield Worked("quartic cost", Study(grid.with_generators(1, cost=quartic)), quartic(50) + _DEAR(50))

    yield Worked("user's limit", Study(grid, limits=[flow(1, 2) <= 50]), _cost(50), price=30)
    yield Worked("angle limit", Study(grid.with_branches(1, angle_max=1.5)), _cost(200 * sin(radians(1.5)) / _X))
    link = DCLine(1, 1, 2, p_min=0, p_max=30, loss1=0.1)
    islands = grid.replace(branches=[], dc_lines=[link])
    yield Worked("DC line between islands", Study(islands), _CHEAP(30) + _DEAR(_LOAD - 27))

    yield Worked("SameDispatch", Study(grid, line), _cost(_FULL_LINE))
    yield Worked("current limits", Study(grid, line, flow_limit="current"), _cost(_FULL_LINE))
    scaled = grid.with_branches(2, rating=2 * _RATING, current_scale=(0, 2))
    yield Worked("scaled current", Study(scaled, line, flow_limit="current"), _cost(_FULL_LINE))
    yield Worked("switching voltages", Study(grid, line, SameDispatch("capacity", "switch")), _cost(_FULL_LINE))
    yield Worked("SameVoltages", Study(grid, line, SameVoltages()), _cost(75))
    yield Worked("SamePhasors", Study(grid, line, SamePhasors()), _cost(75))
    yield Worked("Redispatch", Study(grid, line, Redispatch(mw=10)), _cost(_FULL_LINE + 10))
    yield Worked("generator outage", Study(grid, unit, Redispatch(mw=10)), _cost(_LOAD - 10))

    overload = 2 * sin(asin(0.8 * _X) / 2) / _X - _RATING / 100
    yield Worked("insecure study", Study(grid.with_generators(2, p_max=20), line), _cost(80), "insecure", overload)
    yield Worked("infeasible study", Study(grid.with_load_scaled(5)), None, "infeasible")
    yield from _with_events(grid)
    yield from _with_voltage_dependence(grid)
    yield from _with_controls(grid)
    yield from _with_prices(grid, line)


def _with_events(grid: Network) -> Iterator[Worked]:
    spare = grid.with_branches(1, rating=200).with_branches(2, in_service=False)
    yield Worked("closing", Study(spare, Outage(branch=1, close=2)), _cost(_FULL_LINE))
    double = grid.replace(branches=[Branch(1, 1, 2, x=_X / 2, rating=2 * _RATING, parallel=2)])
    yield Worked("loss of a circuit", Study(double, Outage(circuit=1)), _cost(_FULL_LINE))
    # The reference sends the 10 MW more, over the one line that is left.
    more = Outage(branch=1, change=LoadChange(2, 1.1))
    yield Worked("change of load", Study(grid, more), _cost(_FULL_LINE - 10))


def _with_voltage_dependence(grid: Network) -> Iterator[Worked]:
    """The load's bus is held at 0.96 p.u. Marginal costs meet where the cheap unit gives 50 MW more than the other."""

    def least(load: float) -> float:
        return _CHEAP((load + 50) / 2) + _DEAR((load - 50) / 2)

    held = grid.with_buses(2, vm_min=0.96, vm_max=0.96)
    mixed = held.with_buses(2, loads=[Load(p=20, p_current=30, p_impedance=50)])
    yield Worked("voltage-dependent load", Study(mixed), least(20 + 30 * 0.96 + 50 * 0.96**2))
    support = OwnDevice("support", "support", 2, None, Curve.through([0.95, 1.0], p=[10, 0]))
    yield Worked("device", Study(held, devices=[support]), least(_LOAD - 8))
    # At 0.96 p.u. the curve asks for 0.6 of the inverter's MVA, which leaves 0.8 of them for its free MW.
    sun = Generator("sun", 2, cost=Thermal(), s_max=10, volt_var=[(0.94, 0.9), (1.0, 0)])
    yield Worked("inverter", Study(held.with_added(sun)), least(_LOAD - 8))


def _with_controls(grid: Network) -> Iterator[Worked]:
    # Behind a tap t, a line carries P = sin δ / (t·x), so at its angle limit the lowest tap sends the most.
    stiff = grid.with_branches(1, angle_max=1.5).with_generators([1, 2], q_min=-200, q_max=200)
    tapped, reach = stiff.with_branches(1, tap_range=(0.97, 1.1)), 100 * sin(radians(1.5)) / _X
    yield Worked("tap", Study(tapped, controls="taps"), _cost(reach / 0.97 + reach))

    shifter, ahead = stiff.with_branches(2, shift_range=(-0.5, 5)), 100 * sin(radians(2)) / _X
    yield Worked("phase shifter", Study(shifter, controls="shifts"), _cost(reach + ahead))

    # With no other source at its far end, each line draws (1 − cos δ) / x there, which the shunt must give.
    level = grid.with_buses([1, 2], vm_min=1).with_generators(2, q_min=0, q_max=0)
    given, carried = (200 * part / _X for part in (1 - cos(radians(1.5)), sin(radians(1.5))))
    yield Worked("shunt", Study(level.with_buses(2, shunt_range=(0, given)), controls="shunts"), _cost(carried))


def _with_prices(grid: Network, line: Outage) -> Iterator[Worked]:
    yield Worked("greatest output", Study(grid, line, objective=maximize(output(1))), None, objective=_FULL_LINE)
    moved = Study(grid.with_generators(1, p=_LOAD), line, objective="change")
    yield Worked("least change", moved, _cost(_FULL_LINE), objective=2 * (_LOAD - _FULL_LINE))

    # Each unit runs up to a marginal cost of 22 $/MWh, at 60 and 10 MW, and the rest is shed.
    cost = _CHEAP(60) + _DEAR(10)
    yield Worked("shedding", Study(grid, shedding=Shedding(22)), cost, objective=cost + 22 * 30)

    # At 70 MW the marginal costs differ by 2 $/MWh, and each further MW adds cos(δ/2) / cos δ MVA.
    angle = asin(0.7 * _X)
    price, excess = 2 * cos(angle) / cos(angle / 2), 200 * sin(angle / 2) / _X - _RATING
    priced = Study(grid, line, penalty=Penalty(flow=price))
    yield Worked("penalty", priced, _cost(70), "insecure", excess / 100, objective=_cost(70) + price * excess)
