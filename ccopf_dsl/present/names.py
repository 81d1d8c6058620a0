"""Elements, outages and violations as an operator would name them."""

from functools import cached_property

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.present.wording import number, violation_text
from ccopf_dsl.verify.violation import Violation


class Names:
    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _transformers(self) -> set[Id]:
        return set(self.network.transformers)

    def bus(self, id: Id) -> str:
        """Such as "bus 7 (CAMDEN 138 kV)"."""
        bus = self.network.bus(id)
        return f"bus {id}{_aside(f'{_own(bus.name, id)} {_level(bus.base_kv)}')}"

    def branch(self, id: Id) -> str:
        """Such as "line 336 (EASTOVER to CAMDEN 138 kV)"."""
        branch = self.network.branch(id)
        ends, noun = (branch.from_bus, branch.to_bus), "transformer" if id in self._transformers else "line"
        where = f"{' to '.join(map(self._place, ends))} {_level(*(self.network.bus(end).base_kv for end in ends))}"
        return f"{noun} {id}{_aside(_own(branch.name, id), where)}"

    def generator(self, id: Id) -> str:
        """Such as "generator 3 (at EASTOVER 13.8 kV)"."""
        unit = self.network.generator(id)
        where = f"at {self._place(unit.bus)} {_level(self.network.bus(unit.bus).base_kv)}"
        return f"generator {id}{_aside(_own(unit.name, id), where)}"

    def lost(self, outage: Outage) -> str:
        """What an outage takes out; empty if it only closes or changes something."""
        lost = [*map(self.branch, outage.branches), *map(self.generator, outage.generators)]
        return listed([*lost, *map(self.bus, outage.buses), *(f"DC line {id}" for id in outage.dc_lines)], 3)

    def element(self, one: Violation) -> str:
        noun = one.element.removesuffix(f" {one.id}")
        return getattr(self, noun)(one.id) if noun in ("bus", "branch", "generator") else one.element

    def violation(self, one: Violation) -> str:
        """Such as "line 336 (EASTOVER to CAMDEN 138 kV) is at 114% of 320 MVA"."""
        element = self.element(one)
        if one.kind in ("flow", "current") and one.limit > 0:
            return f"{element} is at {percent(100 * one.value / one.limit)} of {number(one.limit)} {one.unit}"
        if one.kind in ("vm_min", "vm_max"):
            side = "below" if one.kind == "vm_min" else "above"
            digits = 3 if one.amount > 1e-3 else 5
            return f"{element} is at {one.value:.{digits}f} p.u., {side} {number(one.limit)}"
        return violation_text(one._replace(element=element))

    def _place(self, id: Id) -> str:
        return _own(self.network.bus(id).name, id) or f"bus {id}"


def percent(value: float) -> str:
    """With decimals only where a loading would otherwise read as its rating."""
    return f"{value:.0f}%" if abs(value - 100) >= 1 else f"{round(value, 2):g}%"


def _own(name: str, id: Id) -> str:
    """A name that says more than the id."""
    return "" if name.strip().isdecimal() or name.strip() == str(id) else " ".join(name.split())


def _level(*kv: float) -> str:
    """Cases without base voltages give 0 or 1."""
    return f"{'/'.join(f'{one:g}' for one in dict.fromkeys(kv))} kV" if min(kv) > 0 and set(kv) != {1} else ""


def _aside(*parts: str) -> str:
    text = ", ".join(part.strip() for part in parts if part.strip())
    return f" ({text})" if text else ""
