"""The polar formulation's derivatives are those of its functions, at any point."""

import numpy as np
import pytest
from feeder import feeder
from hypothesis import given
from hypothesis import strategies as st
from odd_studies import odd_study, random_columns, with_every_setting
from properties.outside import examples

from ccopf_dsl import Outage, Redispatch, Shedding, Study
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.extend import Curve
from ccopf_dsl.formulate.options import ActiveSet, Softness, StateOptions
from ccopf_dsl.formulate.polar import Polar
from ccopf_dsl.formulate.problem import extensive_form
from ccopf_dsl.results.stored_study import OwnDevice
from ccopf_dsl.testing import studies

STEP = 1e-6


def dense(pattern, values, shape):
    assert len(set(zip(*pattern, strict=True))) == len(values), "a pattern repeats an entry"
    matrix = np.zeros(shape)
    matrix[pattern] = values
    return matrix


def assert_slope(function, x, direction, claimed):
    found = (function(x + STEP * direction) - function(x - STEP * direction)) / (2 * STEP)
    rounding = 1e-8 * (1 + np.max(abs(function(x))))
    np.testing.assert_allclose(claimed, found, rtol=1e-6, atol=rounding)


@pytest.mark.parametrize("flow_limit", ["mva", "current"])
@pytest.mark.parametrize("penalties", [Softness(), Softness(limits=3, coupling=5, balance=7)], ids=["hard", "soft"])
@examples(4)
@given(data=st.data(), seed=st.integers(0, 2**16))
def test_derivatives_match_finite_differences(flow_limit, penalties, data, seed):
    drawn = studies(flow_limit=flow_limit, additions=True, min_buses=3, max_buses=5, max_outages=2)
    program, random = Polar(form_of(data.draw(drawn), penalties)), np.random.default_rng(seed)
    assert_derivatives(program, program.start + random.uniform(-0.2, 0.2, len(program.start)), random)


@pytest.mark.parametrize("flow_limit", ["mva", "current"])
@pytest.mark.parametrize("seed", range(8))
def test_derivatives_with_every_setting(flow_limit, seed):
    study = with_every_setting(odd_study(seed, Redispatch(share=0.1), flow_limit), seed)
    form = form_of(study, Softness(limits=3, coupling=5, balance=7) if seed % 2 else Softness())
    assert_derivatives(Polar(form), random_columns(form, seed), np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_of_voltage_dependent_loads_and_devices(seed):
    """The voltage of the device's bus is put below, within and above the rounding of its corner."""
    curve = Curve(p=[(1, 2, 0), (3, 0, 0)], q=[(0, 0, 30), (0, 1000, -970)], corners=[1.0])
    device = OwnDevice("svc", "svc", 3, None, curve)
    study = Study(feeder(), Outage(branch=1), shedding=Shedding(price=100), objective="losses", devices=device)
    form, random = form_of(study, Softness()), np.random.default_rng(seed)
    x = form.start + random.uniform(-0.05, 0.05, len(form.start))
    x[form.base["vm"][2]] = (0.99, 0.9995, 1.001, 1.01)[seed]
    for one in filter(None, (form, form.with_exact_corners(x))):
        assert_derivatives(Polar(one), x, random)


def form_of(study, penalties):
    grid = Grid.of(study)
    base = base_state(grid)
    others = [StateOptions(state, None, penalties, ActiveSet.unsaturated(state)) for state in outage_states(grid, base)]
    return extensive_form(grid, [StateOptions(base), *others])


def assert_derivatives(program, x, random):
    size, rows = len(program.start), len(program.row_lower)
    multipliers, weight = random.normal(size=rows), random.uniform(0, 1e-3)

    def jacobian(x):
        return dense(program.jacobian_pattern, program.jacobian(x), (rows, size))

    def lagrangian_gradient(x):
        return weight * program.gradient(x) + multipliers @ jacobian(x)

    lower = dense(program.hessian_pattern, program.hessian(x, multipliers, weight), (size, size))
    assert not np.triu(lower, 1).any()
    # A wrong entry shows along almost every direction.
    for direction in random.normal(size=(3, size)):
        assert_slope(program.objective, x, direction, program.gradient(x) @ direction)
        assert_slope(program.constraints, x, direction, jacobian(x) @ direction)
        assert_slope(lagrangian_gradient, x, direction, (lower + np.tril(lower, -1).T) @ direction)
