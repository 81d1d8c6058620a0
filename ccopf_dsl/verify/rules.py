"""The built-in coupling rules once more, from their definitions in the manual.

The search works from each rule's `ties`. If the check did too, a wrong share or range there would pass unnoticed.
A rule of the user's own has no other definition, and is taken as it is.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.actions import Released, Unattended
from ccopf_dsl.describe.choices import StageRule, WithChanges
from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch, SamePhasors, SameVoltages
from ccopf_dsl.describe.ties import Aftermath, AllOf, Coupling, Hold, HoldUntilLimit, Share, Tie
from ccopf_dsl.describe.uncertainty import WithPlants


def as_defined(rule: Coupling) -> Coupling:
    """The same rule, in which no built-in part uses its own `ties`."""
    if type(rule) in (AllOf, StageRule, WithChanges):
        own: dict[str, Any] = {"holds": False} if isinstance(rule, WithChanges) else {}
        return evolve(rule, rules=[as_defined(part) for part in rule.rules], **own)  # type: ignore[misc, attr-defined]
    if isinstance(rule, Released | Unattended | WithPlants):
        return evolve(rule, rule=as_defined(rule.rule))
    return _Defined(rule) if type(rule) in (SameDispatch, Automatic, Redispatch, SameVoltages, SamePhasors) else rule


@frozen
class _Defined(Coupling):
    rule: Coupling

    @property
    def moves_stores(self) -> bool:
        return not isinstance(self.rule, SameDispatch | Automatic)

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        rule, scheduled_links = self.rule, Hold("p", after.dc_ends & ~after.balancing)
        if isinstance(rule, SameDispatch):
            return [scheduled_links, _balance(rule, after), *_regulation(after, rule.voltage)]
        if isinstance(rule, Automatic):
            return [scheduled_links, Share(after.generators, _governors(after)), *_regulation(after, "switch")]
        if isinstance(rule, Redispatch):
            return [Hold("p", after.generators, _ranges(rule, after)), scheduled_links, *_terminals(rule, after)]
        if isinstance(rule, SameVoltages):
            return [Hold("vm", after.live if rule.buses is None else after.buses(rule.buses), rule.tolerance)]
        return [Hold("vm", after.live), Hold("va", after.live)]


def _capacities(after: Aftermath) -> Floats:
    return np.where(after.generators, after.column("p_max").clip(0), 0.0)


def _balance(rule: SameDispatch, after: Aftermath) -> Tie:
    if rule.balance == "reference":
        return Hold("p", after.generators & ~after.balancing)
    if rule.balance == "capacity":
        weights = _capacities(after)
    elif rule.balance == "participation":
        weights = after.column("participation").clip(0)
    else:
        weights = after.per_generator(dict(rule.balance))
    local = rule.areas == "affected"
    return Share(after.generators, weights * after.in_areas(after.areas) if local else weights, alone=local)


def _governors(after: Aftermath) -> Floats:
    """Participation factors if a unit in service has one; else unlimited units equally; else capacities."""
    factors, capacities = np.where(after.column("in_service"), after.column("participation"), 0.0), _capacities(after)
    factors, capacities = np.where(after.column("responds"), [factors, capacities], 0.0)
    if factors.any():
        return factors
    return capacities if np.isfinite(capacities).all() else np.isinf(capacities).astype(float)


def _regulation(after: Aftermath, voltage: str) -> Iterator[Tie]:
    yield Hold("q", after.generators & ~after.regulating & np.isnan(after.column("q_per_p")))
    if voltage == "hold":
        yield Hold("vm", after.regulated)
    elif voltage == "switch":
        yield HoldUntilLimit(after.regulated)


def _ranges(rule: Redispatch, after: Aftermath) -> Floats | float:
    if rule.share is not None:
        return rule.share * _capacities(after)
    if rule.minutes is not None:
        return rule.minutes and rule.minutes * after.column("ramp")
    return after.per_generator(dict(rule.mw)) if isinstance(rule.mw, tuple) else np.inf if rule.mw is None else rule.mw


def _terminals(rule: Redispatch, after: Aftermath) -> Iterator[Tie]:
    if rule.voltage is not None:
        buses, _, generators, _ = after.network.tables
        at = np.bincount(generators.linked("bus", buses), after.generators[: len(generators)], len(buses))
        yield Hold("vm", at > 0, rule.voltage)
