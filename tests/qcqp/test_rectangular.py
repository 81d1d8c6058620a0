"""The rectangular QCQP states the same problem as the polar program."""

import re

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from odd_studies import SameAngles, odd_study, random_columns, with_every_setting
from paper_network import thermal

from ccopf_dsl import BackendError, Outage, Polynomial, Redispatch, SameDispatch, SamePhasors, SameVoltages, Study
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.formulate.blocks.network import AcPoint
from ccopf_dsl.formulate.blocks.ratings import Ratings
from ccopf_dsl.formulate.options import ActiveSet, Softness, StateOptions
from ccopf_dsl.formulate.polar import Polar
from ccopf_dsl.formulate.problem import extensive_form, response_form, whole_study
from ccopf_dsl.formulate.quadratic.naming import Naming
from ccopf_dsl.formulate.quadratic.rectangular import Rectangular

RULES = [
    SameDispatch(),
    SameDispatch(voltage="switch", balance="capacity"),
    SameVoltages(0.05),
    SameVoltages(0),
    SameVoltages(5.0),
    SamePhasors(),
    Redispatch(share=0.1),
    SameAngles(0.0),
    SameAngles(8.0),
]
# The bounds of these follow from those of the columns.
DERIVED = {
    "allowance",
    "vm_squared",
    *(f"{kind}_{part}" for kind in ("v", "v_inner", "ratio") for part in ("re", "im")),
}
PENALTIES = [Softness(), Softness(limits=100.0), Softness(100.0, 200.0, 300.0)]


@st.composite
def stacks(draw, additions=False):
    seed = draw(st.integers(0, 10**6))
    study = odd_study(seed, draw(st.sampled_from(RULES)), draw(st.sampled_from(["mva", "current"])))
    grid = Grid.of(with_every_setting(study, seed) if additions else study)
    base, penalties, random = base_state(grid), draw(st.sampled_from(PENALTIES)), np.random.default_rng(seed)
    members = []
    for state in outage_states(grid, base):
        modes = ActiveSet(random.integers(-1, 2, grid.size), random.integers(-1, 2, len(grid.unit_bus)))
        members.append(StateOptions(state, None, penalties, modes))
    whole = extensive_form(grid, [StateOptions(base), *members])
    if seed % 5:
        return whole
    return response_form(grid, StateOptions(base, whole.states[0].point(random_columns(whole, seed))), members[0], 1.0)


def family(name):
    kind = re.sub(r"_(min|max|range|direction|soft|from|to)$", "", name.kind)
    return {"vm": "vm_band", "shift_re": "shift", "shift_im": "shift"}.get(kind, kind), name.state, name.element


def broken(names, values, lower, upper):
    return {
        family(name) for name, off in zip(names, (values < lower - 1e-9) | (values > upper + 1e-9), strict=True) if off
    }


@pytest.mark.parametrize("additions", [False, True], ids=["plain", "with additions"])
@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(data=st.data(), seed=st.integers(0, 10**6), frugal=st.booleans())
def test_the_two_formulations_agree_at_any_point(additions, data, seed, frugal):
    stack = data.draw(stacks(additions))
    columns, polar, program = random_columns(stack, seed), Polar(stack), Rectangular(stack, frugal=frugal)
    x, naming = program.variables(columns), Naming(stack)
    assert program.columns(x) == pytest.approx(columns, abs=1e-9)
    assert program.objective(x) == pytest.approx(polar.objective(columns))

    equations = 2 * stack.buses.balanced.sum() + len(stack.meters.end)
    expected, values = polar.constraints(columns), program.rows(x)
    physical = np.array(
        [name.kind.endswith("_balance") or name.kind.startswith("meter_") for name in program.row_names]
    )
    assert (values - program.row_lower)[physical] == pytest.approx((expected - polar.row_lower)[:equations], abs=1e-9)

    names = [*naming.ratings, *naming.ratings, *naming.rows]
    limits = np.r_[equations + np.arange(2 * len(naming.ratings)), np.arange(-len(naming.rows), 0)]
    in_polar = broken(names, expected[limits], polar.row_lower[limits], polar.row_upper[limits])
    angles, excess = stack.angles, np.append(columns, 0.0)[stack.angles.excess]
    in_polar |= broken(
        naming.angles, columns[angles.first] - columns[angles.second], angles.least - excess, angles.most + excess
    )
    in_polar |= broken(naming.columns, columns, stack.lower, stack.upper)
    kept = np.array([name.kind not in DERIVED for name in program.names])
    in_qcqp = broken(program.names, np.where(kept, x, np.nan), program.lower, program.upper)
    in_qcqp |= broken(program.row_names, np.where(physical, np.nan, values), program.row_lower, program.row_upper)
    assert in_qcqp == in_polar


@pytest.mark.parametrize("additions", [False, True], ids=["plain", "with additions"])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(data=st.data(), seed=st.integers(0, 10**6))
def test_bounds_and_implied_cuts_exclude_no_point(additions, data, seed):
    stack = data.draw(stacks(additions))
    program = Rectangular(stack)
    x, other = (program.variables(random_columns(stack, s).clip(stack.lower, stack.upper)) for s in (seed, seed + 1))
    assert (program.lower - 1e-12 <= x).all() and (x <= program.upper + 1e-12).all()
    # Ratings raised to just what this point needs leave the cuts no room to be wrong.
    columns, ratings = program.columns(x), stack.ratings
    flows = AcPoint(stack.network, columns).flows
    needed = (abs(flows.power()) / np.where(stack.network.limits_current, flows.a, 1)).reshape(2, -1).max(axis=0)
    raised = Ratings(stack.network, branch=ratings.branch, rating=needed[ratings.branch], excess=ratings.excess)
    tight = Rectangular(evolve(stack, blocks=stack.blocks | {raised.name: raised}))
    assert min(tight.implied(near)(tight.variables(columns)).min() for near in (x, other)) >= -1e-9
    assert len(set(program.names)) == len(x) and len(set(program.row_names)) == len(program.rows)
    step = np.random.default_rng(seed).normal(size=len(x))
    assert program.rows.jacobian(x) @ step == pytest.approx((program.rows(x + step) - program.rows(x - step)) / 2)


@pytest.mark.parametrize(
    "rule", [SameDispatch(), SameVoltages(), SameVoltages(0), SamePhasors(), Redispatch(share=0.1)]
)
def test_three_outages_of_the_rated_network_fit_200_variables(rule):
    study = Study(thermal().with_branches(range(10, 14), rating=25), [Outage(branch=b) for b in (5, 10, 16)], rule)
    assert len(Rectangular(whole_study(Grid.of(study))).lower) <= 200


def test_names_are_the_users_own():
    program = Rectangular(whole_study(Grid.of(odd_study(1, SameDispatch()))))
    assert "p[base,G1]" in map(str, program.names)
    assert "q_balance[branch:6,north yard]" in map(str, program.row_names)


def test_a_cubic_cost_is_refused_with_a_way_out():
    study = Study(thermal().with_generators(2, cost=Polynomial([1e-4, 0, 20, 0])))
    with pytest.raises(BackendError, match=r'generator 2 has degree 3.*backend="extended"'):
        Rectangular(whole_study(Grid.of(study)))
