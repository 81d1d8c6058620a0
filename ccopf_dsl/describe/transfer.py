"""The two sides of a transfer, and how its MW are shared among their generators."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id, as_ids, is_id, listed
from ccopf_dsl.errors import InputError, refuse


@frozen(repr=False)
class Area:
    numbers: tuple[Id, ...]

    def __repr__(self) -> str:
        return f"area({', '.join(map(repr, self.numbers))})"


Side: TypeAlias = Id | Area | Iterable[Id | Area]


def area(*numbers: int) -> Area:
    """A side of a `transfer`: the running generators of these areas, but for those that the other side names."""
    return Area(tuple(one for group in numbers for one in as_ids(group)))


@frozen(eq=False)
class Shift:
    """From the outputs `p`, each generator moves by its `share` of a transfer. `room` is that of the two sides."""

    network: Network
    p: Floats
    share: Floats
    room: tuple[float, float]

    @classmethod
    def of(cls, network: Network, source: Side, sink: Side, p: Floats, running: Mask) -> "Shift":
        buses, _, generators, _ = network.tables
        sides, at = [as_ids(source), as_ids(sink)], generators.linked("bus", buses)  # type: ignore[arg-type]
        refuse(
            fault for pair in zip(("source", "sink"), sides, strict=True) for fault in _faults(network, *pair, running)
        )
        named, members = np.zeros((2, 2, len(p)), bool)
        for k, side in enumerate(sides):
            named[k, generators.rows(filter(is_id, side))] = True
            members[k] = np.isin(buses["area"][at], [n for one in side if isinstance(one, Area) for n in one.numbers])
        members = running & (named | (members & ~named[::-1]))
        if len(both := np.flatnonzero(members.all(axis=0))):
            ids = listed([generators.ids[row] for row in both])
            raise InputError(f"transfer: generator {ids} is in both the source and the sink; give each to one side")
        topology = Topology.of(network)
        if len(set(topology.islands(topology.closed)[at[members.any(axis=0)]])) > 1:
            raise InputError("transfer: these generators are in different islands; choose both sides within one")
        rooms = np.where(members, [generators["p_max"] - p, p - generators["p_min"]], 0).clip(0)
        if np.isinf(total := rooms.sum(axis=1)).all():
            raise InputError("transfer: neither side's room has an end; give the source a p_max, or the sink a p_min")
        # Generators with no limit share their side's part equally.
        weights = np.where(np.isinf(total)[:, None], np.isinf(rooms), rooms)
        up, down = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
        return cls(network, p, up - down, (float(total[0]), float(total[1])))

    def by(self, mw: float) -> Network:
        """The network with this transfer in its set-points."""
        units = list(self.network.generators)
        for row in np.flatnonzero(self.share).tolist():
            unit, p = units[row], float(self.p[row] + mw * self.share[row])
            units[row] = unit.replace(p=p, q=unit.q if unit.q_per_p is None else unit.q_per_p * p)
        return self.network.replace(generators=units)


def _faults(network: Network, name: str, side: tuple[object, ...], running: Mask) -> Iterator[str]:
    owner, (buses, _, generators, _) = f"transfer: the {name}", network.tables
    areas = sorted(set(buses["area"][generators.linked("bus", buses)][running].astype(int).tolist()))
    if not side or Area(()) in side:
        yield f"{owner} is empty; give generators, as in {name}=[2, 3], or an area, as in {name}=area(1)"
    for one in side:
        if isinstance(one, Area):
            for number in (number for number in one.numbers if number not in areas):
                yield f"{owner} is area {number!r}, where no generator runs; choose from {listed(areas, 20)}"
        elif not isinstance(one, int | str) or not is_id(one):
            yield f"{owner} holds {one!r:.60}; give a generator's id, or an area(...)"
        elif one not in generators:
            yield from generators.unknown(owner, [one])
        elif not running[generators.position[one]]:
            yield f"{owner} has generator {one}, which is not running; put it in service, or leave it out"
