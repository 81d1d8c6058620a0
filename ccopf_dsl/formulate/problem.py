"""The whole problem, as a list of physical requirements."""

from collections.abc import Iterable, Mapping, Sequence

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.links import Links
from ccopf_dsl.expand.states import State, base_state, outage_states
from ccopf_dsl.formulate.builder import ModelBuilder
from ccopf_dsl.formulate.form import ExtensiveForm, StateVariables
from ccopf_dsl.formulate.linked import LinkedBuilder
from ccopf_dsl.formulate.options import StateOptions
from ccopf_dsl.formulate.requirements import limits, links, network, objective
from ccopf_dsl.formulate.requirements.cuts import Cuts, add_cuts
from ccopf_dsl.formulate.requirements.periods import backup, ramps, stored_energy, totals


def add_state(model: ModelBuilder, options: StateOptions, parent: StateVariables | None) -> StateVariables:
    state = network.variables(model, options, parent)
    network.reference_angles(model, state)
    limits.bounds(model, state)
    network.power_balance(model, state)
    limits.ratings(model, state)
    limits.angle_differences(model, state)
    limits.linear_limits(model, state)
    if parent is not None:
        links.held_quantities(model, state, parent)
        links.voltage_switching(model, state, parent)
        links.shared_regulation(model, state, parent)
        links.shared_imbalance(model, state, parent)
        objective.moves(model, state, parent)
    objective.shed_load(model, state)
    return state


def extensive_form(
    grid: Grid,
    states: Iterable[StateOptions],
    *,
    cost_weight: float = 1.0,
    price: float = 1.0,
    cuts: Mapping[int, Cuts] | None = None,
    costed: Mapping[int, float] | None = None,
    held: bool = False,
) -> ExtensiveForm:
    """The form of these states, parents first. It minimises `cost_weight` × the objective + `price` × the violation.

    `cuts` stand for the states that are not explicit, and are keyed by the position of their parent. `costed` gives
    some states a share of the objective, and the base state has the rest. A `held` base state is fixed at its start,
    with no equations and no cost.
    """
    model, added = ModelBuilder(grid, cost_weight, price), dict[int, StateVariables]()
    for options in states:
        parent = added[options.state.parent] if added else None
        added[options.state.position] = (
            network.as_data(model, options) if held and not added else add_state(model, options, parent)
        )
    for position, state in added.items():
        if cuts and position in cuts:
            add_cuts(model, state, cuts[position])
    shares = {k: share for k, share in (costed or {}).items() if k in added}
    for position, share in ({model.states[0].state.position: 1 - sum(shares.values())} | shares).items():
        if cost_weight and share > 1e-9 and not added[position].is_data:
            objective.state_objective(model, added[position], share)
    return model.finish(warm=model.states[0].options.start is not None)


def schedule_form(
    periods: Sequence[ExtensiveForm], links: Links, cuts: Mapping[int, Cuts], overruns: Mapping[str, Floats]
) -> ExtensiveForm:
    """Joins the periods' forms by ramps and storage, and minimises the sum of their objectives."""
    model = LinkedBuilder(periods)
    ramps(model, links, overruns)
    totals(model, links, overruns)
    backup(model, links, stored_energy(model, links), cuts)
    return model.linked()


def response_form(grid: Grid, base: StateOptions, options: StateOptions, price: float) -> ExtensiveForm:
    """One state, coupled to a parent that is fixed at its start."""
    model = ModelBuilder(grid, 1.0, price)
    add_state(model, options, network.as_data(model, base))
    return model.finish(warm=True)


def whole_study(grid: Grid, states: Sequence[State] | None = None) -> ExtensiveForm:
    """The base state and these states (by default all that are not skipped), with hard limits."""
    base = base_state(grid)
    chosen = [s for s in outage_states(grid, base) if not s.skipped] if states is None else states
    return extensive_form(grid, [StateOptions(state) for state in (base, *chosen)])
