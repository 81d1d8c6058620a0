"""What an outage leaves energised, who balances and who holds a voltage, worked out afresh from the user's network."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from random import Random

import numpy as np
from attrs import evolve, fields_dict, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask, among
from ccopf_dsl.caches import Cache
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.kernels import Struct, call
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
        self._movable[np.flatnonzero(generators["responds"] == 0)] = False
        self._source = self._source | blank
        self._source = self._source | (self._generator & ~self._fed(island, running)[self._bus])
        loaded = live & ((buses["p_load"] != 0) | (buses["q_load"] != 0))
        live = live & (self._fed(island, running) | among(island, loaded))
        running = self._running(running, live)
        none = Energised(
            island, live, running, live & False, running & False, running & False, live & False, circuit.routes.intact
        )
        balancing = self._settled(none, _numbers(island, live)).balancing
        self._regulator |= balancing & ~among(island[self._bus], running & self._regulator)
        self.base = self._settled(none, _numbers(island, live))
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
            live[members] = self._surviving(island, members, running)[members]
        blackout = self._is_blackout(live)
        running = self._running(running, live)
        touched = np.concatenate([self._circuit.f[opened], self._bus[running != base.running]])
        redone = live & among(base.island, touched)
        after = self._settled(evolve(base, island=island, live=live, running=running), _numbers(island, redone))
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
        for one in _numbers(joined, hit):
            members = base.live & (joined == one)
            live[members] &= self._surviving(island, members, running)[members]
        running = self._running(running, live)
        redone = live & among(joined, np.r_[hit, self._bus[running != base.running]])
        after = self._settled(evolve(base, island=island, live=live, running=running), _numbers(island, redone))
        return evolve(after, starved=base.live & ~live & (not kept)) if kept or self._is_blackout(live) else after

    def _is_blackout(self, live: Mask) -> bool:
        consuming = self._consuming(self.base.running) & self.base.live
        return not (live & (consuming if consuming.any() else True)).any()

    def _surviving(self, island: Ints, members: Mask, running: Mask) -> Mask:
        """The buses of the pieces that live, among those that the `members` have fallen into."""
        if len(pieces := _numbers(island, members)) < 2:
            return members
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
        living = [piece for piece, size in sizes.items() if size == max(sizes.values()) or (several and size[1])]
        return (np.bincount(np.array(living, int), minlength=self._size) > 0)[island]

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
        regulating |= balancing & ~self._generator & ~among(of_unit, regulating)
        starved = state.live & ~(self._fed(state.island, running) & among(state.island, self._bus[regulating]))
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
        fed, links = among(island, self._bus[running & self._source]), running[self._circuit.sending]
        ends = self._bus[np.array([self._circuit.sending[links], self._circuit.receiving[links]])]
        while (onward := fed[ends[0]] != fed[ends[1]]).any():
            fed |= among(island, ends[:, onward])
        return fed

    def _components(self, closed: Mask) -> Ints:
        return self._searched(closed)[0].copy()

    def _searched(self, closed: Mask) -> Ints:
        """Three rows: each bus's island, the buses in the order in which they are reached, and the branch to each."""
        found = np.empty((3, self._size), np.int64)
        call("check_islands", self._search.replaced(closed=closed, found=found))
        return found

    @cached_property
    def _search(self) -> Struct:
        f, t = self._circuit.f, self._circuit.t
        order = (near := np.concatenate([f, t])).argsort()
        links = {"far_bus": np.concatenate([t, f])[order], "branch": order % max(len(f), 1)}
        links["first_link"] = np.searchsorted(near[order], np.arange(self._size + 1))
        found = np.empty(3 * self._size, np.int64)
        return Struct("Search", buses=self._size, branches=len(f), closed=self._closed, found=found, **links)

    @cached_property
    def _tags(self) -> list[int]:
        """A number for each branch, such that the exclusive or over any cut of the network is 0.

        Each branch outside a spanning tree gets a random tag, which is added to the branches of its loop as well.
        A loop crosses a cut an even number of times. Tags that cancel by chance only cost a needless search.
        """
        f, t, (_, order, through) = self._circuit.f, self._circuit.t, self._searched(self._closed)
        children = order[through[order] >= 0][::-1]
        tree, random = through[children], Random(0)
        tags = np.frombuffer(random.randbytes(8 * len(f)), np.uint64) * self._closed
        tags[tree] = 0
        at_bus = np.zeros(self._size, np.uint64)
        np.bitwise_xor.at(at_bus, np.concatenate([f, t]), np.tile(tags, 2))
        below = at_bus.tolist()
        for bus, above in zip(children.tolist(), (f[tree] + t[tree] - children).tolist(), strict=True):
            below[above] ^= below[bus]
        tags[tree] = np.array(below, np.uint64)[children]
        return tags.tolist()


def _numbers(island: Ints, buses: Mask | Ints) -> list[int]:
    """Those of the islands that these buses are in."""
    return np.bincount(island[buses]).nonzero()[0].tolist()
