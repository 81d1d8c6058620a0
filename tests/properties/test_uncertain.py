"""What holds for any study with samples."""

from hypothesis import given, settings
from pytest import approx

from ccopf_dsl import Result, Uncertainty
from ccopf_dsl.testing import assert_secure, scenario_script, uncertain_studies

SMALL = uncertain_studies(max_buses=4, max_outages=2, max_samples=3)
few = settings(max_examples=max(settings().max_examples // 7, 3))


@few
@given(SMALL)
def test_one_sample_equal_to_the_forecast_changes_nothing(study):
    first = {column.name: column.values[:1] for column in study.uncertainty.samples.columns}
    result = study.replace(uncertainty=Uncertainty(first, study.uncertainty.coupling)).solve()
    assert_secure(result)
    assert result.cost == approx(study.replace(uncertainty=None).solve().cost, rel=1e-4, abs=1e-4)


@few
@given(SMALL)
def test_more_risk_never_costs_more_and_what_is_called_secure_is(study):
    careful, bold = (study.replace(uncertainty=study.uncertainty.replace(risk=risk)).solve() for risk in (0, 0.5))
    for result in (careful, Result.from_json(bold.to_json())):
        if result.status == "secure":
            assert_secure(result)
    if careful.status == "secure":
        assert bold.status == "secure"
        assert bold.cost <= careful.cost + 1e-4 * (1 + abs(careful.cost))
    namespace = {}
    exec(scenario_script(study), namespace)
    assert namespace["study"] == study
