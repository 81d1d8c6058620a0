"""The paper's PV study through a made-up day, with a real battery in place of the cost curve that stands for one.

The sun is free and may be curtailed. Every hour survives the paper's three outages.
"""

from pathlib import Path

from ccopf_dsl import Outage, PVBattery, SameDispatch, Schedule, Storage, Study, Thermal, cases, plots

grid = cases.ieee14().with_generators([1, 2], cost=Thermal(beta=20))
grid = grid.with_generators([3, 5], cost=Thermal(beta=40)).with_generators(4, cost=PVBattery(beta=40))
study = Study(grid, [Outage(branch=5), Outage(branch=10), Outage(branch=16)], SameDispatch())

solar = study.replace(network=grid.with_generators(4, cost=Thermal()))
battery = Storage("b1", bus=6, energy=120, power=30, charge_efficiency=0.95, discharge_efficiency=0.95, initial=60)
schedule = Schedule(solar, Path(__file__).with_name("day.csv"), [battery])

if __name__ == "__main__":
    day = schedule.solve(savings=True)
    print(day)
    picture = Path("out/day.png").resolve()
    picture.parent.mkdir(exist_ok=True)
    plots.day(day).savefig(picture, dpi=150)
    print(f"\nThe day is drawn in {picture}")
