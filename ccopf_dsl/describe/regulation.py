"""Which buses the generators can regulate from afar."""

from collections import defaultdict, deque

import numpy as np

from ccopf_dsl.arrays import Ints
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.topology import Topology


class Routes:
    """A unit has a say in a remote voltage only along closed branches that pass no other regulated bus.

    Without such a route no output of its would move that voltage, so it holds its own bus.
    """

    def __init__(self, network: Network) -> None:
        buses, _, generators, lines = network.tables
        ends = [lines.linked(end, buses) for end in ("from_bus", "to_bus")]
        self._own = np.concatenate([generators.linked("bus", buses), *ends])
        named = np.r_[generators.linked("regulated_bus", buses), np.full(2 * len(lines), -1)]
        self.named = self.intact = np.where(named < 0, self._own, named)
        """By unit: the bus that it is set to regulate, and the one that it can with nothing out."""
        self._users: dict[int, list[int]] = defaultdict(list)
        if not len(remote := np.flatnonzero(self.named != self._own)):
            return
        ranged = [(generators["q_max"] > generators["q_min"]) * generators["holds_voltage"] * generators["in_service"]]
        ranged += [(lines[f"q_{end}_max"] > lines[f"q_{end}_min"]) * lines["in_service"] for end in ("from", "to")]
        self._held, topology = set(self.named[np.concatenate(ranged) > 0].tolist()), Topology.of(network)
        self._links: dict[int, list[tuple[int, int]]] = defaultdict(list)
        closed = np.flatnonzero(topology.closed)
        for branch, f, t in np.c_[closed, topology.f[closed], topology.t[closed]].tolist():
            self._links[f].append((t, branch))
            self._links[t].append((f, branch))
        self.intact = self.named.copy()
        for unit in remote.tolist():
            if not (route := self._route(unit, set())):
                self.intact[unit] = self._own[unit]
            for branch in route:
                self._users[branch].append(unit)

    def without(self, opened: Ints | list[int]) -> Ints:
        """The bus that each unit can regulate with these branches open: `intact` itself, if none loses its route."""
        if not self._users:
            return self.intact
        out = set(map(int, opened))
        lost = [unit for branch in out for unit in self._users.get(branch, ()) if not self._route(unit, out)]
        if not lost:
            return self.intact
        aim = self.intact.copy()
        aim[lost] = self._own[lost]
        return aim

    def _route(self, unit: int, out: set[int]) -> tuple[int, ...]:
        """The branches of a shortest one; empty if there is none."""
        start, end = int(self._own[unit]), int(self.named[unit])
        waiting, seen = deque[tuple[int, tuple[int, ...]]]([(start, ())]), {start}
        while waiting:
            bus, route = waiting.popleft()
            for other, branch in self._links[bus]:
                if branch in out or other in seen:
                    continue
                if other == end:
                    return (*route, branch)
                seen.add(other)
                if other not in self._held:
                    waiting.append((other, (*route, branch)))
        return ()
