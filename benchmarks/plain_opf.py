"""Plain OPF: our whole `solve()`, check included, against Ipopt's solve time alone on a polar CasADi model.

Run `python benchmarks/plain_opf.py [PGLIB_CASE ...]`. Times are wall seconds of one run each, after
both sides have solved a small case to load their libraries.
"""

import statistics
import sys

import casadi_opf
from pglib import CASES

from ccopf_dsl import Study, cases, read_network

NAMES = ("1354_pegase", "2000_goc", "2869_pegase", "3012wp_k", "9241_pegase")


def main(*names: str) -> None:
    casadi_opf.solve(read_network(CASES / "pglib_opf_case14_ieee.m"))
    Study(cases.ieee14()).solve()
    print("| Plain OPF | Status | Cost, $/h | Ipopt's cost, $/h | `solve()`, s | Ipopt alone, s | Speed-up |")
    print("|---|---|--:|--:|--:|--:|--:|")
    ratios = []
    for name in names or NAMES:
        network = read_network(CASES / f"pglib_opf_case{name}.m")
        ours, peer = Study(network).solve(), casadi_opf.solve(network)
        ratios.append(peer.seconds / ours.seconds)
        costs = f"{ours.cost:.2f} | {peer.cost:.2f}{'' if peer.converged else ' (did not converge)'}"
        times = f"{ours.seconds:.2f} | {peer.seconds:.2f} | {ratios[-1]:.1f}×"
        print(f"| {name} | {ours.status} | {costs} | {times} |", flush=True)
    print(f"| geometric mean | | | | | | {statistics.geometric_mean(ratios):.1f}× |")


if __name__ == "__main__":
    main(*sys.argv[1:])
