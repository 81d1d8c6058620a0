"""The paper's first strategy (section 4.1.1): thermal generators keep their set-points after losing branch 10.

The script sets that beside two other readings, for each outage: the plain optimum followed by a
power flow, and one complex voltage vector for both states.
"""

from ccopf_dsl import Outage, SameDispatch, SamePhasors, Study, Thermal, cases

grid = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
grid = grid.with_generators([3, 4, 5], cost=Thermal(beta=40))

study = Study(grid, [Outage(branch=10)], SameDispatch())

if __name__ == "__main__":
    optimum, at_optimum = Study(grid).solve().base, grid
    for unit in optimum.generators.itertuples():
        at_optimum = at_optimum.with_generators(unit.Index, p=unit.p, vm=optimum.buses.vm[unit.bus])

    print("outage     reading        status    cost ($/h)  generator 1 moves  largest move in |V|")
    for outage in (Outage(branch=5), Outage(branch=10), Outage(branch=16)):
        for reading, result in {
            "plain optimum": Study(at_optimum, [outage]).check(),
            "same dispatch": Study(grid, [outage], SameDispatch()).solve(),
            "same phasors": Study(grid, [outage], SamePhasors()).solve(),
        }.items():
            before, after = result.states
            p = after.generators.p[1] - before.generators.p[1]
            share = p / before.generators.p[1] if before.generators.p[1] > 0.01 else 0
            vm = (after.buses.vm / before.buses.vm - 1).abs()
            print(
                f"{outage.label:10} {reading:14} {result.status:9} {result.cost:10.2f} {share:z18.2%}"
                f" {vm.max():10.2%} at bus {vm.idxmax()}"
            )
            for violation in after.violations:
                print(f"{'':26}{violation.element}: {violation.amount:.1f} {violation.unit} past {violation.kind}")
