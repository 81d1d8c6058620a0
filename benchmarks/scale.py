"""Long outage lists, as whole `ccopf` commands, beside PYPOWER's power flows and Ipopt's extensive form.

Each list in outages/ is one that a single dispatch is known to survive, with ratings × 1.2 and voltage
limits 0.03 p.u. wider after an outage. Times are wall seconds, with start-up, reading and the JSON output.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import casadi_opf
import numpy as np
from pglib import CASES
from pypower.api import ppoption, runpf

from ccopf_dsl import Network, Study, n_minus_1, read_contingencies, read_network
from ccopf_dsl.files.matpower.tables import case_fields

LISTS = Path(__file__).parent / "outages"
EMERGENCY = ("--emergency-rating", "1.2", "--emergency-voltage", "0.03")
# From a lower estimate of the optimum to 0.01% above the cheapest secure dispatch known from other methods.
BRACKETS = {
    "case57_ieee": (37761.29, 37765.07),
    "case118_ieee": (97253.74, 97263.47),
    "case500_goc": (455327.77, 455373.31),
    "case1354_pegase": (1259108.07, 1259390.45),
    "case2869_pegase": (2462790.43, 2463526.03),
}
LARGE = ("case1354_pegase", "case2869_pegase")
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Command(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the largest process."""
    result: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def ccopf(*arguments: object) -> Command:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.json")
        command = [sys.executable, "-m", "ccopf_dsl", *map(str, arguments), "--json", str(output)]
        # A child starts with its parent's peak memory on record, so a small process launches and measures it.
        seconds, kilobytes = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command], text=True).split()
        return Command(float(seconds), int(kilobytes) / 1024, json.loads(output.read_text()))


def pypower_seconds(network: Network, branches: list[int]) -> float:
    """One `runpf` for each outage, started from the base state's solution."""
    fields, options = case_fields(network), ppoption(VERBOSE=0, OUT_ALL=0)
    tables = {name: np.array(fields[name], float) for name in ("bus", "gen", "branch")}
    case = runpf({"version": "2", "baseMVA": network.base_mva, **tables}, options)[0]
    case = {key: case[key] for key in ("version", "baseMVA", *tables)}
    started = time.perf_counter()
    for row in network.tables.branches.rows(branches):
        case["branch"][row, 10] = 0
        runpf(case, options)
        case["branch"][row, 10] = 1
    return time.perf_counter() - started


def loop_seconds(case: Path, states: int) -> float:
    """PYPOWER's time for so many power flows at the plain optimum, from 40 branch outages that split nothing."""
    with warnings.catch_warnings(action="ignore"):
        network = Study(read_network(case)).solve().dispatched_network()
    branches = [int(outage.branches[0]) for outage in n_minus_1(network, islanding=False)]
    sample = branches[:: max(len(branches) // 40, 1)]
    return pypower_seconds(network, sample) / len(sample) * states


def row(work: str, ours: object, peer: str = "", ratio: str = "") -> None:
    print(f"| {work} | {ours} | {peer} | {ratio} |", flush=True)


def listed(name: str, folder: Path) -> None:
    case, outages, secure = CASES / f"pglib_opf_{name}.m", LISTS / f"{name}.csv", folder / "secure.m"
    network = read_network(case)
    branches = [int(outage.branches[0]) for outage in read_contingencies(outages, network)]
    ours = ccopf("solve", case, "--contingencies", outages, *EMERGENCY, "--dispatch", secure)
    cost, (lowest, highest) = ours.result["cost"], BRACKETS[name]
    answer = f"{ours.result['status']}, {cost:.2f} $/h ({'in' if lowest <= cost <= highest else 'OUTSIDE'} its bracket)"
    work = f"`solve` {name}, {len(branches)} outages"
    if name == "case118_ieee":
        peer = casadi_opf.solve(network, branches, 1.2, 0.03)
        ratio = f"{peer.seconds / ours.result['seconds']:.0f}× for `solve()`"
        row(work, f"{answer}; {ours}", f"Ipopt's extensive form: {peer.cost:.2f} $/h, {peer.seconds:.1f} s", ratio)
    elif name in LARGE:
        loop = pypower_seconds(read_network(secure), branches)
        row(work, f"{answer}; {ours}", f"PYPOWER loop: {loop:.1f} s", f"{loop / ours.seconds:.1f}×")
        for which, file in (("that dispatch", secure), ("the case's own set-points", case)):
            check = ccopf("check", file, "--contingencies", outages, *EMERGENCY)
            loop = loop if file is secure else pypower_seconds(network, branches)
            ratio = f"{loop / check.seconds:.0f}×; {loop / check.result['seconds']:.0f}× for `check()`"
            row(f"`check` of {which}", f"{check.result['status']}; {check}", f"PYPOWER loop: {loop:.1f} s", ratio)
        tenth = ccopf("solve", case, *(f"--outage=branch:{branch}" for branch in branches[::10]), *EMERGENCY)
        growth = f"{ours.seconds / tenth.seconds:.1f}× the time, {ours.megabytes / tenth.megabytes:.1f}× the memory"
        row("Ten times the outages", growth, f"every tenth outage: {tenth}")
    else:
        row(work, f"{answer}; {ours}")


def main(*names: str) -> None:
    print("| Work | ccopf | Peer | Speed-up |\n|---|---|---|--:|")
    starts = [ccopf("solve", "ieee14", "--outage", "branch:5").seconds for _ in range(7)]
    row("`ccopf solve ieee14 --outage branch:5`", f"{statistics.median(starts):.2f} s, the median of 7")
    with tempfile.TemporaryDirectory() as folder:
        for name in names or BRACKETS:
            listed(name, Path(folder))
    if not names:
        everything = ccopf("solve", CASES / "pglib_opf_case1354_pegase.m", "--n-1", "branches")
        verdicts = Counter(state["verdict"] for state in everything.result["states"][1:])
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
        row(
            "`solve` case1354_pegase, all N-1, normal limits", f"{everything.result['status']} ({counts}); {everything}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
