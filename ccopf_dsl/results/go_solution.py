"""A result as a solution of the GO Competition."""

import numpy as np

from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.go.solution import SolvedState, write_solution
from ccopf_dsl.files.text import FilePath
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult
from ccopf_dsl.verify.circuit import Circuit


def write_go_solution(result: Answer, folder: FilePath, scenario: FilePath) -> None:
    if lacking := [state.name for state in result.states if not state.solved or state.dead_buses]:
        raise InputError(f"{folder}: a solution has every bus's voltage in every state, and {listed(lacking)} has not")
    network, circuit = result.study.network, Circuit(result.study)
    generators = network.tables.generators

    def solved(state: StateResult) -> SolvedState:
        at, running = state.operating, np.array(generators.flags("in_service"))
        running[generators.rows(state.generators_out)] = False
        return SolvedState(state.name, at.vm, at.va, circuit.fields(at)["b_shunt"], at.p, at.q, running)

    states = map(solved, result.states)
    write_solution(folder, scenario, network, next(states), states)
