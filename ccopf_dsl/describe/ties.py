"""The vocabulary of coupling rules: constraints between a post-outage state and the base state.

A rule states its ties once, in these terms. The formulations, the power flow and the check all
work from the ties, so a new rule touches none of them.

Arrays run over buses, or over *units*: the generators in file order, then the from end of every DC
line, then the to end of every DC line.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, Value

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
    the generators at the reference bus.
    """

    where: Mask
    weights: Floats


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
    """Buses with a running generator or DC line that can vary its reactive power: a fixed power factor cannot."""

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

    def buses(self, ids: Iterable[Id]) -> Mask:
        """The live buses among `ids`."""
        chosen = np.zeros(len(self.live), bool)
        chosen[self.network.tables.buses.rows(ids)] = True
        return chosen & self.live


class Coupling(Value):
    """A rule that ties each post-outage state to the base state. `a & b` obeys both."""

    __slots__ = ()

    def ties(self, after: Aftermath) -> Sequence[Tie]:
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


def _rules(rules: Iterable[Coupling]) -> tuple[Coupling, ...]:
    return tuple(rules)


@frozen(repr=False)
class AllOf(Coupling):
    """Several rules at once."""

    rules: tuple[Coupling, ...] = field(converter=_rules)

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
