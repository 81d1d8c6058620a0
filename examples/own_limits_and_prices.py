"""Add your own limits to a study, and read what they cost."""

from ccopf_dsl import Outage, Study, cases, flow, output, voltage

study = Study(
    cases.ieee14(),
    contingencies=[Outage(branch=2), Outage(branch=7)],
    limits=[
        (output(1, 2) <= 160).named("northern plants"),
        (flow(3, 4, 5) <= 120).named("export from bus 2"),
        (voltage(14) >= 1.02).base_only(),
    ],
)

if __name__ == "__main__":
    result = study.solve()
    print(result.binding_table().to_string(), end="\n\n")
    print(result.base.buses["price"].round(2).to_string())
