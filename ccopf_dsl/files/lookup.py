"""From the way a file names things to a network's elements, and from findings back to a file's lines."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from ccopf_dsl.describe.demand import own_bus
from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import Finding, InputError
from ccopf_dsl.files.text import FilePath, shorten

_Element = TypeVar("_Element", Branch, Generator)
_MOST_SKIPPED = 10_000


class WholeFileError(InputError):
    """Findings that have their own place, and that passing over one entry would not mend."""


class CopyError(InputError):
    """A copy of the network's own file cannot hold what has changed."""


class Lookup:
    """Finds branches by their buses and circuit, and generators by their bus and unit.

    A circuit or unit is the element's own field or, if that is empty, its 1-based position among the
    parallel branches or the generators of its bus. Blanks around it and letter case do not count.
    A miss raises an `InputError` that lists what there is, for the reader to put its file and line before.
    Where branches are `directed`, one circuit may name a branch each way.
    """

    def __init__(self, network: Network, *, directed: bool = False) -> None:
        self._buses, self._directed = network.tables.buses, directed
        self._parallel: dict[frozenset[Id], list[Branch]] = defaultdict(list)
        self._units: dict[Id, list[Generator]] = defaultdict(list)
        for branch in network.branches:
            self._parallel[frozenset((branch.from_bus, branch.to_bus))].append(branch)
        for generator in network.generators:
            self._units[own_bus(self._buses, generator)].append(generator)
        # A busbar's first bus that has no generator of its own stands for its sections.
        own = set(self._units)
        for generator in (one for one in network.generators if one.bus not in own):
            self._units[generator.bus].append(generator)

    def branch(self, from_bus: Id, to_bus: Id, circuit: str | None = None) -> Branch:
        """The branch between two buses, in either direction. Without a circuit there must be only one."""
        self._need_buses(from_bus, to_bus)
        branches = self._parallel.get(frozenset((from_bus, to_bus)), [])
        found = _named(branches, [branch.circuit for branch in branches], circuit)
        if self._directed and len(found) > 1:
            found = [branch for branch in found if branch.from_bus == from_bus] or found
        if len(found) == 1:
            return found[0]
        labels = _labels([branch.circuit for branch in branches])
        raise _miss("branch", f"between buses {from_bus} and {to_bus}", "circuit", circuit, labels, len(found))

    def generator(self, bus: Id, unit: str | None = None) -> Generator:
        """The generator at a bus. Without a unit there must be only one."""
        self._need_buses(bus)
        generators = self._units.get(bus, [])
        own = [generator.unit for generator in generators]
        found = _named(generators, own, unit)
        if len(found) == 1:
            return found[0]
        raise _miss("generator", f"at bus {bus}", "unit", unit, _labels(own), len(found))

    def generators(self, bus: Id) -> list[Generator]:
        return self._units.get(bus, [])

    def _need_buses(self, *ids: Id) -> None:
        if missing := [shorten(repr(id)) for id in ids if id not in self._buses]:
            raise InputError(f"the network has no bus {' or '.join(missing)}")


def _labels(own: Sequence[str]) -> list[str]:
    return [label.strip() or str(position) for position, label in enumerate(own, 1)]


def _named(elements: list[_Element], own: Sequence[str], wanted: str | None) -> list[_Element]:
    if wanted is None:
        return elements
    labelled = list(zip(elements, _labels(own), strict=True))
    exact = [element for element, label in labelled if label == wanted.strip()]
    return exact or [element for element, label in labelled if _loose(label) == _loose(wanted)]


def _loose(label: str) -> str:
    return label.strip().casefold().lstrip("0")  # Spreadsheets turn 01 into 1.


def _miss(noun: str, place: str, key: str, wanted: str | None, labels: list[str], count: int) -> InputError:
    known = shorten(", ".join(labels))
    if not labels:
        return InputError(f"the network has no {noun} {place}")
    if wanted is None:
        return InputError(f"there is more than one {noun} {place}; give the {key}, one of {known}")
    shown = shorten(wanted.strip())
    if count:
        return InputError(f"more than one {noun} {place} has {key} {shown}; give each its own, or name it by its id")
    return InputError(f"no {noun} {place} has {key} {shown}; choose from {known}")


def refuse_unfit(path: FilePath, skipped: int) -> None:
    if skipped > _MOST_SKIPPED:
        raise WholeFileError(f"{path}: over {_MOST_SKIPPED:,} entries are invalid; check that it is for this network")


def at(path: FilePath, line: int | None, message: str) -> str:
    """A finding or notice as users see it: "grid.m, line 84: ..."."""
    return f"{path}, line {line}: {message}" if line else f"{path}: {message}"


def located(findings: Iterable[Finding], path: FilePath, lines: Mapping[str, Sequence[int]]) -> list[str]:
    """The findings of a `Network`, each with its file and line.

    `lines` gives the line of every row, for any of "buses", "branches", "generators" and "dc_lines".
    """
    messages = []
    for finding in findings:
        known = lines.get(finding.table or "", ())
        line = known[finding.row] if finding.row is not None and finding.row < len(known) else None
        messages.append(at(path, line, finding.message))
    return messages
