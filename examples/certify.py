"""How far from the global optimum can an answer be? Needs `pip install ".[certify]"`."""

from ccopf_dsl import Outage, Study, cases

study = Study(cases.ieee14(), [Outage(branch=5), Outage(branch=16)])
for relaxation in ("soc", "sdp"):
    result = study.solve(certify=relaxation)
    print(f"{relaxation}: {result.cost:.2f} $/h; none is below {result.bound:.2f}, a gap of {result.gap:.3%}")

# With 90% more load, no dispatch survives the loss of branch 1, and the relaxation proves it.
stressed = Study(cases.ieee14().with_load_scaled(1.9), [Outage(branch=1)]).solve(certify="soc")
print(f"stressed: {stressed.status}; proven: {stressed.proven}")
