"""A day with three stores and ramps, beside its 24 periods solved one by one, and beside ten such days.

The outage lists and emergency limits are those of `scale`. Each measurement has a process of its own.
"""

import csv
import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from pglib import CASES

from ccopf_dsl import Schedule, Storage, Study, read_contingencies, read_network

HERE = Path(__file__).parent
NAMES = ("case118_ieee", "case1354_pegase")
RAMP = 0.2
"""Of each generator's capacity, in an hour."""
STORE = 0.01
"""Of the whole load: the power of each store, which lasts four hours. They stand at the three largest loads."""


def schedule(name: str, periods: int) -> Schedule:
    network = read_network(CASES / f"pglib_opf_{name}.m")
    network = network.replace(generators=[g.replace(ramp=RAMP * max(g.p_max, 0) / 60) for g in network.generators])
    outages = read_contingencies(HERE / "outages" / f"{name}.csv", network)
    study = Study(network, outages, emergency_rating=1.2, emergency_voltage=0.03)
    with (HERE.parent / "scenarios" / "day.csv").open() as file:
        day = [float(row["load"]) for row in csv.DictReader(file)]
    power, losses = STORE * sum(bus.p_load for bus in network.buses), {"charge_efficiency": 0.95}
    losses["discharge_efficiency"] = 0.95
    largest = sorted(network.buses, key=lambda bus: -bus.p_load)[:3]
    stores = [Storage(f"b{k}", bus.id, 4 * power, power, initial=2 * power, **losses) for k, bus in enumerate(largest)]
    return Schedule(study, {"load": [day[t % len(day)] for t in range(periods)]}, stores)


def measure(name: str, periods: str, how: str) -> None:
    day, started = schedule(name, int(periods)), time.perf_counter()
    if how == "linked":
        results = [(period.status, period.cost) for period in day.solve().periods]
    else:
        networks = (day.profile.applied(day.study.network, t) for t in range(int(periods)))
        results = [((one := day.study.replace(network=network).solve()).status, one.cost) for network in networks]
    own, workers = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    figures = {"seconds": time.perf_counter() - started, "cpu": sum(own[:2] + workers[:2])}
    figures |= {"megabytes": own.ru_maxrss / 1024, "worker": workers.ru_maxrss / 1024}
    figures |= {"cost": sum(cost or 0 for _, cost in results), "secure": sum(s == "secure" for s, _ in results)}
    print(json.dumps(figures))


def measured(name: str, periods: int, how: str = "linked") -> dict[str, Any]:
    found = json.loads(subprocess.check_output([sys.executable, __file__, "measure", name, str(periods), how]))
    found["text"] = (
        f"{found['secure']} secure, {found['cost']:.0f} $; {found['seconds']:.1f} s ({found['cpu']:.1f} s of CPU), "
        f"{found['megabytes']:.0f} MB ({found['worker']:.0f} MB in a worker)"
    )
    return found


def main(*names: str) -> None:
    print("| Work | Schedule | Peer | Ratio |\n|---|---|---|--:|")
    for name in names or NAMES:
        day, apart = measured(name, 24), measured(name, 24, "apart")
        ratio = f"{day['seconds'] / apart['seconds']:.2f}× the time ({day['cpu'] / apart['cpu']:.2f}× the CPU)"
        print(f"| {name}, 24 periods | {day['text']} | One by one: {apart['text']} | {ratio} |", flush=True)
        if name == NAMES[0]:
            days = measured(name, 240)
            growth = [f"{days[key] / day[key]:.1f}×" for key in ("seconds", "cpu", "megabytes")]
            ratio = "{} the time ({} the CPU), {} the memory".format(*growth)
            print(f"| {name}, 240 periods | {days['text']} | The 24 periods | {ratio} |", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["measure"] else main(*sys.argv[1:])
