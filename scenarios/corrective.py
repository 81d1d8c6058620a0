"""The paper's second strategy (section 4.2): after losing branch 10, redispatch so that no voltage changes.

The script runs each outage, with thermal generation alone and with PV, then varies what "no change" means.
"""

from ccopf_dsl import Outage, PVBattery, SameVoltages, Study, Thermal, cases

thermal = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
thermal = thermal.with_generators([3, 4, 5], cost=Thermal(beta=40))
pv = thermal.with_generators(4, cost=PVBattery(beta=40))

study = Study(thermal, [Outage(branch=10)], SameVoltages(tolerance=1e-4))

if __name__ == "__main__":
    print("network  outage     status    $/h before  $/h after  MW of generators 1 to 5, before > after")
    for name, grid in {"thermal": thermal, "PV": pv}.items():
        for outage in (Outage(branch=5), Outage(branch=10), Outage(branch=16)):
            result = study.replace(network=grid, contingencies=[outage]).solve()
            before, after = result.states
            outputs = " > ".join(" ".join(f"{abs(p):3.0f}" for p in state.generators.p) for state in result.states)
            print(f"{name:8} {outage.label:10} {result.status:9} {before.cost:10.2f} {after.cost:10.2f}  {outputs}")

    print("\nthermal, branch:5\ntolerance (p.u.)  status    cost ($/h)")
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        result = Study(thermal, [Outage(branch=5)], SameVoltages(tolerance)).solve()
        print(f"{tolerance:<17g} {result.status:9} {result.cost:10.2f}")
