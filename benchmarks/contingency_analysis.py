"""`check()` of long outage lists at the plain optimum, beside lightsim2grid's contingency analysis at its best.

Its time is the least of a few runs on as many threads as there are cores, with the first power flow and the branches'
flows. It holds every voltage and compares nothing with a limit. Ours is the least of as many whole calls.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from pglib import CASES
from scale import LARGE, LISTS, row

from ccopf_dsl import Automatic, Network, SameDispatch, Study, read_contingencies, read_network
from ccopf_dsl.files.matpower.tables import case_fields

RUNS = 3


def least_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(RUNS):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def lightsim_seconds(network: Network, branches: list[int]) -> float:
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    fields = case_fields(network)
    tables = {name: np.array(fields[name], float) for name in ("bus", "gen", "branch")}
    with warnings.catch_warnings(action="ignore"):
        grid = init_from_matpower({"baseMVA": network.base_mva, **tables})
    # It numbers the lines first, and then the transformers.
    number = np.argsort(np.argsort(tables["branch"][:, 8:10].any(axis=1), kind="stable"))
    start = tables["bus"][:, 7] * np.exp(1j * np.radians(tables["bus"][:, 8]))

    def analysis() -> None:
        peer = ContingencyAnalysisCPP(grid)
        peer.change_algorithm(AlgorithmType.NRSing_KLU)
        peer.init_from_n_powerflow, peer.nb_thread = True, os.cpu_count()
        peer.add_multiple_n1(number[network.tables.branches.rows(branches)].tolist())
        peer.compute(start, 10, 1e-8)
        peer.compute_flows()
        assert peer.nb_converged() >= len(branches), "lightsim2grid did not solve every outage"

    return least_seconds(analysis)


def main(*names: str) -> None:
    print("| Work | ccopf | Peer | Share of its time |\n|---|---|---|--:|")
    for name in names or LARGE:
        network = Study(read_network(CASES / f"pglib_opf_{name}.m")).solve().dispatched_network()
        outages = read_contingencies(LISTS / f"{name}.csv", network)
        studies = [
            Study(network, outages, rule, emergency_rating=1.2, emergency_voltage=0.03)
            for rule in (SameDispatch(), Automatic())
        ]
        ours = [least_seconds(study.check) for study in studies]
        peer = lightsim_seconds(network, [int(outage.branches[0]) for outage in outages])
        for study, seconds in zip(studies, ours, strict=True):
            work = f"`check()` {name}, {len(outages)} outages, `{type(study.coupling).__name__}`"
            row(work, f"{seconds:.2f} s", f"lightsim2grid: {peer:.2f} s", f"{seconds / peer:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
