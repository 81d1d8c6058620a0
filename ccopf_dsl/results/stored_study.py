"""A study as JSON values, and back. Only the classes listed here are ever built from a file."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from attrs import fields, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.changes import GeneratorChange, LoadChange, ShuntChange
from ccopf_dsl.describe.choices import Switching
from ccopf_dsl.describe.conditions import Condition
from ccopf_dsl.describe.controls import Adjusts, Control, Settings, controlled
from ccopf_dsl.describe.costs import PiecewiseLinear, Polynomial, PVBattery, Thermal
from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch, SamePhasors, SameVoltages
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.devices import Curve, Device
from ccopf_dsl.describe.elements import Branch, Bus, Capability, DCLine, Generator
from ccopf_dsl.describe.limits import Expression, Limit, Magnitude, Term
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.nodes import Emergency, Node
from ccopf_dsl.describe.objectives import Goal, Penalty, Shedding
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.profile import Column, Profile
from ccopf_dsl.describe.schemes import Loading, Scheme
from ccopf_dsl.describe.stages import Stage
from ccopf_dsl.describe.ties import Aftermath, AllOf, Coupling, Tie
from ccopf_dsl.describe.uncertainty import UncertaintyDescription
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError


@frozen(eq=False, repr=False)
class OwnRule(Coupling):
    """Stands for a user's own rule, of which a file holds only the description. It equals that rule."""

    description: str

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        raise InputError(
            f"a saved result holds only the description of the rule {self.description}; "
            "to solve its study again, put the rule back with study.replace(coupling=...)"
        )

    def __repr__(self) -> str:
        return self.description

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coupling) and repr(other) == self.description

    def __hash__(self) -> int:
        return hash(self.description)


@frozen(eq=False, repr=False)
class OwnControl(Control):
    """Stands for a user's own control, by its settings and its block on the study's network. It equals that control."""

    description: str
    name: str  # type: ignore[misc]
    table: Any  # type: ignore[misc]
    unit: str  # type: ignore[misc]
    ids: tuple[Id, ...]
    parameter: Any
    figures: tuple[tuple[Any, ...], ...]
    """The low, high, given, step, offset and slope of each element."""

    @classmethod
    def of(cls, control: Control, network: Network) -> "OwnControl":
        one = controlled(network, control, corrective=False, steps=True)
        block = one.control.block(network)
        figures = np.broadcast_arrays(one.low, one.high, one.given, one.step, block.offset, block.slope)
        listed = [tuple(values.astype(float).tolist()) for values in figures]
        listed[3] = tuple(one.unequal.get(k, step) for k, step in enumerate(listed[3]))
        return cls(repr(control), control.name, control.table, control.unit, one.ids, block.parameter, tuple(listed))

    def settings(self, network: Network) -> Settings:
        return Settings(self.ids, *self.figures[:4])

    def block(self, network: Network) -> Adjusts:
        return Adjusts(self.parameter, *self.figures[4:])

    def apply(self, circuit: dict[str, Floats], rows: Ints, values: Floats) -> None:
        circuit[self.parameter][rows] = np.add(self.figures[4], np.multiply(self.figures[5], values))

    def __repr__(self) -> str:
        return self.description

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Control) and repr(other) == self.description

    def __hash__(self) -> int:
        return hash(self.description)


@frozen(eq=False, repr=False)
class OwnDevice(Device):
    """Stands for a user's own device, by its block on the study's network. It equals that device."""

    description: str
    name: str
    bus: Id
    generator: Id | None
    curve: Curve

    def block(self, network: Network) -> Curve:
        return self.curve

    def injection(self, network: Network, vm: float) -> complex:
        return self.curve(vm)

    def __repr__(self) -> str:
        return self.description

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Device) and repr(other) == self.description

    def __hash__(self) -> int:
        return hash(self.description)


_RULES = (Automatic, SameDispatch, SameVoltages, SamePhasors, Redispatch, AllOf, OwnRule)
_PARTS = (Thermal, PVBattery, Polynomial, PiecewiseLinear, Capability, Load, Outage, Limit, Expression, Term)
_EVENTS = (LoadChange, ShuntChange, GeneratorChange, Node, UncertaintyDescription)
_STAGES = (Stage, Scheme, Condition, Loading, Magnitude, Switching)
_AIMS = (Goal, Shedding, Penalty, OwnControl, OwnDevice, Curve)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_RULES, *_PARTS, *_EVENTS, *_STAGES, *_AIMS)}
_ELEMENTS: dict[str, Any] = {"buses": Bus, "branches": Branch, "generators": Generator, "dc_lines": DCLine}
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}


