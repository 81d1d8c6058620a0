"""Staged studies against Ipopt on a separate polar extensive form, over every choice of units and of branches."""

import pytest
from paper_network import thermal
from public_cases import pglib
from pytest import approx
from searches import BY_CUTS

from ccopf_dsl import Outage, Redispatch, SameDispatch, Stage, Study, Switching, Thermal, cases
from ccopf_dsl.testing import assert_secure

PJM, ALL = pglib("case5_pjm"), range(1, 7)
PV = thermal().with_generators(4, cost=Thermal(beta=-40)).with_branches(range(10, 14), rating=25)
FORECAST = cases.ieee14().with_generators(4, p_max=60, cost=Thermal()).with_branches(range(10, 14), rating=35)


def study(network, branches, rating, rule, then=()):
    stages = [Stage("short", SameDispatch(), rating=rating), Stage("long", rule)]
    return Study(network, [Outage(branch=k) for k in branches], stages=stages, then=[Outage(branch=k) for k in then])


KNOWN = {
    "the short stage binds": (study(PJM, ALL, 1.2, Redispatch(mw=60)), 21122.9099),
    "the long stage binds": (study(PJM, ALL, 1.5, Redispatch(mw=60)), 20885.1551),
    "price": (study(PJM, ALL, 1.5, Redispatch(mw=200, price=30)), 22361.5635),
    "units": (study(PJM, (2, 3), 1.5, Redispatch(mw=60, units=2)), 21074.8249),
    "free voltages": (study(PV, (5, 10, 16), 1.3, Redispatch(mw=5)), 975.7991),
    "voltage": (study(PV, (5, 10, 16), 1.3, Redispatch(mw=5, voltage=0.005)), 1035.4769),
    "second outages": (study(FORECAST, (3, 5), 1.3, Redispatch(mw=10), then=(4, 7, 16)), 5879.0107),
    "switching": (
        Study(PJM, [Outage(branch=2), Outage(branch=3)], SameDispatch() & Switching([1, 4, 5, 6])),
        22392.7976,
    ),
}


@pytest.mark.parametrize(
    ("name", "backend", "options"),
    [(name, "extended", None) for name in KNOWN]
    + [(name, "ipopt", None) for name in ("voltage", "switching")]
    + [(name, "extended", BY_CUTS) for name in ("second outages",)],
)
def test_the_known_optimum(name, backend, options):
    result = KNOWN[name][0].solve(backend, workers=1, _options=options)
    assert_secure(result)
    assert result.objective == approx(KNOWN[name][1], rel=5e-5)
