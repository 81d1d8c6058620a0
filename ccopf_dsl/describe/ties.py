"""The vocabulary of coupling rules: constraints between a post-outage state and the base state.

A rule states its ties once, in these terms. The formulations, the power flow and the check all
work from the ties, so a new rule touches none of them.

Arrays run over buses, or over *units*: the generators in file order, then the from end of every DC
line, then the to end of every DC line.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, Value, need_choice
from ccopf_dsl.errors import InputError, refuse

Quantity: TypeAlias = Literal["p", "q", "vm", "va"]


@frozen(eq=False)
class Hold:
    """The quantity stays within `within` of its base value (MW, MVAr, p.u. or degrees) at `where`."""

    quantity: Quantity
    where: Mask
    within: float | Floats = 0.0


@frozen(eq=False)
class Share:
    """The units at `where` cover their island's imbalance in proportion to `weights`.

    Each stops at its limit, and one of weight 0 keeps its output. What they cannot cover falls to
    the generators at the reference bus; or if they act `alone` and the balance has a price, it stays a mismatch.
    """

    where: Mask
    weights: Floats
    alone: bool = False


@frozen(eq=False)
class HoldUntilLimit:
    """The buses at `where` keep their voltage until a reactive limit; then it sags at Qmax, or rises at Qmin."""

    where: Mask


Tie: TypeAlias = Hold | Share | HoldUntilLimit


@frozen(eq=False)
class Aftermath:
    """The network just after an outage, as masks that a rule can combine."""

    network: Network
    generators: Mask
    """Units that are running generators."""
    dc_ends: Mask
    """Units that are ends of running DC lines."""
    balancing: Mask
    """Units at a reference bus that take up the imbalance, unless a rule shares it."""
    live: Mask
    """Buses that are energised."""
    regulated: Mask
    """The buses whose voltage a unit holds: its own, or its `regulated_bus` while it has a route there."""
    regulating: Mask = field(default=None)
    """Units that hold a voltage: they run, have `holds_voltage` and a reactive range, and no fixed power factor."""
    areas: frozenset[int] = field(default=frozenset(), kw_only=True)
    """Those in which the outage takes something out."""

    def column(self, name: str) -> Floats:
        """A field of `Generator`, such as "p_max", over units; 0 at DC lines."""
        values = np.zeros(len(self.generators))
        values[: len(self.network.generators)] = self.network.tables.generators[name]
        return values

    def per_generator(self, values: Mapping[Id, float]) -> Floats:
        """Values given by generator id, over units; 0 where none is given."""
        spread = np.zeros(len(self.generators))
        spread[self.network.tables.generators.rows(values)] = list(values.values())
        return spread

    def in_areas(self, areas: Iterable[int]) -> Mask:
        """The running generators in these areas."""
        buses, generators = self.network.tables.buses, self.network.tables.generators
        inside = self.generators.copy()
        inside[: len(generators)] &= np.isin(buses["area"], list(areas))[generators.linked("bus", buses)]
        return inside

    def buses(self, ids: Iterable[Id]) -> Mask:
        """The live buses among `ids`."""
        chosen = np.zeros(len(self.live), bool)
        chosen[self.network.tables.buses.rows(ids)] = True
        return chosen & self.live


class Coupling(Value):
    """A rule that ties each post-outage state to the base state. `a & b` obeys both."""

    __slots__ = ()

    @property
    def moves_stores(self) -> bool:
        """Whether a schedule's stores may move after an outage. They are never among `Aftermath.generators`."""
        return False

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        """What holds in this state. Every rule defines it."""
        raise NotImplementedError(f"{type(self).__name__} must define ties(after)")

    def findings(self, network: Network) -> Iterator[str]:
        """Why this rule cannot apply to `network`, if it cannot."""
        yield from ()

    def doubts(self) -> Iterator[str]:
        """What in this rule is valid, but seldom meant."""
        yield from ()

    def advice(self) -> Iterator[str]:
        """What to try when no dispatch is found that meets this rule."""
        yield from ()

    def __and__(self, other: "Coupling") -> "Coupling":
        if not isinstance(other, Coupling):
            return NotImplemented
        parts = [part for rule in (self, other) for part in (rule.rules if isinstance(rule, AllOf) else [rule])]
        return AllOf(parts)


