"""A user's limit with other bounds after an outage."""

import pytest
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Limit, Network, Outage, Result, Study, Thermal, flow

# Cheap power crosses two lossless lines, and keeps doing so when one is lost.
GRID = Network(
    buses=[Bus(1, reference=True), Bus(2, p_load=200)],
    branches=[Branch(k, 1, 2, x=0.05) for k in (1, 2)],
    generators=[Generator(1, 1, cost=Thermal(0, 10)), Generator(2, 2, cost=Thermal(0, 30))],
)
INTERFACE = Limit(flow(1, 2), at_least=-160, at_most=160, rating_b=100, rating_c=90)


@pytest.mark.parametrize(
    ("limit", "rating", "mw"),
    [
        (Limit(flow(1, 2), at_most=160, emergency_at_most=120), 1.0, 120),
        (Limit(-flow(1, 2), at_least=-160, emergency_at_least=-120), 1.0, 120),
        (Limit(flow(1), at_most=60, emergency_at_most=150), 1.0, 120),
        (Limit(flow(1), at_most=60, emergency_at_most=110), 1.0, 110),
        (INTERFACE, 1.0, 160),
        (INTERFACE, "B", 100),
        (INTERFACE, "C", 90),
        (INTERFACE.replace(rating_c=None), "C", 160),
        (INTERFACE.base_only(), "B", 160),
    ],
)
def test_each_state_has_its_own_bound(tmp_path, limit, rating, mw):
    study = Study(GRID, Outage(branch=2), limits=limit, emergency_rating=rating)
    result = study.solve()
    assert result.status == "secure" and result.base.generators.p[1] == approx(mw, abs=1e-3)
    assert study.replace(network=GRID.with_generators(2, p=199 - mw)).check().status in ("insecure", "infeasible")
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").study.limits[0].bounds(rating) == limit.bounds(rating)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"emergency_at_most": "9"}, "emergency_at_most is '9'"),
        ({"rating_b": -1}, "rating_b is -1"),
        ({"emergency_at_least": 170}, "after an outage it runs from 170"),
        ({"states": "base"}, "rating_b never applies"),
    ],
)
def test_bad_bounds(fields, cause):
    with pytest.raises(InputError, match=cause):
        INTERFACE.replace(**fields)
