"""The paper's QCQP as matrices: minimise VᴴCV + c subject to VᴴAV + a = 0 and VᴴBV + b ≤ 0."""

import numpy as np

from ccopf_dsl import Outage, Study, Thermal, cases

# As in the paper, costs are linear and ratings bound current.
grid = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20)).with_generators([3, 4, 5], cost=Thermal(beta=40))
study = Study(grid.with_branches(range(10, 14), rating=50), [Outage(branch=10)], flow_limit="current")
for form in ("complex", "hermitian", "real"):
    print(study.matrices(form))

matrices, result = study.matrices("hermitian"), study.solve()
buses = [result.state(name.state).buses.loc[name.element] for name in matrices.voltages]
V = np.array([bus["vm"] * np.exp(1j * np.radians(bus["va"])) for bus in buses])

C, c, A, a, B, b = matrices
print(f"VᴴCV + c = {np.vdot(V, C @ V).real + c:.2f} $/h; the study's optimum is {result.cost:.2f} $/h")
print(f"largest |VᴴAV + a|: {max(abs(np.vdot(V, M @ V) + k) for M, k in zip(A, a, strict=True)):.0e}")
slack = {name: -np.vdot(V, M @ V).real - k for name, M, k in zip(matrices.inequalities, B, b, strict=True)}
print("binding:", *(name for name, room in slack.items() if room < 1e-6))
