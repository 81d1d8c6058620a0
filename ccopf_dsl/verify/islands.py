"""What an outage leaves energised, who balances and who holds a voltage, worked out afresh from the user's network."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, fields_dict, frozen
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.caches import Cache
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.operating import in_rows


@frozen(eq=False)
class Energised:
    """Masks over buses and units. Most branch outages share the base state's."""

    island: Ints
    live: Mask
    running: Mask
    slack: Mask
    """Buses that balance."""
    balancing: Mask
    regulating: Mask
    starved: Mask
    """Buses for whose sake there is no steady state: nothing can balance them, or hold their voltage."""
    aims: Ints
    """The bus that each unit can regulate."""

    @classmethod
    def in_rows(cls, states: Sequence["Energised"]) -> "Energised":
        """With a row in each array for each of these states, or one for all."""
        distinct = states[:1] if len(set(states)) == 1 else states
        return cls(*(in_rows([getattr(one, name) for one in distinct]) for name in fields_dict(cls)))


class Islands:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._bus, self._generator = circuit, circuit.unit_bus, circuit.is_generator
        buses, branches, generators, lines = circuit.tables
        self._size, self._flagged, live = len(buses), buses.flags("reference"), buses.flags("in_service")
        self._closed = branches.flags("in_service") & live[circuit.f] & live[circuit.t]
        self._capacity = np.where(self._generator, np.maximum(circuit.p_max, 0), 0)
        self._capacity[np.flatnonzero(generators["scheduled"])] = 0
        self._load = circuit.consumption
        self._flexible = self._generator & (circuit.p_max <= 0) & (circuit.p_min < 0)
        self._regulator = circuit.q_min < circuit.q_max
        self._regulator[self._generator] &= generators.flags("holds_voltage") & np.isnan(generators["q_per_p"])
        self._source = self._capacity > 0

        island = self._components(self._closed)
        running = self._running(np.r_[generators.flags("in_service"), np.tile(lines.flags("in_service"), 2)], live)
        # A slack with no range, beside others that cannot cover the load, is no condenser: its limits were left blank.
        offered = self._per_bus(np.where(running, np.where(self._generator, self._capacity, np.inf), 0))
        short = np.bincount(island, buses["p_load"] * live) > np.bincount(island, offered)
        blank = (
            (self._flagged & short[island] & (offered == 0))[self._bus] & (circuit.p_min == 0) & (circuit.p_max == 0)
        )
        self._movable = blank | (self._source & (circuit.p_min < circuit.p_max))
        self._source = self._source | blank
        self._source = self._source | (self._generator & ~self._fed(island, running)[self._bus])
        loaded = live & ((buses["p_load"] != 0) | (buses["q_load"] != 0))
        live = live & (self._fed(island, running) | np.isin(island, island[loaded]))
        running = self._running(running, live)
        none = Energised(
            island, live, running, live & False, running & False, running & False, live & False, circuit.routes.intact
        )
        balancing = self._settled(none, np.unique(island[live])).balancing
        self._regulator |= balancing & ~np.isin(island[self._bus], island[self._bus[running & self._regulator]])
        self.base = self._settled(none, np.unique(island[live]))
        self._closed &= live[circuit.f]
        self._known: Cache[Hashable, Energised] = Cache(self._size)

    def closed(self, outage: Outage | None, live: Mask) -> Mask:
        closed: Mask = self.closed_in_rows([outage], live[None])[0]
        return closed

    def closed_in_rows(self, outages: Sequence[Outage | None], live: Mask) -> Mask:
        """`live` has a row for each outage, or one for all."""
        circuit, closed = self._circuit, self._closed[None].repeat(len(outages), axis=0)
        position = circuit.tables.branches.position
        for row, outage in enumerate(outages):
            for id in outage.closes if outage else ():
                closed[row, position[id]] = True
            for id in outage.branches if outage else ():
                closed[row, position[id]] = False
        closed &= live.take(circuit.f, axis=1) & live.take(circuit.t, axis=1)
        return closed

    def after(self, outage: Outage) -> Energised:
        state, circuit = self._after(outage), self._circuit
        if circuit.routes.intact is circuit.routes.named:  # Nothing is regulated from afar.
            return state
        opened = circuit.tables.branches.rows(outage.branches)
        if outage.buses:
            opened = np.flatnonzero(self._closed & ~self.closed(outage, state.live))
        aims = circuit.routes.without(opened)
        return state if aims is state.aims else evolve(state, aims=aims)

    def _after(self, outage: Outage) -> Energised:
        if outage.buses or outage.closes or outage.dc_lines:
            return self._rearranged(outage)
        key = () if self._circuit.study.islands == "keep" else self._cutting(outage), frozenset(outage.generators)
        if not any(key):
            return self.base
        return self._known.get(key) or self._known.keep(key, self._without(list(key[0]), outage))

    def _cutting(self, outage: Outage) -> tuple[int, ...]:
        """Those of its branches that help to split an island. Gaussian elimination finds the sets whose tags cancel."""
        position, tags, cutting = self._circuit.tables.branches.position, self._tags, 0
        rows, basis = [position[id] for id in outage.branches], list[tuple[int, int]]()
        for k, row in enumerate(rows):
            tag, members = tags[row], 1 << k
            for other, others in basis:
                if tag ^ other < tag:
                    tag, members = tag ^ other, members ^ others
            if tag:
                basis.append((tag, members))
            else:
                cutting |= members
        return tuple(sorted(row for k, row in enumerate(rows) if cutting >> k & 1)) if cutting else ()

    def _without(self, opened: list[int], outage: Outage) -> Energised:
        """With these branches open, and the outage's generators stopped."""
        base, stopped, closed = self.base, self._circuit.tables.generators.rows(outage.generators), self._closed.copy()
        closed[opened], kept = False, self._circuit.study.islands == "keep"
        island = self._components(closed) if opened else base.island
        live, running = base.live.copy(), base.running.copy()
        running[stopped] = False
        for hit in set(base.island[self._circuit.f[opened]].tolist()):
            members = base.live & (base.island == hit)
            live[members] = np.isin(island[members], self._surviving(island, members, running))
        blackout = self._is_blackout(live)
        running = self._running(running, live)
        touched = np.r_[self._circuit.f[opened], self._bus[running != base.running]]
        redone = live & np.isin(base.island, base.island[touched])
        after = self._settled(evolve(base, island=island, live=live, running=running), np.unique(island[redone]))
        return evolve(after, starved=base.live & ~live) if blackout or kept else after

    def _rearranged(self, outage: Outage) -> Energised:
        """After the loss of a bus or a DC line, or a closing: no short cuts, and islands may join."""
        circuit, base, (buses, _, generators, lines) = self._circuit, self.base, self._circuit.tables
        live, running = base.live.copy(), base.running.copy()
        live[whole_busbars(buses, outage.buses)] = False
        running[np.r_[generators.rows(outage.generators), circuit.sending[lines.rows(outage.dc_lines)]]] = False
        running, closed = self._running(running, live), self.closed(outage, live)
        joined, kept = self._components(closed | self._closed), circuit.study.islands == "keep"
        island = joined if kept else self._components(closed)
        hit = np.r_[circuit.f[closed != self._closed], whole_busbars(buses, outage.buses)]
        for one in np.unique(joined[hit]):
            members = base.live & (joined == one)
            live[members] &= np.isin(island[members], self._surviving(island, members, running))
        running = self._running(running, live)
        redone = live & np.isin(joined, joined[np.r_[hit, self._bus[running != base.running]]])
        after = self._settled(evolve(base, island=island, live=live, running=running), np.unique(island[redone]))
        return evolve(after, starved=base.live & ~live & (not kept)) if kept or self._is_blackout(live) else after

    def _is_blackout(self, live: Mask) -> bool:
        consuming = self._consuming(self.base.running) & self.base.live
        return not (live & (consuming if consuming.any() else True)).any()

    def _surviving(self, island: Ints, members: Mask, running: Mask) -> list[int]:
        """Of the pieces that these buses have fallen into, those that live."""
        pieces = np.unique(island[members]).tolist()
        if len(pieces) < 2:
            return pieces
        consuming, references = self._consuming(running) & members, self.base.slack & members
        sizes, loaded = {}, set()
        for piece in pieces:
            buses = island == piece
            units = running & buses[self._bus]
            if (units & self._regulator).any() and (units & (self._source | ~self._generator)).any():
                capacity, load = round(self._capacity[units].sum(), 6), round(self._load[buses].sum(), 6)
                sizes[piece] = capacity, (references & buses).any(), load, buses.sum(), -buses.argmax()
                loaded |= {piece} if (consuming & buses).any() else set()
        sizes = {piece: size for piece, size in sizes.items() if piece in loaded or not loaded}
        several = references.sum() > 1
        return [piece for piece, size in sizes.items() if size == max(sizes.values()) or (several and size[1])]

    def _settled(self, state: Energised, islands: Iterable[int]) -> Energised:
        """The state, with the roles in these islands given out anew."""
        circuit, running, of_unit = self._circuit, state.running, state.island[self._bus]
        slack, balancing = state.slack & state.live, state.balancing & running & self._generator
        for one in islands:
            buses, units = state.live & (state.island == one), running & (of_unit == one)
            kinds = units & self._movable, units & (self._capacity > 0), units & ~self._generator, units
            able = next((kind for kind in kinds if kind.any()), units)
            candidates = self._per_bus(able) > 0 if able.any() else buses
            chosen = candidates & self._flagged if able.any() else buses & False
            if not chosen.any():
                chosen[
                    np.where(candidates, self._per_bus(np.where(units, self._capacity, 0)).round(6), -1).argmax()
                ] = 1
            slack[buses], balancing[of_unit == one] = chosen[buses], (able & chosen[self._bus])[of_unit == one]
        # A DC line balances, at both its ends, an island whose slack bus has no generator that does.
        ends = running & ~self._generator & (slack & (self._per_bus(balancing & self._generator) == 0))[self._bus]
        balancing[circuit.sending] = balancing[circuit.receiving] = ends[circuit.sending] | ends[circuit.receiving]
        regulating = running & self._regulator
        regulating |= balancing & ~self._generator & ~np.isin(of_unit, of_unit[regulating])
        starved = state.live & ~(self._fed(state.island, running) & np.isin(state.island, of_unit[regulating]))
        return evolve(state, slack=slack, balancing=balancing, regulating=regulating, starved=starved)

    def _per_bus(self, values: Floats | Mask) -> Floats:
        return np.bincount(self._bus, values, self._size)

    def _consuming(self, running: Mask) -> Mask:
        shunted = self._circuit.tables.buses["g_shunt"] > 0
        return (self._load > 0) | shunted | (self._per_bus(running & self._flexible) > 0)

    def _running(self, available: Mask, live: Mask) -> Mask:
        running, sending, receiving = available & live[self._bus], self._circuit.sending, self._circuit.receiving
        running[sending] = running[receiving] = running[sending] & running[receiving]
        return running

    def _fed(self, island: Ints, running: Mask) -> Mask:
        """The buses that a running source reaches, through branches or DC lines."""
        if (links := running[self._circuit.sending]).any():
            f, t = (island[self._bus[units[links]]] for units in (self._circuit.sending, self._circuit.receiving))
            island = csgraph.connected_components(self._graph(f, t), directed=False)[1][island]
        return np.isin(island, island[self._bus[running & self._source]])

    def _components(self, closed: Mask) -> Ints:
        graph = self._graph(self._circuit.f[closed], self._circuit.t[closed])
        return csgraph.connected_components(graph, directed=False)[1]

    def _graph(self, f: Ints, t: Ints, extra: int = 0) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(f)), (f, t)), shape=(self._size + extra,) * 2)

    @cached_property
    def _tags(self) -> list[int]:
        """A number for each branch, such that the exclusive or over any cut of the network is 0.

        Each branch outside a spanning tree gets a random tag, which is added to the branches of its loop as well.
        A loop crosses a cut an even number of times. Tags that cancel by chance only cost a needless search.
        """
        edges, top = np.flatnonzero(self._closed), self._size
        f, t = self._circuit.f[edges], self._circuit.t[edges]
        roots = np.unique(self.base.island, return_index=True)[1]
        graph = self._graph(np.r_[f, roots], np.r_[t, np.full(len(roots), top)], 1)
        order, parent = csgraph.breadth_first_order(graph, top, directed=False)
        child = np.select([parent[f] == t, parent[t] == f], [f, t], top)
        children, tree = np.unique(child, return_index=True)
        children, tree = children[children != top], tree[children != top]
        tags = np.random.default_rng(0).integers(1, 2**62, len(edges))
        tags[tree] = 0
        at_bus = np.zeros(top + 1, np.int64)
        np.bitwise_xor.at(at_bus, np.r_[f, t], np.tile(tags, 2))
        below = at_bus.tolist()
        for bus, above in zip(order[:0:-1].tolist(), parent[order[:0:-1]].tolist(), strict=True):
            below[above] ^= below[bus]
        tags[tree] = np.array(below)[children]
        every = np.zeros(len(self._closed), np.int64)
        every[edges] = tags
        return every.tolist()
