"""Only a whole number or text is taken as an id, so that no value beside it is dropped in silence."""

import numpy as np
import pytest

from ccopf_dsl import (
    InputError,
    LoadChange,
    Outage,
    Polynomial,
    Redispatch,
    SameDispatch,
    SameVoltages,
    ShuntChange,
    Storage,
    Study,
    cases,
    flow,
    output,
    reactive_output,
    voltage,
)

GRID = cases.ieee14()
OF_SEVERAL = {
    **{name: lambda id, name=name: Outage(**{name: id}) for name in ("generator", "branch", "bus", "dc_line", "close")},
    **{quantity.__name__: quantity for quantity in (output, reactive_output, flow)},
    "same voltages": lambda id: SameVoltages(buses=id),
    "with_buses": lambda id: GRID.with_buses(id, vm=1),
    "with_branches": lambda id: GRID.with_branches(id, rating=50),
    "with_generators": lambda id: GRID.with_generators(id, p=5),
}
OF_ONE = {
    **{f"network.{name}": getattr(GRID, name) for name in ("bus", "branch", "generator")},
    "voltage": voltage,
    "with_load_added": lambda id: GRID.with_load_added(id, 5),
    "load change": lambda id: LoadChange(id, 0),
    "shunt change": lambda id: ShuntChange(id, 0),
    "store": lambda id: Storage("b", id, 10, 5),
    "balance": lambda id: SameDispatch([(id, 1)]),
    "redispatch": lambda id: Redispatch(mw=[(id, 10)]),
}


@pytest.mark.parametrize("given", [{4: 0.5}, {4: 0}, 4.0, True, np.True_, b"\x04", [4, 2.5], [True, False], [{4: 0.5}]])
@pytest.mark.parametrize("place", OF_SEVERAL | OF_ONE)
def test_what_is_no_id_is_refused(place, given):
    with pytest.raises(InputError):
        (OF_SEVERAL | OF_ONE)[place](given)


@pytest.mark.parametrize("place", OF_ONE)
def test_several_ids_are_refused_where_one_is_meant(place):
    assert OF_ONE[place](np.int64(4)) == OF_ONE[place](4)
    with pytest.raises(InputError):
        OF_ONE[place]([4, 5])


@pytest.mark.parametrize("place", OF_SEVERAL)
def test_any_collection_of_ids_will_do(place):
    make = OF_SEVERAL[place]
    assert all(make(ids) == make([4, 5]) for ids in (range(4, 6), np.array([4, 5]), {4: 0, 5: 0}.keys()))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Outage(generator={4: 0.5}), r"generator is \{4: 0.5\}; give its id"),
        (lambda: Study(GRID, {Outage(branch=5): 0.1}), r"contingencies holds \{Outage\(branch=5\): 0.1\}"),
        (lambda: Study(GRID, controls={"taps": [8]}), "a control is"),
        (lambda: Polynomial({2: 0.1, 1: 20}), "term 1 is"),
        (lambda: Redispatch(mw=[(2, 10), (2, 30)]), "lists generator 2 more than once"),
    ],
)
def test_no_value_is_dropped(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_what_goes_into_an_outage_reads_back():
    outage = Outage(branch=5, generator=[2, "b"])
    assert (outage.branch, outage.generator, outage.bus, outage.change) == (5, (2, "b"), None, None)
    assert Outage(branch=outage.branch, generator=outage.generator, close=outage.close) == outage
