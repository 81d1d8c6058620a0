"""Every branch and generator outage under `Automatic()`, as whole `ccopf` commands, in PYPOWER loops.

A loop is one power flow for each outage, estimated from a sample of the branch outages that split nothing.
"""

import sys
from collections import Counter

from pglib import CASES
from scale import EMERGENCY, ccopf, pypower_seconds, row

from ccopf_dsl import Study, n_minus_1, read_network

NAMES = ("case118_ieee", "case500_goc", "case1354_pegase")
SAMPLE = 60


def main(*names: str) -> None:
    print("| Work | ccopf | Peer | Loops |\n|---|---|---|--:|")
    for name in names or NAMES:
        case = CASES / f"pglib_opf_{name}.m"
        network = Study(read_network(case)).solve().dispatched_network()
        branches = [int(outage.branches[0]) for outage in n_minus_1(network, islanding=False)]
        sample = branches[:: max(len(branches) // SAMPLE, 1)]
        ours = ccopf("solve", case, "--n-1", "all", "--coupling", "automatic", *EMERGENCY)
        outages = ours.result["states"][1:]
        loop = pypower_seconds(network, sample) / len(sample) * len(outages)
        failing = Counter(state["verdict"] for state in outages if state["verdict"] != "secure")
        counts = ", ".join(f"{count} {verdict}" for verdict, count in failing.most_common())
        answer = f"{ours.result['status']} ({counts}), {ours.result['cost']:.2f} $/h; {ours}"
        row(f"{name}, {len(outages)} outages", answer, f"PYPOWER loop: {loop:.1f} s", f"{ours.seconds / loop:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
