"""solution1.txt and solution2.txt. The second can be gigabytes, so it is written a state at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.go.folder import SOLUTION_FILES, scenario_files
from ccopf_dsl.files.go.network import read_scored_raw
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import FilePath, as_path


class SolvedState(NamedTuple):
    """In p.u., degrees, MW and MVAr, and in the network's order. `b_shunt` is each bus's whole shunt."""

    name: str
    vm: Floats
    va: Floats
    b_shunt: Floats
    p: Floats
    q: Floats
    running: Mask


def write_solution(
    folder: FilePath, scenario: FilePath, network: Network, base: SolvedState, outages: Iterable[SolvedState]
) -> None:
    blocks, (first, second) = _Blocks(scenario, network), (as_path(folder) / name for name in SOLUTION_FILES)
    # The long one goes first, so that a run that is cut short leaves no files of two different answers.
    write_atomically(second, blocks.after(base, outages))
    write_atomically(first, blocks.state(base))


class _Blocks:
    """The text of each section is one template, since that formats several times faster than a line at a time."""

    def __init__(self, scenario: FilePath, network: Network) -> None:
        own, fixed = read_scored_raw(scenario_files(scenario).raw)
        units = [(unit.bus, unit.unit) for unit in own.generators]
        if own.tables.buses.ids != network.tables.buses.ids or units != [(u.bus, u.unit) for u in network.generators]:
            raise InputError(f"{scenario}: its buses and generators are not this result's; give the scenario solved")
        self._fixed, self._shares = np.array(fixed), network.tables.generators["participation"]
        self._switched = np.array([bus.shunt_range is not None for bus in own.buses])
        # Next to a tiny impedance, the last digits of a voltage are megawatts of priced mismatch.
        buses = (f"{bus.id},%.14f,%.13f,{'%.10f' if bus.shunt_range else '0'}\n" for bus in own.buses)
        rows = (f"{bus},'{unit.replace('%', '%%')}',%.10f,%.10f\n" for bus, unit in units)
        parts = "--bus section\ni,v,theta,b\n", *buses, "--generator section\ni,id,p,q\n", *rows
        self._template = "".join(parts).encode()
        self._written = np.c_[np.ones((len(fixed), 2), bool), self._switched]

    def state(self, at: SolvedState) -> bytes:
        buses = np.c_[at.vm, at.va, at.b_shunt - self._fixed][self._written]
        return self._template % (*buses.tolist(), *np.c_[at.p, at.q].ravel().tolist())

    def after(self, base: SolvedState, outages: Iterable[SolvedState]) -> Iterator[bytes]:
        for at in outages:
            # A unit that has stopped at a limit has moved less than its share, so the furthest shows the imbalance.
            sharing = at.running & (self._shares > 0)
            moves = np.r_[0.0, (at.p - base.p)[sharing] / self._shares[sharing]]
            yield f"--contingency\nlabel\n{at.name}\n".encode()
            yield self.state(at)
            yield f"--delta section\ndelta\n{float(moves[abs(moves).argmax()])!r}\n".encode()
