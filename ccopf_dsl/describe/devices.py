"""Users' own equipment that answers to the voltage of its bus, such as an SVC with a droop."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Complexes
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, Value, as_tuple, is_number
from ccopf_dsl.errors import refuse


def _pieces(given: Any) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(as_tuple, as_tuple(given)))


@frozen(repr=False)
class Curve(Value):
    """A device's block of the model: the MW `p` and the MVAr `q` that it injects, by its bus's voltage V in p.u.

    The rising voltages in `corners` divide the curve into pieces, which must meet there. `p` and `q` are empty, or
    list the pieces from the lowest voltage up, each as (a, b, c) for a + b × V + c × V².
    """

    p: tuple[tuple[float, ...], ...] = field(default=(), kw_only=True, converter=_pieces)
    q: tuple[tuple[float, ...], ...] = field(default=(), kw_only=True, converter=_pieces)
    corners: tuple[float, ...] = field(default=(), kw_only=True, converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        refuse([*self._malformed()] or self._jumps())

    @classmethod
    def through(cls, vm: Sequence[float], *, p: Sequence[float] = (), q: Sequence[float] = ()) -> "Curve":
        """Straight lines through the MW and MVAr at these voltages, and flat beyond the first and the last."""
        vm, given = cls(corners=vm).corners, {"p": as_tuple(p), "q": as_tuple(q)}
        refuse(
            f"Curve.through: {name} is {values!r}; give a finite number for each of the {len(vm)} voltages"
            for name, values in given.items()
            if values and not (len(values) == len(vm) and all(map(is_number, values)))
        )

        def lines(values: Sequence[float]) -> list[tuple[float, float, float]]:
            slopes = (np.diff(values) / np.diff(vm)).tolist()
            between = [(y - slope * v, slope, 0.0) for v, y, slope in zip(vm, values, slopes, strict=False)]
            return [(values[0], 0.0, 0.0), *between, (values[-1], 0.0, 0.0)]

        return cls(corners=vm, **{name: lines(values) for name, values in given.items() if values})

    @property
    def coefficients(self) -> Complexes:
        """A row (a, b, c) for each piece, in MW + j MVAr."""
        p, q = (np.array(pieces or np.zeros((len(self.corners) + 1, 3)), float) for pieces in (self.p, self.q))
        return p + 1j * q

    def __call__(self, vm: float) -> complex:
        return complex(self.coefficients[np.searchsorted(self.corners, vm)] @ (1, vm, vm * vm))

    def _malformed(self) -> Iterator[str]:
        if not (all(map(is_number, self.corners)) and (np.diff([0, *self.corners]) > 0).all()):
            yield f"Curve: corners is {self.corners!r}; give voltages in p.u., above 0 and rising"
        count = len(self.corners) + 1
        for name, pieces in (("p", self.p), ("q", self.q)):
            if pieces and not (len(pieces) == count and all(len(x) == 3 and all(map(is_number, x)) for x in pieces)):
                yield f"Curve: {name} is {pieces!r}; give (a, b, c) for each of its {count} pieces, as finite numbers"

    def _jumps(self) -> Iterator[str]:
        pieces = self.coefficients
        for vm, step in zip(self.corners, np.diff(pieces, axis=0), strict=True):
            if (jump := abs(step @ (1, vm, vm * vm))) > 1e-9 * abs(pieces).max():
                yield f"Curve: it jumps by {jump:.3g} MVA at {vm:g} p.u.; make its pieces meet at each corner"


class Device(Value):
    """A description, a block of the model and a clause of the check. Every backend, power flow and view follows.

    A subclass has a `name` and a `bus`, and acts in every state in which that bus is energised. If it also has
    a `generator` at that bus, it acts only while the generator runs, and so an outage can take it out.

    What it injects is no part of that generator's output or limits. A device balances no island, and holds no voltage.
    """

    __slots__ = ()
    name: str
    """In results. Each device of a study needs its own."""
    bus: Id
    generator: Id | None = None

    def block(self, network: Network) -> Curve:
        """For the model: what it injects, as a curve."""
        raise NotImplementedError(f"{type(self).__name__} must define block(network)")

    def injection(self, network: Network, vm: float) -> complex:
        """For the check, which never reads the block: the MW + j MVAr that it injects at this voltage."""
        raise NotImplementedError(f"{type(self).__name__} must define injection(network, vm)")


def findings(network: Network, devices: Sequence[Device]) -> Iterator[str]:
    """What is wrong with a study's `devices`."""
    names, (buses, _, generators, _) = set(), network.tables
    for device in devices:
        name, bus, unit = getattr(device, "name", None), getattr(device, "bus", None), device.generator
        if not isinstance(name, str) or name in names:
            yield f"device {device!r}: its name is {name!r}; list each device once, under a name of its own"
            continue
        names.add(name)
        owner = f"device {name}"
        if unknown := [*buses.unknown(owner, [bus]), *generators.unknown(owner, as_tuple(unit))]:  # type: ignore[list-item]
            yield from unknown
        elif (busbar := network.bus(device.bus).busbar) is not None:
            yield f"{owner}: bus {bus} is a section of a busbar, whose elements are all at bus {busbar}; give that bus"
        elif unit is not None and network.generator(unit).bus != bus:
            yield f"{owner}: generator {unit} is not at bus {bus}; give one that is, or None"
        elif not isinstance(block := device.block(network), Curve):
            yield f"{owner}: its block is {block!r:.60}; return a Curve"
        elif not np.isfinite(np.complex128(device.injection(network, 1.0))):
            yield f"{owner}: its injection at 1 p.u. is {device.injection(network, 1.0)!r}; return MW + 1j * MVAr"
