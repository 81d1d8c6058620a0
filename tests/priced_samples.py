"""Results with other objectives, controls, shedding and penalties, most of them worked out by hand."""

from functools import cache

from attrs import frozen
from result_samples import pair

from ccopf_dsl import Outage, Penalty, Shedding, Study, cases, maximize, output
from ccopf_dsl.extend import Adjusts, Control, Settings

LINE = [Outage(branch=1, weight=0.5)]


@cache
def shed_twice():
    """Of 400 MW, the 300 that can be generated are served; one line then carries 200."""
    return Study(pair(load=400, rating=200, x=0.001), LINE, shedding=Shedding(1000)).solve()


@cache
def priced():
    """The line that is left carries 100 MW on a rating of 60: 40 MVA at 5 $/h, by a weight of 0.5."""
    return Study(pair(x=0.001), LINE, penalty=Penalty(flow=5)).solve()


@cache
def priced_in_base():
    """Each line carries 50 MW on a rating of 40."""
    return Study(pair(rating=40, x=0.001), penalty=Penalty(flow=5, base_weight=1)).solve()


@cache
def hosting():
    """Generator 1 can send what one line carries, 60 MW."""
    return Study(pair(local=100, x=0.001), LINE, objective=maximize(output(1))).solve(certify="soc")


@cache
def tapped():
    grid = cases.ieee14().with_branches([8, 9, 10], tap_range=(0.9, 1.1), tap_step=0.0125)
    grid = grid.with_buses(9, shunt_range=(0, 40))
    return Study(grid, [Outage(branch=17)], objective="losses", controls=["taps", "shunts"]).solve()


@cache
def corrected():
    """Two lines carry 100 MW within 50.5 MVA each only with no shift; beside a third of 20 MVA they need one."""
    grid = pair(rating=50.5, x=0.01).with_branches(1, shift_range=(-2, 2), shift=1, rating=70)
    grid = grid.replace(branches=[*grid.branches, grid.branch(2).replace(id=3, rating=20)])
    grid = grid.with_branches(1, rating_b=50.5)
    study = Study(grid, [Outage(branch=3)], emergency_rating="B", controls=["shifts"], corrective=["shifts"])
    return study.solve()


def compensator(label, its_unit):
    @frozen
    class Series(Control):
        name, unit = label, its_unit

        def settings(self, network):
            return Settings([1], low=0.01, high=0.03, given=0.02)

        def block(self, network):
            return Adjusts("x")

        def apply(self, circuit, rows, values):
            circuit["x"][rows] = values

    return Series()
