"""What security costs on one network, by how the system may respond to an outage."""

from ccopf_dsl import Redispatch, SameDispatch, Study, cases, n_minus_1

grid = cases.ieee14()
study = Study(grid, n_minus_1(grid, "generators"))

if __name__ == "__main__":
    for rule in (
        SameDispatch(),
        SameDispatch(balance="capacity"),
        SameDispatch(voltage="switch"),
        Redispatch(share=0.3),
    ):
        result = study.replace(coupling=rule).solve()
        print(f"{rule!r:55} {result.status:9} {result.cost:8.2f} $/h")
