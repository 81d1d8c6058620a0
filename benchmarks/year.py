"""A year of IEEE 14 with an outage, `Automatic()` and a store, beside its hours solved one by one.

The days are those of scenarios/day.csv, each with its own seeded level of load and sun. The peer's time is that of
a sample of the hours, scaled up. Each measurement has a process of its own, and one worker.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from ccopf_dsl import Automatic, Outage, Schedule, Storage, Study, Thermal, cases

SAMPLE = 200


def measure(hours: str, branch: str, how: str) -> None:
    count, rng = int(hours), np.random.default_rng(0)
    day = np.loadtxt(Path(__file__).parents[1] / "scenarios" / "day.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    load, sun = (rng.uniform((0.85, 0.3), (1.1, 1.0), (count // 24 + 1, 1, 2)) * day).reshape(-1, 2)[:count].T
    study = Study(cases.ieee14().with_generators(4, cost=Thermal()), Outage(branch=int(branch)), Automatic())
    store = Storage("b1", 6, 120, 30, charge_efficiency=0.95, discharge_efficiency=0.95, initial=60)
    year = Schedule(study, {"load": load, "gen:4": sun}, [store])
    study.solve(workers=1)
    started = time.process_time()
    if how == "linked":
        results = list(year.solve(workers=1).periods)
    else:
        networks = (year.profile.applied(study.network, t) for t in rng.permutation(count)[:SAMPLE])
        results = [study.replace(network=network).solve(workers=1) for network in networks]
    seconds, secure = (
        (time.process_time() - started) * count / len(results),
        sum(one.status == "secure" for one in results),
    )
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, secure]))


def main(hours: str = "8760", *branches: str) -> None:
    print("| Work | Schedule | One by one | Ratio |\n|---|---|--:|--:|")
    for branch in branches or ("10",):
        (seconds, megabytes, secure), (apart, *_) = (
            json.loads(subprocess.check_output([sys.executable, __file__, "measure", hours, branch, how]))
            for how in ("linked", "apart")
        )
        own = f"{secure} secure; {seconds:.0f} s of CPU, {megabytes:.0f} MB"
        print(
            f"| {hours} hours, outage of branch {branch} | {own} | {apart:.0f} s | {seconds / apart:.2f}× |", flush=True
        )


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["measure"] else main(*sys.argv[1:])
