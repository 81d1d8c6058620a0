"""Who lives, balances and holds a voltage in a state, as the manual words it, for the networks that the kit draws.

It reads only the network and the outage.
"""

from collections import Counter


def load(bus):
    return max(bus.p_load + bus.p_embedded, 0)


def drawn_at(bus, vm):
    """The MVA that its loads draw at this voltage, net of embedded generation."""
    if not bus.loads:
        return complex(bus.p_load, bus.q_load)
    p = sum(one.p + one.p_current * vm + one.p_impedance * vm**2 for one in bus.loads)
    return complex(p, sum(one.q + one.q_current * vm + one.q_impedance * vm**2 for one in bus.loads))


def is_load(unit):
    return unit.p_min < 0 and unit.p_max <= 0


def capacity(units):
    return round(sum(max(unit.p_max, 0) for unit in units), 6)


def judged_mva(network):
    """The base MVA or the total load, whichever is less. With no load, what embedded generation exports."""
    flexible = sum(-unit.p_min for unit in network.generators if unit.in_service and is_load(unit))
    total = sum(map(load, network.buses)) + flexible or -sum(bus.p_load for bus in network.buses)
    return min(total or network.base_mva, network.base_mva)


def pieces(buses, branches):
    """The sets of buses that these branches join, in file order."""
    found = [{bus} for bus in buses]
    for branch in branches:
        joined = [piece for piece in found if {branch.from_bus, branch.to_bus} & piece]
        for other in joined[1:]:
            joined[0].update(other)
            found.remove(other)
    return found


class Roles:
    """`tied` says that some choice fell to the number or the order of buses, which a twin network may change."""

    def __init__(self, network, outage=None):
        self.network, self.tied = network, False
        opened, stopped = (outage.branches, outage.generators) if outage else ((), ())
        self.available = [g for g in network.generators if g.in_service and g.id not in stopped]
        intact = [b for b in network.branches if b.in_service and b.id not in opened]
        self.pieces = self.islands = pieces([bus.id for bus in network.buses], intact)
        if outage:
            base = Roles(network)
            self.islands = [piece for island in base.islands for piece in self._living(island, base)]
        self.live = set().union(*self.islands)
        self.running = self.units(self.live)
        self.holders = [unit for unit in self.running if self._holds(unit)]
        self.balancing = [unit for island in self.islands for unit in self._balancing(island)]

    def units(self, buses):
        return [unit for unit in self.available if unit.bus in buses]

    def fed_by_link(self, island):
        return not any(unit.p_max > 0 for unit in self.units(island))

    @staticmethod
    def _holds(unit):
        return unit.holds_voltage and unit.q_min < unit.q_max and unit.q_per_p is None

    def _loaded(self, buses):
        drawing = (bus for bus in map(self.network.bus, buses) if load(bus) or bus.g_shunt > 0)
        return any(drawing) or any(map(is_load, self.units(buses)))

    def _viable(self, piece):
        ends = [(d.from_bus, d.q_from_min < d.q_from_max) for d in self.network.dc_lines if d.in_service]
        ends += [(d.to_bus, d.q_to_min < d.q_to_max) for d in self.network.dc_lines if d.in_service]
        ranges = [has_range for bus, has_range in ends if bus in piece]
        fed, held = capacity(self.units(piece)) or ranges, any(map(self._holds, self.units(piece))) or any(ranges)
        return fed and held

    def _living(self, island, base):
        parts = [piece for piece in self.pieces if piece <= island]
        if len(parts) == 1:
            return parts
        references = {unit.bus for unit in base.balancing} & island
        viable = [piece for piece in parts if self._viable(piece)]
        viable = [piece for piece in viable if self._loaded(piece)] or viable

        def merit(piece):
            total = round(sum(load(self.network.bus(bus)) for bus in piece), 6)
            return capacity(self.units(piece)), bool(piece & references), total

        best = max(viable, key=lambda piece: (merit(piece), len(piece)), default=None)
        self.tied |= sum(merit(piece) == merit(best) for piece in viable) > 1
        return [piece for piece in viable if piece is best or (len(references) > 1 and piece & references)]

    def _balancing(self, island):
        able = [unit for unit in self.units(island) if unit.p_max > max(unit.p_min, 0)]
        if flagged := [unit for unit in able if self.network.bus(unit.bus).reference]:
            return flagged
        buses = [bus.id for bus in self.network.buses if any(unit.bus == bus.id for unit in able)]
        sizes = Counter({bus: capacity(self.units({bus})) for bus in buses}).most_common(2)
        self.tied |= len(sizes) == 2 and sizes[0][1] == sizes[1][1]
        return [unit for unit in able if unit.bus == sizes[0][0]]
