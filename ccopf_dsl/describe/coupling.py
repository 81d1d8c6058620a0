"""The coupling rules: what must stay the same after an outage."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import asdict, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, HoldUntilLimit, Share, Tie
from ccopf_dsl.describe.values import Id, as_ids, need_choice, need_ids, need_numbers, plain_id
from ccopf_dsl.errors import refuse

ByGenerator: TypeAlias = tuple[tuple[Id, float], ...]
"""A mapping from generator id to a number, frozen."""


def _frozen(given: Any) -> Any:
    pairs = given.items() if isinstance(given, Mapping) else given
    if isinstance(pairs, Iterable) and not isinstance(pairs, str):
        pairs = tuple(pairs)
        if all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            return tuple((plain_id(id), value) for id, value in pairs)
    return given


def _need_mapping(owner: str, name: str, pairs: Any) -> Iterator[str]:
    if not isinstance(pairs, tuple) or not all(isinstance(pair, tuple) for pair in pairs):
        yield f"{owner}: {name} is {pairs!r}; give numbers by generator id, such as {{1: 30, 2: 10}}"
    elif faults := [*need_ids(owner, f"a generator in {name}", (id for id, _ in pairs))]:
        yield from faults
    else:
        twice = (id for id, count in Counter(id for id, _ in pairs).items() if count > 1)
        yield from (f"{owner}: {name} lists generator {id} more than once; list it once" for id in twice)
        yield from need_numbers(owner, 0, **{f"{name} of generator {id}": value for id, value in pairs})


def need_count(owner: str, **counts: Any) -> Iterator[str]:
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 0:
            yield f"{owner}: {name} is {count!r}; give a whole number, 0 or more"


def _shown(value: Any) -> str:
    return repr(dict(value) if isinstance(value, tuple) else value)


@frozen(repr=False)
class SameDispatch(Coupling):
    """Preventive: generators keep their output, and their bus's voltage or, if they hold none, their reactive output.

    `balance` says who covers the change in losses and lost generation: the "reference" bus, all
    units by "capacity" (Pmax), all units by their own "participation" factors, or factors given by
    generator id. `voltage` is "hold", "free", or "switch": held until a reactive limit is reached.
    With `areas="affected"`, only the units in the areas of the lost elements take a share. What they cannot cover
    falls to the reference bus or, if the balance has a price, stays a mismatch.
    """

    balance: Literal["reference", "capacity", "participation"] | ByGenerator = field(
        default="reference", converter=_frozen
    )
    voltage: Literal["hold", "free", "switch"] = "hold"
    areas: Literal["all", "affected"] = "all"

    def __attrs_post_init__(self) -> None:
        owner = "SameDispatch"
        found = [*need_choice(owner, "voltage", self.voltage, ("hold", "free", "switch"))]
        found += need_choice(owner, "areas", self.areas, ("all", "affected"))
        if (self.areas, self.balance) == ("affected", "reference"):
            found.append(
                f"{owner}: areas='affected' needs a shared balance; give balance='capacity' or 'participation'"
            )
        if isinstance(self.balance, str):
            found += need_choice(owner, "balance", self.balance, ("reference", "capacity", "participation"))
        elif faults := [*_need_mapping(owner, "balance", self.balance)]:
            found += faults
        elif not any(factor for _, factor in self.balance):
            found.append(f"{owner}: no participation factor is above 0; give at least one")
        refuse(found)

    def __repr__(self) -> str:
        areas = f", areas={self.areas!r}" * (self.areas != "all")
        return f"SameDispatch(balance={_shown(self.balance)}, voltage={self.voltage!r}{areas})"

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        if self.balance == "reference":
            return _same_dispatch(after, Hold("p", after.generators & ~after.balancing), self.voltage)
        if isinstance(self.balance, str):
            weights = np.maximum(after.column("p_max" if self.balance == "capacity" else "participation"), 0)
        else:
            weights = after.per_generator(dict(self.balance))
        if self.areas == "affected":
            weights = np.where(after.in_areas(after.areas), weights, 0)
        return _same_dispatch(after, Share(after.generators, weights, self.areas == "affected"), self.voltage)

    def findings(self, network: Network) -> Iterator[str]:
        generators = network.tables.generators
        if self.balance == "capacity":
            yield from _need_capacity("SameDispatch(balance='capacity')", network)
        elif self.balance == "participation" and not generators["participation"].any():
            yield "SameDispatch: no generator has a participation factor; give factors, or use balance='capacity'"
        elif not isinstance(self.balance, str):
            yield from generators.unknown("SameDispatch", dict(self.balance))


@frozen
class Automatic(Coupling):
    """What a real grid does by itself: governors share the imbalance, and regulators give way at a reactive limit.

    It is `SameDispatch(voltage="switch")`, balanced by the network's participation factors or, without any, by
    capacity. Units of unlimited capacity, such as external grids, then take it all.
    """

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        weights = after.column("participation") * after.column("in_service") * after.column("responds")
        if not weights.any():
            weights = np.where(after.generators * after.column("responds"), np.maximum(after.column("p_max"), 0), 0)
            weights = np.isinf(weights) * 1.0 if np.isinf(weights).any() else weights
        return _same_dispatch(after, Share(after.generators, weights), "switch")


def _same_dispatch(after: Aftermath, balance: Tie, voltage: str) -> list[Tie]:
    # At a fixed power factor, Q follows P.
    holding_q = after.generators & ~after.regulating & np.isnan(after.column("q_per_p"))
    ties = [Hold("p", after.dc_ends & ~after.balancing), balance, Hold("q", holding_q)]
    if voltage != "free":
        ties.append(Hold("vm", after.regulated) if voltage == "hold" else HoldUntilLimit(after.regulated))
    return ties


def some_ids(ids: Id | Iterable[Id] | None) -> tuple[Id, ...] | None:
    return None if ids is None else as_ids(ids)


@frozen
class SameVoltages(Coupling):
    """Corrective: voltage magnitudes stay within `tolerance` p.u., at all buses or the given ones.

    The dispatch is free. Exactly equal voltages are ill-conditioned, hence the default tolerance.
    """

    tolerance: float = 1e-4
    buses: tuple[Id, ...] | None = field(default=None, converter=some_ids)
    moves_stores = True

    def __attrs_post_init__(self) -> None:
        refuse(need_numbers("SameVoltages", 0, tolerance=self.tolerance))
        refuse(need_ids("SameVoltages", "a bus", self.buses or ()))

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        return [Hold("vm", after.live if self.buses is None else after.buses(self.buses), self.tolerance)]

    def findings(self, network: Network) -> Iterator[str]:
        yield from network.tables.buses.unknown("SameVoltages", self.buses or ())

    def doubts(self) -> Iterator[str]:
        if self.tolerance > 0.3 or self.buses == ():
            yield f"{self!r} restricts nothing; the tolerance is in p.u., and buses=None means all"

    def advice(self) -> Iterator[str]:
        wider = max(10 * self.tolerance, 1e-4)
        yield (
            f"the solver did not converge to a secure point with voltages equal within {self.tolerance:g} p.u., "
            f"which leaves the base state little freedom; try tolerance={wider:g}, or fewer buses"
        )


@frozen
class SamePhasors(Coupling):
    """One complex voltage vector for every state: section 3.1 of the paper, read literally."""

    moves_stores = True

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        return [Hold("vm", after.live), Hold("va", after.live)]


@frozen(kw_only=True, repr=False)
class Redispatch(Coupling):
    """Corrective: each generator moves a limited amount, and voltages are free. Give one of:

    `share` of its Pmax; `mw`, one figure for all or figures by generator id (the others keep their
    output); `minutes` at its ramp rate. DC lines keep their schedule.

    At most `units` generators change their output, the reference included. Each MW up or down costs `price` $/MWh,
    one figure or figures by generator id, and counts in the objective by the outage's weight. The voltage at a
    generator's bus moves at most `voltage` p.u. With any of these three, the amount may be left open.
    """

    share: float | None = None
    mw: float | ByGenerator | None = field(default=None, converter=_frozen)
    minutes: float | None = None
    units: int | None = None
    price: float | ByGenerator | None = field(default=None, converter=_frozen)
    voltage: float | None = None
    moves_stores = True

    def __attrs_post_init__(self) -> None:
        given = self._given()
        if (count := len(given.keys() & {"share", "mw", "minutes"})) > 1 or not given:
            refuse([f"Redispatch: {count} of share, mw and minutes are given; give one, such as share=0.1"])
        for name, value in given.items():
            if isinstance(value, tuple) and name in ("mw", "price"):
                refuse(_need_mapping("Redispatch", name, value))
            else:
                refuse(
                    need_count("Redispatch", units=value)
                    if name == "units"
                    else need_numbers("Redispatch", 0, **{name: value})
                )

    def __repr__(self) -> str:
        return f"Redispatch({', '.join(f'{name}={_shown(value)}' for name, value in self._given().items())})"

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self, recurse=False).items() if value is not None}

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        reach: Floats
        if self.share is not None:
            reach = self.share * np.where(after.generators, np.maximum(after.column("p_max"), 0), 0)
        elif self.minutes is not None:
            reach = self.minutes * after.column("ramp") if self.minutes else np.zeros(len(after.generators))
        elif isinstance(self.mw, tuple):
            reach = after.per_generator(dict(self.mw))
        else:
            reach = np.full(len(after.generators), np.inf if self.mw is None else self.mw)
        ties = [Hold("p", after.generators, reach), Hold("p", after.dc_ends & ~after.balancing)]
        if self.voltage is not None:
            running = compress(after.network.generators, after.generators)
            ties.append(Hold("vm", after.buses(unit.bus for unit in running), self.voltage))
        return ties

    def findings(self, network: Network) -> Iterator[str]:
        generators = network.tables.generators
        if self.share is not None:
            yield from _need_capacity(repr(self), network)
        elif self.minutes is not None and not generators["ramp"].any():
            yield f"{self!r}: no generator has a ramp rate; set `ramp` in MW per minute, or use share or mw"
        for by_id in (one for one in (self.mw, self.price) if isinstance(one, tuple)):
            yield from generators.unknown("Redispatch", dict(by_id))

    def doubts(self) -> Iterator[str]:
        if self.share is not None and self.share > 1:
            yield f"{self!r} lets each generator move by more than its capacity; for 10%, give share=0.1"


def _need_capacity(owner: str, network: Network) -> Iterator[str]:
    for generator in network.generators:
        if generator.in_service and np.isinf(min(generator.p_max, generator.s_max)):
            yield f"{owner}: generator {generator.id} has no p_max; give it one"
