"""Gathers the rows of a list into outages, and the faults of all of them into one error."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage, is_in_service
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import MOST_FINDINGS, InputError, notify, refuse
from ccopf_dsl.files.lookup import refuse_unfit
from ccopf_dsl.files.text import briefly, shorten


class Collector:
    """`source` starts every message, and `unit` is what its rows are called: lines, or a sheet's rows.

    With `skip`, a row that cannot be used gives a `Notice`, and refuses nothing.
    """

    def __init__(
        self, source: str, network: Network, findings: Iterable[str] = (), unit: str = "line", *, skip: bool = False
    ) -> None:
        self._source, self._network, self._unit, self._skip = source, network, unit, skip
        self._findings = list(findings)
        self._skipped: list[tuple[str, str]] = []
        # By name, or by the elements of an unnamed row: the line of each element.
        self._groups: dict[object, dict[tuple[str, Id], int]] = {}
        self._line = 0

    @contextmanager
    def row(self, line: int, name: str | None = None) -> Iterator[None]:
        """Turns an `InputError` about this row into findings. If it has a `name`, even "", it may be skipped."""
        self._line = line
        try:
            yield
        except InputError as error:
            place = f"{self._source}, {self._unit} {line}"
            if self._skip and name is not None:
                what = f"contingency {shorten(name)}" if name else "this row"
                self._skipped += [(name, f"{place}: {what} is skipped: {found.message}") for found in error.findings]
                refuse_unfit(self._source, len(self._skipped))
                return
            self._findings += [f"{place}: {found.message}" for found in error.findings]
            if len(self._findings) >= MOST_FINDINGS:
                raise InputError([*self._findings, f"{self._source}: reading stopped here"]) from None

    def add(self, name: str, elements: Iterable[Branch | Generator]) -> None:
        """The elements of one row. Rows with one name go out together; an unnamed row stands alone."""
        keyed = {("branch" if isinstance(one, Branch) else "generator", one.id): one for one in elements}
        group, faults = self._groups.get(key := name or frozenset(keyed), {}), []
        for (noun, id), element in keyed.items():
            if (noun, id) in group:
                faults.append(f"{noun} {id} is already listed on {self._unit} {group[noun, id]}; list it once")
            elif not is_in_service(self._network, element):
                faults.append(f"{noun} {id} is already out of service; remove it from the list")
        refuse(faults)
        self._groups.setdefault(key, group).update(dict.fromkeys(keyed, self._line))

    def outages(self) -> tuple[Outage, ...]:
        """A contingency with a row that is skipped is skipped whole, since the rest of it would be another."""
        refuse(self._findings)
        for name, _ in self._skipped:
            self._groups.pop(name, None)
        skipped = [notice for _, notice in self._skipped]
        if not self._groups:
            raise InputError([*skipped, f"{self._source}: the list holds no outage; add one, or leave the list out"])
        for notice in skipped:
            notify(briefly(self._source, notice))
        return tuple(
            Outage(
                branch=[id for noun, id in group if noun == "branch"],
                generator=[id for noun, id in group if noun == "generator"],
                name=name if isinstance(name, str) else "",
            )
            for name, group in self._groups.items()
        )
