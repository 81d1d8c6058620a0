"""A PSS/E .mon file: the branches, voltages and interfaces whose limits count."""

from collections.abc import Iterator
from math import inf

import numpy as np

from ccopf_dsl.describe.elements import Branch, Bus
from ccopf_dsl.describe.limits import Expression, Limit, flow
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import MOST_FINDINGS, InputError, refuse
from ccopf_dsl.files.lookup import WholeFileError, at, refuse_unfit
from ccopf_dsl.files.psse.automatic import WHERE, Equipment
from ccopf_dsl.files.psse.machines import overriding
from ccopf_dsl.files.psse.statements import (
    BUS,
    CIRCUIT,
    LABEL,
    NUMBER,
    Finder,
    Statement,
    number,
    pattern,
    series_injection,
    statements,
    unquoted,
)
from ccopf_dsl.files.psse.subsystems import SCOPE, Subsystems
from ccopf_dsl.files.remarks import Remarks
from ccopf_dsl.files.text import FilePath, briefly, shorten

_ALL = pattern(r"MONITOR ALL (?:BRANCHES|LINES)")
_WITHIN = pattern(rf"MONITOR (BRANCH|LINE|TIE)(?:ES|S)? {WHERE}")
_ONE = pattern(rf"(?:MONITOR (?:BRANCH|LINE) )?FROM {BUS} TO {BUS}(?: TO {BUS})?{CIRCUIT}")
_BARE = pattern(rf"{LABEL} {LABEL}()(?: {LABEL})?")
_LIST = pattern(r"(?:MONITOR )?(?:BRANCHES|LINES)")
_INTERFACE = pattern(rf"(?:MONITOR )?INTERFACE {LABEL}(?: RATINGS?((?: {NUMBER})+)(?: MW)?)?")
_VOLTAGE = pattern(rf"MONITOR VOLTAGE (RANGE|LIMITS?|DEVIATION) (?:ALL BUSES|{SCOPE})(?: {NUMBER}(?: {NUMBER})?)?")
_EXAMPLES = "MONITOR BRANCHES IN SUBSYSTEM 'NORTH' or MONITOR VOLTAGE RANGE AREA 1 0.95 1.05"
_RATINGS = ("rating", "rating_b", "rating_c")
_UNRATED = dict.fromkeys((*_RATINGS, "temporary_ratings", "emergency_rating"))
_HIGHEST = 2.0


def read_mon(
    path: FilePath, network: Network, subsystems: FilePath | None, skip_invalid: bool
) -> tuple[Network, list[Limit]]:
    """The network with only the limits that the file monitors, and those of its interfaces."""
    reader, findings, lines = _Reader(path, network, subsystems), list[str](), statements(path)
    for statement in lines:
        try:
            reader.take(statement)
        except WholeFileError:
            raise
        except InputError as error:
            findings.append(at(path, statement.line, ("this line is skipped: " * skip_invalid) + str(error)))
            if len(findings) >= MOST_FINDINGS and not skip_invalid:
                break
            refuse_unfit(path, len(findings))
    refuse([] if skip_invalid else findings)
    if not (reader.monitored or reader.watched.any() or reader.interfaces):
        raise InputError([*findings, at(path, None, "the file monitors nothing, so no limit would count")])
    (buses, branches), limits = reader.elements(), list(reader.limits())
    notices = [*findings, *(at(path, None, notice) for notice in reader.remarks.notices)]
    return overriding(network, buses=buses, branches=branches, notices=[briefly(path, one) for one in notices]), limits