def stored_study(study: Description) -> dict[str, Any]:
    network = study.network
    tables = {
        table.name: {f.name: [*map(stored, table.values(f.name))] for f in fields(_ELEMENTS[table.name])}
        for table in network.tables
    }
    whole = {"name": str(network.name), "base_mva": stored(network.base_mva), "notices": network.notices}
    given = {f.name: getattr(study, f.name) for f in fields(Description) if f.init and f.name != "network"}
    for name in ("controls", "corrective"):
        given[name] = [one if isinstance(one, str) else OwnControl.of(one, network) for one in given[name]]
    for name in ("stages", "then_stages"):
        given[name] = [
            stage.replace(
                corrective=[one if isinstance(one, str) else OwnControl.of(one, network) for one in stage.corrective]
            )
            for stage in given[name]
        ]
    given["devices"] = [OwnDevice(repr(d), d.name, d.bus, d.generator, d.block(network)) for d in study.devices]
    settings = stored(given)
    return settings | {"network": whole | tables}


def stored(value: Any) -> Any:
    """A value that strict JSON can hold. It has no infinity, so that becomes the text "inf"."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return [*map(stored, value)]
    if isinstance(value, dict):
        return {key: stored(one) for key, one in value.items()}
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else stored(float(value))
    if isinstance(value, Profile):
        return {"type": "Profile", "labels": value.labels, "columns": stored(value.columns)}
    if isinstance(value, Coupling) and type(value) not in _RULES:
        value = OwnRule(repr(value))
    kind: Any = next(kind for kind in type(value).__mro__ if _KINDS.get(kind.__name__) is kind)
    return {"type": kind.__name__} | {f.alias: stored(getattr(value, f.name)) for f in fields(kind)}


def restored_study(data: dict[str, Any], kind: type[Description]) -> Description:
    given = data["network"]
    network = Network(**given | {name: list(_elements(_ELEMENTS[name], given[name])) for name in _ELEMENTS})
    return kind(network, **{name: restored_value(value) for name, value in data.items() if name != "network"})


def restored_number(value: Any) -> Any:
    return _NOT_FINITE.get(value, value) if isinstance(value, str) else value


def _elements(kind: Any, table: dict[str, list[Any]]) -> Iterator[Any]:
    for row in zip(*table.values(), strict=True):
        yield _built(kind, dict(zip(table, row, strict=True)))


def _built(kind: Any, given: dict[str, Any]) -> Any:
    numbers = {f.alias for f in fields(kind) if f.type is float}
    return kind(**{name: (restored_number if name in numbers else restored_value)(one) for name, one in given.items()})


def restored_value(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(restored_value, value))
    if not isinstance(value, dict):
        return value
    if value["type"] == "Profile":
        return Profile(
            tuple(map(str, value["labels"])), tuple(Column(*one) for one in restored_value(value["columns"]))
        )
    if value["type"] not in _KINDS:
        raise InputError(f"its study holds a {value['type']!r}, which this release does not know")
    built = _built(_KINDS[value["type"]], {name: one for name, one in value.items() if name != "type"})
    return built.replace(emergency=Emergency(*built.emergency)) if value.get("emergency") else built


def without_own_rules(study: Description) -> Description:
    """The study with no ties in place of each `OwnRule`, which is enough to tabulate its stored states."""

    def usable(rule: Any) -> Any:
        parts = rule.rules if isinstance(rule, AllOf) else [rule]
        return AllOf([]) if any(isinstance(part, OwnRule) for part in parts) else rule

    def each(values: Sequence[Any]) -> list[Any]:
        return [one if usable(one.coupling) is one.coupling else one.replace(coupling=AllOf([])) for one in values]

    lists = {name: each(getattr(study, name)) for name in ("contingencies", "then", "stages", "then_stages")}
    uncertainty = study.uncertainty and each([study.uncertainty])[0]
    return study.replace(coupling=usable(study.coupling), uncertainty=uncertainty, **lists)
