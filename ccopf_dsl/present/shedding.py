"""What load is shed, where and when."""

import numpy as np

from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.wording import counted, number
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult


def shedding_states(result: Answer) -> list[StateResult]:
    """Those that shed more than the check's tolerance: the base state, then the outages that shed most."""
    if not result.study.shedding:
        return []
    least = result.tolerance * per_unit_mva(result.study.network)
    found = [state for state in result.states if state.solved and state.shed_load > least]
    return sorted(found, key=lambda state: (state is not result.base, -state.shed_load))


def by_bus(result: Answer, state: StateResult) -> list[tuple[Id, float]]:
    """The MW at each bus, the largest first. After an outage, those beyond the base state's."""
    at, ids = state.operating, result.study.network.tables.buses.ids
    shed = np.where(np.isfinite(at.vm), at.shed if state is result.base else at.shed - result.base.operating.shed, 0)
    # What stays as it was before the outage differs by the solver's rounding.
    rows = np.flatnonzero(shed > 1e-6 * state.shed_load)
    return [(ids[row], float(shed[row])) for row in rows[np.argsort(-shed[rows], kind="stable")]]


def when_text(result: Answer, state: StateResult) -> str:
    if state is not result.base:
        return f"after {state.name}"
    return "in every state" if len(result.states) > 1 else "in the base state"


def where_text(result: Answer, state: StateResult) -> str:
    """Such as "12 MW at bus 14, 3.5 MW at bus 9"."""
    named = Names(result.study).bus
    return listed([f"{number(mw)} MW at {named(id)}" for id, mw in by_bus(result, state)], 3)


def shed_text(result: Answer) -> str:
    """Such as "sheds 5 MW of load before any outage, and up to 20 MW more after 3 outages"; or empty."""
    states = shedding_states(result)
    after, clauses = [state for state in states if state is not result.base], []
    if len(after) < len(states):
        clauses.append(f"{number(result.base.shed_load)} MW of load" + " before any outage" * (len(result.states) > 1))
    if after:
        most = f"{'up to ' * (len(after) > 1)}{number(after[0].shed_load)} MW {'more' if clauses else 'of load'}"
        which = "the outage" if len(result.states) == 2 else counted(len(after), "outage")
        clauses.append(f"{most} after {which}")
    return f"sheds {', and '.join(clauses)}" if clauses else ""
