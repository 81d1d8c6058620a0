"""Strategies for studies with stages."""

from typing import Any

from hypothesis import strategies as st

from ccopf_dsl.describe.choices import Switching
from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch
from ccopf_dsl.describe.outages import is_in_service
from ccopf_dsl.describe.stages import Stage
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.study import Study
from ccopf_dsl.testing.script import noted
from ccopf_dsl.testing.sketches import seldom
from ccopf_dsl.testing.strategies import studies


def as_one_stage(study: Study, name: str = "first") -> Study:
    """The same problem, with the study's rule and emergency limits as those of its only stage."""
    stage = Stage(name, study.coupling, study.emergency_rating, study.emergency_voltage)
    return study.replace(stages=[stage], coupling=SameDispatch(), emergency_rating=1.0, emergency_voltage=0.0)


def staged_studies(*, max_stages: int = 3, **options: Any) -> st.SearchStrategy[Study]:
    """Studies with up to `max_stages` stages, whose network's own set-points are a secure dispatch.

    The known dispatch passes the later stages with no action. The first stage has looser limits than they have, so
    that a cheaper dispatch counts on their redispatch or switching. The `options` are those of `studies`.
    """
    automatic = st.sampled_from([SameDispatch(), Automatic()])
    drawn = studies(**{"coupling": automatic, "emergency_rating": 1.0, **options})
    return drawn.flatmap(lambda study: _staged(as_one_stage(study), max_stages)).map(noted)


@st.composite
def _staged(draw: st.DrawFn, study: Study, most: int) -> Study:
    (first,), network = study.stages, study.network
    closed = st.sampled_from([one.id for one in network.branches if is_in_service(network, one)])
    size = sum(abs(bus.p_load) for bus in network.buses) or 1.0
    redispatch = st.builds(
        Redispatch,
        mw=st.sampled_from([0.1, 0.02, 1.0]).map(lambda share: share * size),
        units=seldom(None, st.integers(1, 3), 2),
        price=seldom(None, st.sampled_from([1.0, 30.0]), 3),
        voltage=seldom(None, st.just(0.01), 2),
    )
    switching = seldom(None, st.builds(Switching, st.lists(closed, min_size=1, max_size=2, unique=True)), 3)
    rules: st.SearchStrategy[Coupling] = st.builds(lambda one, more: one & more if more else one, redispatch, switching)
    later = draw(st.lists(rules, min_size=min(1, most - 1), max_size=most - 1))
    stages = [first.replace(name=f"stage {k}", coupling=rule) for k, rule in enumerate(later, 2)]
    looser = first.replace(rating=1.5 * first.rating) if later and not isinstance(first.rating, str) else first
    return study.replace(stages=[looser, *stages])
