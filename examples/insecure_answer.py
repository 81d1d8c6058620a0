"""How to read an answer when no dispatch survives every outage, and what to try next."""

from ccopf_dsl import Redispatch, Study, cases, n_minus_1

grid = cases.ieee14().with_branches([10, 11, 12, 13], rating=25)
study = Study(grid, n_minus_1(grid, islanding=False))
result = study.solve()
print(result.explain(most=3))

# The same facts as data. `alone` tells an outage that no dispatch survives from one that conflicts with others.
failing = result.state_table().query("verdict != 'secure'")
print(failing[["verdict", "worst_loading", "alone"]])
print(result.violation_table().groupby(["element", "kind", "unit"])["amount"].max())

# Variants are copies, so each remedy is one line.
hopeless = failing.index[failing["alone"] != "securable"]
remedies = {
    "without the hopeless outages": study.replace(
        contingencies=[outage for outage in study.contingencies if outage.label not in hopeless]
    ),
    "with emergency ratings and redispatch": study.replace(emergency_rating=1.6, coupling=Redispatch(share=0.3)),
}
for name, variant in remedies.items():
    answer = variant.solve()
    print(f"{name}: {answer.status}, {answer.cost:.2f} $/h, overloads of {answer.state_table().overload.sum():.1f} MVA")
