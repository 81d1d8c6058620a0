"""The paper's section 4.1.2: generator 4 is a PV plant with a battery, and the dispatch survives all three outages.

The script then takes the outages one at a time, as the paper does.
"""

from ccopf_dsl import Outage, PVBattery, SameDispatch, Study, Thermal, cases

grid = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
grid = grid.with_generators([3, 5], cost=Thermal(beta=40)).with_generators(4, cost=PVBattery(beta=40))

study = Study(grid, [Outage(branch=5), Outage(branch=10), Outage(branch=16)], SameDispatch())

if __name__ == "__main__":
    print(study.solve().summary())
    print("\noutage     status    cost ($/h)  PV (MW)  generator 1 moves  largest move in |V|")
    for outage in study.contingencies:
        result = study.replace(contingencies=[outage]).solve()
        before, after = result.states
        share = after.generators.p[1] / before.generators.p[1] - 1
        vm = (after.buses.vm / before.buses.vm - 1).abs()
        print(
            f"{outage.label:10} {result.status:9} {result.cost:10.2f} {before.generators.p[4]:8.1f} {share:18.2%}"
            f" {vm.max():10.2%} at bus {vm.idxmax()}"
        )
