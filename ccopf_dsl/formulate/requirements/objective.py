"""What the form minimises: the base state's objective, and the price of shed load."""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.describe.objectives import COSTS, Goal
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import refuse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.builder import ModelBuilder, Terms
from ccopf_dsl.formulate.form import NONE, StateVariables
from ccopf_dsl.formulate.requirements.limits import linear_terms
from ccopf_dsl.formulate.requirements.loads import load_terms


def state_objective(model: ModelBuilder, base: StateVariables, share: float) -> None:
    """Add this share of the objective, taken in this state. Only the cost of generation can be split so."""
    objective, outputs = model.grid.objective, np.r_[base["p"], base["q"]]
    output, degree, coefficient = objective.terms[outputs[objective.terms[:, 0].astype(int)] != NONE].T
    model.cost(outputs[output.astype(int)], share * coefficient, degree.astype(int))
    _piecewise(model, base, share)
    if (expression := objective.expression) is not None:
        for _, columns, factors in linear_terms(model, base, expression, np.zeros(1, int)):
            model.cost(columns[columns != NONE], (factors * expression.scale)[columns != NONE])
        model.cost(np.zeros(1, int), -expression.upper * expression.scale, 0)
    if objective.per_load:
        _load_served(model, base, objective.per_load)


def _load_served(model: ModelBuilder, base: StateVariables, price: float) -> None:
    """Add price × the load that the base state serves, at its voltages and after shedding. Losses need this term."""
    demand, live = base.state.demand(), base.bus != NONE
    constant, _, impedance = demand.net.real.T
    model.cost(np.zeros(1, int), price * constant[live].sum(), 0)
    model.cost(base["vm"][live], price * impedance[live], 2)
    for _, columns, drawn in load_terms(model, base, demand):
        model.cost(columns, price * drawn.real)


def shed_load(model: ModelBuilder, state: StateVariables) -> None:
    """Load shed before an outage stays shed after it. Further shedding is charged at the outage's weight."""
    if "shed" not in state.columns:
        return
    grid, parent, columns, price = model.grid, state.parent, state["shed"], model.grid.prices["shed"].rises[0]
    if parent is None:
        model.cost(columns[columns != NONE], price)
        return
    at = np.flatnonzero((columns != NONE) & (columns != parent["shed"]))
    now, before, weight = columns[at], parent["shed"][at], state.state.weight
    model.cost(np.r_[now, before], np.repeat([weight * price, -weight * price], len(at)), base=False)
    fixed = model.lower[before] == model.upper[before]
    model.lower[now[fixed]] = np.minimum(model.lower[before[fixed]], model.upper[now[fixed]])
    label = state.label(grid.quantities["shed"].called("tie_shed"), at[~fixed])
    model.differences(label, now[~fixed], before[~fixed], 0.0, np.inf)


def moves(model: ModelBuilder, state: StateVariables, parent: StateVariables) -> None:
    """Charge for recourse that has a price. Each move is split into a rise and a fall, so that its size is linear."""
    for name, toll in state.state.coupling.tolls.items():
        at = np.flatnonzero((toll > 0) & (state[name] != NONE) & (parent[name] != NONE) & (state[name] != parent[name]))
        label, each = state.label(model.grid.quantities[name], at), np.arange(len(at))
        now, before = state[name][at], parent[name][at]
        moved = model.start[now] - model.start[before]
        up = model.variables(label.called("raised_{}"), np.maximum(moved, 0), 0.0)
        down = model.variables(label.called("lowered_{}"), np.maximum(-moved, 0), 0.0)
        model.cost(np.r_[up, down], np.tile(state.state.weight * toll[at], 2), base=False)
        terms: Terms = [(each, now, 1.0), (each, before, -1.0), (each, up, -1.0), (each, down, 1.0)]
        model.rows(label.called("change_{}"), terms, 0.0, 0.0)


def _piecewise(model: ModelBuilder, base: StateVariables, share: float) -> None:
    """Each piecewise-linear cost is an epigraph variable that lies above all of its lines.

    The variable is the cost divided by the steepest slope, so that it is about as large as a power in p.u.
    """
    lines, outputs, family = model.grid.objective.lines, np.r_[base["p"], base["q"]], model.grid.quantities["p"]
    output, slope, intercept = lines[outputs[lines[:, 0].astype(int)] != NONE].T
    curves, curve = np.unique(output.astype(int), return_inverse=True)
    columns, scale, start = outputs[curves][curve], np.full(len(curves), 1e-9), np.full(len(curves), -np.inf)
    np.maximum.at(scale, curve, abs(slope))
    scale[scale == 1e-9] = 1.0
    np.maximum.at(start, curve, slope * model.start[columns] + intercept)
    label = base.label(family.called("cost_line"), curves % len(base["p"]))
    above, each = model.variables(label.called("{}_level"), start / scale), np.arange(len(curve))
    model.cost(above, share * scale)
    terms = [(each, above[curve], 1.0), (each, columns, -slope / scale[curve])]
    model.rows(label.at(curve), terms, intercept / scale[curve], np.inf)  # type: ignore[arg-type]


def need_data(grid: Grid, base: State) -> None:
    """Refuse an objective that the network has no data for."""
    refuse(f"{grid.study.network.name}: {lack}" for lack in _lacking(grid, base))


def _lacking(grid: Grid, base: State) -> Iterator[str]:
    network, goal = grid.study.network, grid.study.objective
    running = [unit for unit, on in zip(network.generators, base.energised.running, strict=False) if on]
    if goal in COSTS and (unpriced := [unit.id for unit in running if unit.cost is None]):
        way_out = "add costs (a gencost table, --costs FILE, or cost=Thermal(...)), or use `check`, which needs none"
        yield f"there is no cost for generator {listed(unpriced)}; {way_out}, or another objective, such as losses"
    if goal == "change" and not any(unit.p for unit in running):
        yield "the objective 'change' counts from the set-points `p`, and all are 0; give the present dispatch"
    if isinstance(goal, Goal) and (row := grid.objective.expression) is not None:
        terms = [abs(matrix) @ base.present(grid.quantities[name]) for name, matrix in row.on_quantities.items()]
        if not (sum(terms) + abs(row.flow) @ np.tile(base.closed, 2)).any():
            yield f"the objective {goal!r} is of nothing that is in service; put it in service, or choose another"
