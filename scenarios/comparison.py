"""The paper's comparison (section 4.3): the cost and the time of both strategies, on each installed backend.

`python scenarios/comparison.py [FOLDER]` also draws the costs.
"""

from ccopf_dsl import BackendError, Outage, PVBattery, SameDispatch, SameVoltages, Study, Thermal, cases

thermal = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
thermal = thermal.with_generators([3, 4, 5], cost=Thermal(beta=40))
pv = thermal.with_generators(4, cost=PVBattery(beta=40))

study = Study(thermal, [Outage(branch=10)], SameDispatch())

if __name__ == "__main__":
    import sys
    from pathlib import Path

    from ccopf_backends.gurobi import Gurobi

    from ccopf_dsl import plots

    backends = []
    # Gurobi stays local like the others; its global search would take all the time that it is given.
    for backend in ("extended", "ipopt", Gurobi(time_limit=0)):
        try:
            study.solve(backend)  # This also keeps the time of imports out of the table.
            backends.append(backend)
        except BackendError as error:
            print(f"left out: {error}")

    results = {}
    print("study                          backend   status    cost ($/h)  seconds")
    for name, grid in {"thermal": thermal, "PV": pv}.items():
        for strategy, rule in {"preventive": SameDispatch(), "corrective": SameVoltages()}.items():
            for branch in (5, 10, 16):
                label = f"{name} {strategy}, {branch}"
                for backend in backends:
                    result = Study(grid, [Outage(branch=branch)], rule).solve(backend)
                    results.setdefault(label, {})[result.backend] = result
                    cost = "none" if result.cost is None else f"{result.cost:.2f}"
                    print(f"{label:30} {result.backend:9} {result.status:9} {cost:>10} {result.seconds:8.3f}")

    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    folder.mkdir(parents=True, exist_ok=True)
    plots.costs(results).savefig(folder / "comparison.png")
    print(f"\nThe costs are drawn in {(folder / 'comparison.png').resolve()}")