class _Reader:
    def __init__(self, path: FilePath, network: Network, subsystems: FilePath | None) -> None:
        self._network, self._finder, self.remarks = network, Finder(network), Remarks()
        self._subsystems = Subsystems(self._finder, subsystems, path, self.remarks)
        self._equipment = Equipment(self._finder, self._subsystems)
        self.monitored: set[Id] = set()
        self.watched = np.zeros(len(network.buses), bool)
        self._range = np.full((2, len(network.buses)), np.nan)
        self.interfaces: dict[str, tuple[list[float], list[tuple[Branch, Id]]]] = {}
        """The ratings of each, and its branches with the bus that the flow leaves."""
        self._block: str | None = None
        """The name of the interface whose branches are being listed; empty within a plain list."""

    def take(self, statement: Statement) -> None:
        text = statement.text
        if text.upper() in ("END", "BUSNAMES", "BUSNUMBERS"):
            self._block = None if statement.is_end else self._block
        elif _ALL.fullmatch(text):
            self.monitored.update(self._network.tables.branches.ids)
        elif match := _WITHIN.fullmatch(text):
            chosen = self._equipment.branches(match[1].upper(), match.groups()[1:])
            self.monitored.update(id for k in chosen for id in self._equipment.pieces[k])
        elif match := _VOLTAGE.fullmatch(text):
            self._voltage(statement, *match.groups())
        elif _LIST.fullmatch(text):
            self._block = ""
        elif match := _INTERFACE.fullmatch(text):
            self._block = name = unquoted(match[1], "interface")
            ratings = list(map(number, (match[2] or "").split()))
            if name in self.interfaces or min(ratings, default=0) < 0 or ratings[:1] == [0]:
                raise InputError("give each interface its own name, and a rating above 0")
            self.interfaces[name] = ratings, []
            if any(ratings[3:]):
                self.remarks.add("an interface's ratings after the third are left out", name)
        elif match := _ONE.fullmatch(text) or (_BARE.fullmatch(text) if self._block is not None else None):
            branches = self._finder.circuit(list(match.groups()[:3]), match[4])[0]
            if self._block in self.interfaces:
                bus = self._finder.bus(match[1])
                first = next(one for one in branches if bus in (one.from_bus, one.to_bus))
                self.interfaces[str(self._block)][1].append((first, bus))
            else:
                self.monitored.update(branch.id for branch in branches)
        else:
            raise InputError(f"{shorten(text, 80)} cannot be read; write such as {_EXAMPLES}")

    def _voltage(self, statement: Statement, kind: str, scope: str | None, label: str, *ends: str | None) -> None:
        buses = self._subsystems.scope(scope, label) if scope else np.ones(len(self.watched), bool)
        if kind.upper() == "DEVIATION":
            self.remarks.add("limits on the deviation of a voltage are left out", f"line {statement.line}")
            return
        if kind.upper() == "RANGE":
            low, high = number(ends[0] or "nothing"), number(ends[1]) if ends[1] else _HIGHEST
            if not 0 <= low < high:
                raise InputError(f"the range {low:g} to {high:g} p.u. is empty; give the low end first")
            self._range[:, buses] = [[low], [high]]
        self.watched |= buses

    def elements(self) -> tuple[list[Bus], list[Branch]]:
        # A branch that is open now counts once an outage closes it.
        branches = [
            one if one.id in self.monitored or not one.in_service else self._unrated(one)
            for one in self._network.branches
        ]
        ranges = zip(self._network.buses, self.watched.tolist(), *self._range.tolist(), strict=True)
        return [self._bus(*each) for each in ranges], branches

    def _unrated(self, branch: Branch) -> Branch:
        lowest = min(branch.rating, branch.rating_b, branch.rating_c, branch.emergency_rating or inf)
        if lowest == inf and not branch.temporary_ratings:
            return branch
        self.remarks.add("branches that are not monitored have no rating", f"branch {branch.id}")
        return branch.replace(**_UNRATED)

    def _bus(self, bus: Bus, watched: bool, low: float, high: float) -> Bus:
        if bus.star_point or (watched and np.isnan(low)):
            return bus
        if not watched:
            self.remarks.add("buses that are not monitored have voltage limits only in the base state", f"bus {bus.id}")
            return bus.replace(emergency_vm_min=0.0, emergency_vm_max=max(_HIGHEST, min(bus.vm_max, 1e3)))
        both = max(low, bus.vm_min), min(high, bus.vm_max)
        vm_min, vm_max = both if both[0] <= both[1] else (low, high)
        return bus.replace(vm_min=vm_min, vm_max=vm_max, emergency_vm_min=low, emergency_vm_max=high)

    def limits(self) -> Iterator[Limit]:
        """Without ratings of its own, an interface has the sums of its branches'."""
        for name, (given, branches) in self.interfaces.items():
            sums = [sum(_rating(branch, field) for branch, _ in branches) for field in _RATINGS]
            most, *emergency = [*given, 0, 0][:3] if given else sums
            if not branches or most == inf:
                self.remarks.add("interfaces without branches or without a rating are left out", name)
                continue
            if any(series_injection(self._network, branch) for branch, _ in branches):
                self.remarks.add("interfaces do not count the power of a unified power flow controller", name)
            flows = (flow(one.id, end="from" if one.from_bus == bus else "to") for one, bus in branches)
            total = Expression([term for one in flows for term in one.terms])
            b, c = (None if rating in (0, most) else rating for rating in emergency)
            yield Limit(total, at_least=-most, at_most=most, rating_b=b, rating_c=c, name=name)


def _rating(branch: Branch, field: str) -> float:
    own: float = getattr(branch, field)
    return branch.rating if own == inf else own
