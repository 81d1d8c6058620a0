"""The objective, from the checked states."""

from collections.abc import Sequence

import numpy as np

from ccopf_dsl.describe.nodes import BASE
from ccopf_dsl.describe.objectives import Goal, sign_of
from ccopf_dsl.verify.check import CheckedState, Verifier
from ccopf_dsl.verify.limits import evaluated
from ccopf_dsl.verify.operating import Operating


def objective(verifier: Verifier, states: Sequence[CheckedState], at: Operating) -> float | None:
    """The whole of it, in its own unit; None if it is the cost and a generator has none.

    An expected cost is the mean over the samples that were checked and have a steady state.
    """
    study, value = verifier.study, _of_base_state(verifier, states[0], at)
    own = [state for state in states[len(study.nodes) + 1 :] if state.parent == BASE and state.cost is not None]
    if study.objective == "expected-cost":
        weights = [study.weight_of(state.name) for state in own]
        value = float(np.average([state.cost or 0.0 for state in own], weights=weights)) if own else None
    if value is None:
        return None
    price = study.shedding.price if study.shedding else 0.0
    paid = price * states[0].shed_load + study.weight(None) * states[0].penalty
    for state in (state for state in states[1:] if state.shed_load or state.penalty or state.redispatch_cost):
        paid += study.weight_of(state.name) * (price * state.shed_load + state.penalty + state.redispatch_cost)
    return value + sign_of(study.objective) * paid


def _of_base_state(verifier: Verifier, state: CheckedState, at: Operating) -> float | None:
    circuit, intact, goal = verifier.circuit, verifier.islands.base, verifier.study.objective
    generators = circuit.tables.generators
    outputs = at.p[: len(generators)]
    if isinstance(goal, Goal):
        flows = circuit.flows(at, intact.live, verifier.islands.closed(None, intact.live))
        return float(evaluated(circuit, goal.expression, at, flows))
    if goal == "losses":
        generation = outputs.sum() + sum(one.p for one in circuit.injections(at))
        return float(generation - circuit.served(at).real[intact.live].sum())
    if goal == "change":
        return float(abs(outputs - generators["p"])[intact.running[: len(generators)]].sum())
    return state.cost
