"""A strategy for studies with samples."""

from typing import Any

from hypothesis import assume
from hypothesis import strategies as st

from ccopf_dsl.describe.network import consumption
from ccopf_dsl.study import Study
from ccopf_dsl.testing.parts import couplings
from ccopf_dsl.testing.script import noted
from ccopf_dsl.testing.strategies import studies
from ccopf_dsl.uncertainty import Uncertainty


@st.composite
def uncertain_studies(draw: st.DrawFn, /, *, max_samples: int = 4, **options: Any) -> Study:
    """`studies(**options)` with an uncertainty of plants and loads, under any rule and at any risk.

    The first sample is the forecast itself. The others need not be securable.
    """
    study = draw(studies(**options))
    network, count = study.network, draw(st.integers(1, max_samples))
    forecast: dict[str, float] = {
        f"gen:{unit.id}": unit.p_max for unit in network.generators if 0 <= unit.p_min <= unit.p_max < 1e9
    }
    forecast |= {
        f"load:{bus.id}": mw
        for bus, mw in zip(network.buses, consumption(network), strict=True)
        if mw and not bus.loads
    }
    assume(len({name.lower() for name in forecast}) == len(forecast))
    names = draw(st.lists(st.sampled_from([*forecast, "load"]), min_size=1, max_size=3, unique=True))
    factors = st.lists(st.sampled_from([0.98, 1.02, 0.9, 1.1, 1.0, 0.0]), min_size=count - 1, max_size=count - 1)
    table: dict[str, list[Any]] = {"sample": [f"sample {k}" for k in range(count)]}
    table |= {name: [forecast.get(name, 1.0) * factor for factor in (1.0, *draw(factors))] for name in names}
    if draw(st.booleans()):
        table["weight"] = draw(st.lists(st.sampled_from([1.0, 2.0, 0.5]), min_size=count, max_size=count))
    uncertainty = Uncertainty(table, draw(couplings(network)), draw(st.sampled_from([0.0, 0.3, 0.5])))
    return noted(study.replace(uncertainty=uncertainty))
