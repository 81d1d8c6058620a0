"""What a rule leaves to the operator besides its ties: which branches switch, which units move, and at what price."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.changes import EarlierChange, GeneratorChange
from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch, need_count, some_ids
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import is_in_service, unclosable
from ccopf_dsl.describe.ties import Aftermath, AllOf, Coupling, Hold, Share, Tie
from ccopf_dsl.describe.values import Id, need_ids
from ccopf_dsl.errors import refuse


@frozen(repr=False)
class Switching(Coupling):
    """In `rule & Switching([7, 9], most=1)`, at `most` so many of these `branches` open or close; by default of any.

    No bus is cut off or restored, and a branch stays as it was switched in every later state.
    """

    branches: tuple[Id, ...] | None = field(default=None, converter=some_ids)
    most: int = 1
    moves_stores = True

    def __attrs_post_init__(self) -> None:
        refuse([*need_ids("Switching", "a branch", self.branches or ()), *need_count("Switching", most=self.most)])

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        return ()

    def findings(self, network: Network) -> Iterator[str]:
        yield from network.tables.branches.unknown("Switching", self.branches or ())
        for branch in (network.branch(id) for id in self.branches or () if id in network.tables.branches):
            if not is_in_service(network, branch):
                yield from (f"Switching: branch {branch.id} {cause}" for cause in unclosable(network, branch))


@frozen(repr=False)
class StageRule(AllOf):
    """A stage's rule, in a study that gives some of its corrective means to some of its stages."""

    withheld: frozenset[str]
    """The settings that stay as they are in this stage."""
    stores: bool

    @property
    def moves_stores(self) -> bool:
        return self.stores


@frozen(repr=False)
class WithChanges(AllOf):
    """A rule in a state whose events set some generators' outputs. The check sees to those outputs by itself."""

    changes: tuple[GeneratorChange, ...]
    holds: bool = True

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        changed = after.per_generator({one.id: 1 for one in self.changes}) > 0
        now = after.per_generator({one.id: 1 for one in self.changes if not isinstance(one, EarlierChange)}) > 0
        if any(getattr(one, "balance", None) == "reference" for one in parts(self)):
            now &= ~after.balancing
        ties: list[Tie] = [Hold("p", now)] * self.holds
        for tie in AllOf.ties(self, after):
            tie = evolve(tie, weights=tie.weights * ~changed) if isinstance(tie, Share) else tie
            on_outputs = isinstance(tie, Share) or (isinstance(tie, Hold) and tie.quantity == "p")
            ties.append(evolve(tie, where=tie.where & ~now) if on_outputs else tie)
        return ties


class Freedom(NamedTuple):
    """All that the parts of one rule say about actions."""

    switching: Switching | None
    units: int | None
    priced: list[Redispatch]
    withheld: frozenset[str]
    sets_outputs: bool
    sets_voltages: bool
    """Whether these are the operator's to set, rather than held or left to governors and regulators."""

    @classmethod
    def of(cls, rule: Coupling) -> "Freedom":
        redispatches = [one for one in parts(rule) if isinstance(one, Redispatch)]
        automatic = [one for one in parts(rule) if isinstance(one, SameDispatch | Automatic)]
        return cls(
            switching=next((one for one in parts(rule) if isinstance(one, Switching)), None),
            units=min((one.units for one in redispatches if one.units is not None), default=None),
            priced=[one for one in redispatches if one.price],
            withheld=_withheld(rule),
            sets_outputs=not automatic,
            sets_voltages=all(getattr(one, "voltage", None) == "free" for one in automatic),
        )

    def prices(self, network: Network) -> Floats:
        """In $/MWh, for each generator. A store moves for nothing."""
        generators, prices = network.tables.generators, np.zeros(len(network.generators))
        for rule in self.priced:
            given = dict(rule.price) if isinstance(rule.price, tuple) else dict.fromkeys(generators.ids, rule.price)
            prices[generators.rows(given)] += np.array(list(given.values()), float)
        return prices * ~generators.flags("scheduled")


def may_switch(rules: Sequence[Coupling]) -> bool:
    return any(Freedom.of(rule).switching for rule in rules)


def parts(rule: Coupling) -> list[Coupling]:
    return [part for one in rule.rules for part in parts(one)] if isinstance(rule, AllOf) else [rule]


def _withheld(rule: Coupling) -> frozenset[str]:
    own = rule.withheld if isinstance(rule, StageRule) else frozenset()
    return own.union(*map(_withheld, rule.rules if isinstance(rule, AllOf) else ()))


def misjoined(rule: Coupling) -> Iterator[str]:
    switchings = sum(isinstance(one, Switching) for one in parts(rule))
    if switchings > 1:
        yield f"{rule!r} has {switchings} Switching rules; give one, with all the branches"
    elif switchings and len(parts(rule)) == 1:
        yield f"{rule!r} does not say what generators do; join it to a rule, as in Automatic() & {rule!r}"
