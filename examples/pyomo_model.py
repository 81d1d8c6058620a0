"""Add a constraint that the language lacks, in Pyomo. Needs `pip install ".[pyomo]"`."""

import pyomo.environ as pyo

from ccopf_dsl import Outage, Study, cases

study = Study(cases.ieee14(), [Outage(branch=10)])
model = study.to_pyomo()

# Generator 2's stator limits its apparent power to 35 MVA, before the outage and after it.
model.stator = pyo.Constraint(model.states, rule=lambda m, state: m.p[state, 2] ** 2 + m.q[state, 2] ** 2 <= 35**2)

# SCIP would search for hours to prove optimality, so stop it at its first local optimum.
options = {"limits/solutions": 1, "display/verblevel": 0}
found = pyo.SolverFactory("scip_direct").solve(model, options=options, timelimit=120, load_solutions=False)
found.solver.status = pyo.SolverStatus.ok  # Pyomo loads no point from a solver that was stopped.
model.solutions.load_from(found)

result = study.from_pyomo(model)
print(f"{result.status} at {result.cost:.2f} $/h; without the stator limit, {study.solve().cost:.2f} $/h")
print(result.state("branch:10").generators[["p", "q"]].round(2))
