"""Gathers the rows of a list into outages, and the faults of all of them into one error."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError, refuse

MOST_FINDINGS = 1000


class Collector:
    """`source` starts every message, and `unit` is what its rows are called: lines, or a sheet's rows."""

    def __init__(self, source: str, network: Network, findings: Iterable[str] = (), unit: str = "line") -> None:
        self._source, self._network, self._unit = source, network, unit
        self._findings = list(findings)
        # By name, or by the elements of an unnamed row: the line of each element.
        self._groups: dict[object, dict[tuple[str, Id], int]] = {}
        self._line = 0

    @contextmanager
    def row(self, line: int) -> Iterator[None]:
        """Turns an `InputError` about this row into findings."""
        self._line = line
        try:
            yield
        except InputError as error:
            self._findings += [f"{self._source}, {self._unit} {line}: {found.message}" for found in error.findings]
            if len(self._findings) >= MOST_FINDINGS:
                raise InputError([*self._findings, f"{self._source}: reading stopped here"]) from None

    def add(self, name: str, elements: Iterable[Branch | Generator]) -> None:
        """The elements of one row. Rows with one name go out together; an unnamed row stands alone."""
        keyed = {("branch" if isinstance(one, Branch) else "generator", one.id): one for one in elements}
        group = self._groups.setdefault(name or frozenset(keyed), {})
        faults = []
        for (noun, id), element in keyed.items():
            if (noun, id) in group:
                faults.append(f"{noun} {id} is already listed on {self._unit} {group[noun, id]}; list it once")
            elif not is_closed(self._network, element):
                faults.append(f"{noun} {id} is already out of service; remove it from the list")
            group.setdefault((noun, id), self._line)
        refuse(faults)

    def outages(self) -> tuple[Outage, ...]:
        refuse(self._findings)
        if not self._groups:
            raise InputError(f"{self._source}: the list holds no outage; add one, or leave the list out")
        return tuple(
            Outage(
                branch=[id for noun, id in group if noun == "branch"],
                generator=[id for noun, id in group if noun == "generator"],
                name=name if isinstance(name, str) else "",
            )
            for name, group in self._groups.items()
        )


def is_closed(network: Network, element: Branch | Generator) -> bool:
    buses = (element.from_bus, element.to_bus) if isinstance(element, Branch) else (element.bus,)
    return element.in_service and all(network.bus(bus).in_service for bus in buses)
