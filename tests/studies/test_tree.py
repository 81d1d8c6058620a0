"""States below states, against an extensive form that is written here by hand."""

from functools import cache

import casadi
import numpy as np
import pytest
from ccopf_backends.gurobi import Gurobi
from pytest import approx
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import Branch, Bus, Generator, Network, Outage, Redispatch, Result, SameDispatch, Study, Thermal
from ccopf_dsl.describe.nodes import Emergency, Node

# Three lines and a way round through bus 2 lead from the cheap unit to the load, beside which stands a costly unit.
LINES = [(0, 2, 0.20, 50), (0, 2, 0.20, 50), (0, 2, 0.25, 50), (0, 1, 0.10, 90), (1, 2, 0.15, 90)]
LOAD, PRICES, MW = np.array([0, 0.1, 1.8 + 0.3j]), np.array([10, 40]), 12
GRID = Network(
    buses=[
        Bus(k + 1, p_load=100 * load.real, q_load=100 * load.imag, vm_min=0.95, vm_max=1.05, reference=k == 0)
        for k, load in enumerate(LOAD)
    ],
    branches=[Branch(k + 1, f + 1, t + 1, r=x / 10, x=x, rating=mva) for k, (f, t, x, mva) in enumerate(LINES)],
    generators=[Generator(k, bus, p_max=300, cost=Thermal(beta=PRICES[k - 1])) for k, bus in ((1, 1), (2, 3))],
)


def study(first=1.3, then=1.0, second=1.25):
    """A line trips, the units are redispatched, and a second line trips. The figures scale each state's ratings."""
    trip = Node(branch=1, emergency=Emergency(first, 0.0))
    later = Node.below(trip, name="branch:1@later", coupling=Redispatch(mw=MW), emergency=Emergency(then, 0.0))
    return Study(
        GRID, [trip, later, Node.below(later, Outage(branch=3), emergency=Emergency(second, 0.0))], SameDispatch()
    )


@cache
def by_hand(first, then, second):
    """The cost, and the costly unit's MW in each state."""
    model, states = casadi.Opti(), []
    for out, factor in [((), 1.0), ((0,), first), ((0,), then), ((0, 2), second)]:
        vm, va, p, q = model.variable(3), model.variable(3), model.variable(2), model.variable(2)
        model.set_initial(vm, 1)
        model.subject_to([model.bounded(0.95, vm, 1.05), va[0] == 0, model.bounded(0, p, 3)])
        p_left, q_left = casadi.vertcat(p[0], 0, p[1]) - LOAD.real, casadi.vertcat(q[0], 0, q[1]) - LOAD.imag
        for f, t, x, mva in (line for k, line in enumerate(LINES) if k not in out):
            y = 1 / complex(x / 10, x)
            for a, b in ((f, t), (t, f)):
                along = vm[a] ** 2 - vm[a] * vm[b] * casadi.cos(va[a] - va[b])
                across = vm[a] * vm[b] * casadi.sin(va[a] - va[b])
                active, reactive = y.real * along - y.imag * across, -y.imag * along - y.real * across
                p_left[a] -= active
                q_left[a] -= reactive
                model.subject_to(active**2 + reactive**2 <= (factor * mva / 100) ** 2)
        model.subject_to([p_left == 0, q_left == 0])
        states.append((vm, p))
    for (vm, p), (vm_before, p_before) in ((states[1], states[0]), (states[3], states[2])):
        model.subject_to([vm[0] == vm_before[0], vm[2] == vm_before[2], p[1] == p_before[1]])
    model.subject_to(model.bounded(-MW / 100, states[2][1] - states[1][1], MW / 100))
    model.minimize(cost := 100 * casadi.dot(states[0][1], PRICES * 1.0))
    model.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    found = model.solve()
    return found.value(cost), [100 * found.value(p[1]) for _, p in states]


# In each of these, another level of the tree sets the cost.
RATINGS = [(0.9, 1.0, 1.5), (1.3, 0.8, 1.5), (1.3, 1.0, 1.1)]
ROUTES = [("extended", EXTENSIVE), ("extended", BY_CUTS), ("ipopt", BY_CUTS), (Gurobi(time_limit=0), EXTENSIVE)]


@pytest.mark.parametrize(("backend", "options"), ROUTES, ids=["extensive form", "cuts", "ipopt", "gurobi"])
@pytest.mark.parametrize("ratings", RATINGS)
def test_three_levels_below_the_base_state(ratings, backend, options):
    result = study(*ratings).solve(backend, _options=options)
    cost, outputs = by_hand(*ratings)
    assert result.status == "secure"
    assert result.cost == approx(cost, rel=2e-5)
    assert result.base.generators.p[2] == approx(outputs[0], abs=0.01)
    names = ["base", "branch:1", "branch:1@later", "branch:1@later/branch:3"]
    assert [(state.name, state.parent) for state in result.states] == list(zip(names, [None, *names], strict=False))
    binding = RATINGS.index(ratings) + 1
    assert result.states[binding].worst_loading == approx(100, abs=0.01)
    assert result.states[3].branches_out == (1, 3)


def test_a_middle_state_prepares_for_the_outage_below_it():
    result = study(*RATINGS[2]).solve()
    outputs = [state.generators.p[2] for state in result.states]
    assert outputs == approx(by_hand(*RATINGS[2])[1], abs=0.01)
    assert outputs[2] - outputs[1] > MW - 1
    assert Result.from_json(result.to_json()).states == result.states


def test_the_check_holds_each_state_to_its_own_parent_and_limits():
    dispatched = study(1.3, 1.0, 1.5).solve().dispatched_network()
    assert study(1.3, 1.0, 1.5).replace(network=dispatched).check().status == "secure"
    verdicts = [state.verdict for state in study(1.3, 1.0, 1.1).replace(network=dispatched).check().states]
    assert verdicts == ["secure", "secure", "secure", "violated"]


@pytest.mark.parametrize("options", [EXTENSIVE, BY_CUTS])
def test_a_deep_state_that_nothing_secures_is_named(options):
    hopeless = study(second=0.3).replace(network=GRID.with_generators(2, p_max=100))
    result = hopeless.solve(_options=options)
    assert [(state.verdict, state.alone) for state in result.states[1:]] == [
        ("secure", None),
        ("secure", None),
        ("violated", "not securable"),
    ]
