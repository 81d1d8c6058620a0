"""The states of one sample. They share with the forecast's states whatever the sample leaves as it is."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.uncertainty import Sample
from ccopf_dsl.expand.coupling import CouplingConstraints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Range
from ccopf_dsl.expand.states import Origin, State, coupled, outage_states


def sample_state(base: State, number: int, position: int) -> State:
    """A sample's own state, which is a child of the base state and has a grid of its own."""
    grid, sample = base.grid.in_sample(number), base.grid.study.samples[number]
    energised = evolve(base.energised, slack_units=sample.balancing(grid.study.network, base.energised.slack_units))
    energised, coupling = coupled(grid, energised, grid.study.rule(sample), sample.areas(grid.study.network))
    limits = grid.emergency | {name: grid.normal[name] for name in ("vm", "rating")}
    place = {"position": position, "parent": base.position, "depth": 1, "has_children": bool(grid.study.nodes)}
    state = State(grid, sample.name, sample, base.opened, energised, coupling, limits, base.base_closed)
    return evolve(state, origin=_origin(base.grid, state, sample), **place)  # type: ignore[arg-type]


def _origin(forecast: Grid, state: State, sample: Sample) -> Origin:
    """Each plant gives the same share of what is available. At a fixed power factor, Q follows P."""
    generators, (scale, offset) = forecast.study.network.tables.generators, np.zeros((2, 2, len(forecast.p_max)))
    plants = generators.rows(sample.plants)
    plants = plants[state.energised.running[plants] & ~state.energised.slack_units[plants]]
    expected, available, ratio = forecast.p_max[plants], state.grid.p_max[plants], generators["q_per_p"][plants]
    share, added = available / np.where(expected > 0, expected, np.inf), available * (expected == 0)
    scale += 1
    scale[:, plants], offset[:, plants] = (
        [share, np.where(np.isnan(ratio), 1, share)],
        [added, added * np.nan_to_num(ratio)],
    )
    return Origin(scale, offset)


def states_below(own: State, base: State, forecast: Sequence[State]) -> list[State]:
    """The `forecast`'s states again, below a sample's `own` state in place of the `base` state."""
    grid, study, shift, states = own.grid, own.grid.study, own.position - base.position, []
    forecast = list(forecast)  # Their arrays are known by identity below, so all have to stay alive.
    # What an outage does to loads and outputs depends on the sample, so such a state is expanded anew.
    altered = [one.outage for one in forecast if one.outage and (one.outage.changes or one.changes)]
    anew = {one.name: one for one in outage_states(grid, base, altered)} if altered else {}
    sampled = {name: limits for name, limits in grid.emergency.items() if limits is not base.grid.emergency[name]}
    known: dict[int, CouplingConstraints] = {}
    ranges: dict[int, dict[str, Range]] = {}
    for state in forecast:
        assert state.outage is not None
        place = {"position": state.position + shift, "parent": state.parent + shift, "depth": state.depth + 1}
        place |= {"name": study.path(state.outage)[0], "has_children": state.has_children}  # type: ignore[dict-item]
        if state.name not in anew:
            if id(state.coupling) not in known:
                # Shares and ranges may go by capacity, and a plant's is now what is available.
                areas = state.outage.areas(study.network)
                known[id(state.coupling)] = coupled(grid, state.energised, study.rule(state.outage), areas)[1]
            limits = ranges.get(id(state.limits)) or ranges.setdefault(id(state.limits), state.limits | sampled)
            place |= {"grid": grid, "coupled_by": known[id(state.coupling)], "limits": limits}  # type: ignore[dict-item]
        states.append(evolve(anew.get(state.name, state), **place))  # type: ignore[arg-type]
    return states
