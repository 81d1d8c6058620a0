"""The paper's sensitivity study: the four branches at the PV plant's bus are rated 25 MVA.

`study` is the case that the paper could not solve: lose branch 5, and keep every voltage.
The script shows what the ratings do to the PV output, under each strategy and outage.
"""

from ccopf_dsl import Outage, PVBattery, SameDispatch, SameVoltages, Study, Thermal, cases

unrated = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
unrated = unrated.with_generators([3, 5], cost=Thermal(beta=40)).with_generators(4, cost=PVBattery(beta=40))
rated = unrated.with_branches([10, 11, 12, 13], rating=25)

study = Study(rated, [Outage(branch=5)], SameVoltages())

if __name__ == "__main__":
    print("strategy             outage     status    cost ($/h)  PV unrated (MW)  PV rated (MW)  change")
    for strategy, variant in {
        "preventive": study.replace(coupling=SameDispatch()),
        "preventive, current": study.replace(coupling=SameDispatch(), flow_limit="current"),
        "corrective": study,
    }.items():
        for outage in (Outage(branch=5), Outage(branch=10), Outage(branch=16)):
            free, held = (variant.replace(network=grid, contingencies=[outage]).solve() for grid in (unrated, rated))
            before, after = free.base.generators.p[4], held.base.generators.p[4]
            print(
                f"{strategy:20} {outage.label:10} {held.status:9} {held.cost:10.2f}"
                f" {before:16.1f} {after:14.1f} {after / before - 1:7.1%}"
            )