def ties_of(rule: Coupling, after: Aftermath) -> list[Tie]:
    """The rule's ties, with whole arrays. One that would tie nothing, or not what it says, is refused.

    Whatever the rule, a unit with `responds=False` has no share, and a volt-var curve sets its unit's Q.
    """
    stores = after.generators & (after.column("scheduled") != 0) & ~after.balancing
    given = rule.ties(evolve(after, generators=after.generators & ~stores))
    name = repr(rule)
    if not isinstance(given, Iterable):
        raise InputError(f"{rule!r}: ties() gave {given!r}; return a list of Hold, Share or HoldUntilLimit values")
    ties = [_completed(f"{name}: {type(tie).__name__}", tie, after) for tie in given]
    curved, responding = after.column("follows_voltage") != 0, (after.column("responds") != 0) | after.dc_ends
    for k, tie in enumerate(ties):
        if isinstance(tie, Share):
            ties[k] = evolve(tie, weights=tie.weights * responding)
        elif isinstance(tie, Hold) and tie.quantity == "q" and curved.any():
            ties[k] = Hold("q", tie.where & ~curved, np.where(curved, np.inf, tie.within))
    if stores.any() and not rule.moves_stores:
        ties += [Hold(quantity, stores, np.where(stores, 0.0, np.inf)) for quantity in ("p", "q")]
    if sum(isinstance(tie, Share) and bool(tie.where.any()) for tie in ties) > 1:
        raise InputError(f"{rule!r} shares the imbalance in two ways; keep one `balance`")
    return ties


def _completed(owner: str, tie: object, after: Aftermath) -> Tie:
    units, buses = ("unit", after.generators | after.dc_ends), ("bus", after.live)
    if isinstance(tie, Hold):
        refuse(need_choice(owner, "quantity", tie.quantity, get_args(Quantity)))
        noun, present = units if tie.quantity in ("p", "q") else buses
        where = _mask(owner, tie.where, noun, present)
        return Hold(tie.quantity, where, _amounts(owner, "within", tie.within, noun, where, np.inf))
    if isinstance(tie, Share):
        where = _mask(owner, tie.where, *units)
        return Share(where, _amounts(owner, "weights", tie.weights, "unit", where, 0.0), bool(tie.alone))
    if isinstance(tie, HoldUntilLimit):
        return HoldUntilLimit(_mask(owner, tie.where, "bus", after.regulated))
    raise InputError(f"{owner} {tie!r} is no tie; give Hold, Share or HoldUntilLimit values")


def _array(owner: str, name: str, given: Any, noun: str, size: int) -> Floats:
    """One that broadcasts to this size."""
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (1,), (size,)):
        raise InputError(f"{owner}: {name} is {given!r:.60}; give one value, or one for each {noun} ({size} in all)")
    return values


def _mask(owner: str, given: Any, noun: str, present: Mask) -> Mask:
    where = _array(owner, "where", given, noun, len(present))
    if where.dtype != bool and not np.isin(where, (0, 1)).all():
        raise InputError(f"{owner}: where is {given!r:.60}; give a mask such as after.generators, and not ids")
    return where.astype(bool) & present


def _amounts(owner: str, name: str, given: Any, noun: str, where: Mask, elsewhere: float) -> Floats:
    values = np.where(where, _array(owner, name, given, noun, len(where)), elsewhere)
    valid = values >= 0 if elsewhere else (values >= 0) & (values < np.inf)
    if np.count_nonzero(valid) < len(valid):
        raise InputError(f"{owner}: {name} holds {values[~valid][0]}; give a number, 0 or more")
    return values


def _rules(rules: Iterable[Coupling]) -> tuple[Coupling, ...]:
    return tuple(rules)


@frozen(repr=False)
class AllOf(Coupling):
    """Several rules at once."""

    rules: tuple[Coupling, ...] = field(converter=_rules)

    @property
    def moves_stores(self) -> bool:
        return all(rule.moves_stores for rule in self.rules)

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        return [tie for rule in self.rules for tie in rule.ties(after)]

    def findings(self, network: Network) -> Iterator[str]:
        for rule in self.rules:
            yield from rule.findings(network)

    def doubts(self) -> Iterator[str]:
        for rule in self.rules:
            yield from rule.doubts()

    def advice(self) -> Iterator[str]:
        for rule in self.rules:
            yield from rule.advice()

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.rules))
