"""Equipment whose setting is optimised: tap changers, phase shifters, switched shunts, and users' own."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.inventory import Applied
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, Value, as_ids, need_choice
from ccopf_dsl.errors import refuse

Parameter: TypeAlias = Literal["tap", "shift", "x", "b_shunt"]
PARAMETERS: dict[str, str] = {"tap": "branches", "shift": "branches", "x": "branches", "b_shunt": "buses"}
"""The fields of the circuit that the AC equations take as variables, with their tables."""


@frozen(eq=False)
class Settings:
    """The elements that a control acts on. Each figure is one for all, or one for each, in the control's unit.

    `given` is the setting in the case as it stands. Steps count from `low`; 0 is no step. An element with unequal
    steps has a tuple of their sizes as its `step`.
    """

    ids: tuple[Id, ...] = field(converter=as_ids)
    low: Any
    high: Any
    given: Any
    step: Any = 0.0


@frozen(eq=False)
class Adjusts:
    """A control's block of the model: the `parameter` of each of its elements is offset + slope × setting."""

    parameter: Parameter
    offset: Any = 0.0
    slope: Any = 1.0


class Control(Value):
    """A description, a block of the model and a clause of the check. Every backend, power flow and view follows.

    On a `dispatched_network()` a control is shown the element as it was before, so its range holds there too. A written
    file keeps only the new value.
    """

    __slots__ = ()
    name: ClassVar[str]
    """Of the setting, in results."""
    table: ClassVar[Literal["branches", "buses"]] = "branches"
    unit: ClassVar[str] = "p.u."

    def settings(self, network: Network) -> Settings:
        """The elements that it acts on, with their ranges and steps."""
        raise NotImplementedError(f"{type(self).__name__} must define settings(network)")

    def block(self, network: Network) -> Adjusts:
        """For the model: which parameter of the AC equations a setting moves."""
        raise NotImplementedError(f"{type(self).__name__} must define block(network)")

    def apply(self, circuit: dict[str, Floats], rows: Ints, values: Floats) -> None:
        """For the check, which never reads the block: write these settings into the circuit's fields."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(circuit, rows, values)")


class _Ranged(Control):
    """Sets the field `parameter` of each element that has a NAME_range."""

    __slots__ = ()
    parameter: ClassVar[Parameter]

    def settings(self, network: Network) -> Settings:
        table = getattr(network.tables, self.table)
        ranges = table.values(f"{self.name}_range")
        rows = np.flatnonzero(table.flags("in_service") & np.array([span is not None for span in ranges], bool))
        low, high = np.array([ranges[row] for row in rows], float).reshape(-1, 2).T
        steps = [getattr(table.elements[row], f"{self.name}_step") or 0.0 for row in rows]
        return Settings([table.ids[row] for row in rows], low, high, table[self.parameter][rows], steps)

    def block(self, network: Network) -> Adjusts:
        return Adjusts(self.parameter)

    def apply(self, circuit: dict[str, Floats], rows: Ints, values: Floats) -> None:
        circuit[self.parameter][rows] = values


@frozen
class Taps(_Ranged):
    name, parameter = "tap", "tap"


@frozen
class Shifts(_Ranged):
    name, parameter, unit = "shift", "shift", "degrees"


@frozen
class Shunts(_Ranged):
    name, parameter, unit, table = "shunt", "b_shunt", "MVAr", "buses"


BUILT_IN: dict[str, Control] = {"taps": Taps(), "shifts": Shifts(), "shunts": Shunts()}


class Controlled(NamedTuple):
    """A control as it stands in one study, with an array over its elements for each figure."""

    control: Control
    corrective: bool
    ids: tuple[Id, ...]
    rows: Ints
    low: Floats
    high: Floats
    given: Floats
    step: Floats
    """Where steps are unequal, the smallest."""
    unequal: dict[int, tuple[float, ...]]
    """The sizes of such steps, by the element's place in `ids`."""


def controlled(network: Network, control: Control, *, corrective: bool, steps: bool) -> Controlled:
    control = _resumed(network, control)
    settings = control.settings(network)
    rows = getattr(network.tables, control.table).rows(settings.ids)
    step, unequal = settings.step if steps else 0.0, {}
    if isinstance(step, list | tuple):
        unequal = {k: tuple(map(float, sizes)) for k, sizes in enumerate(step) if np.ndim(sizes)}
        step = [np.min(unequal[k]) if k in unequal else size for k, size in enumerate(step)]
        if unequal and len(step) != len(rows):
            raise ValueError("unequal steps are given for each element")
    figures = (_each(one, len(rows)) for one in (settings.low, settings.high, settings.given, step))
    return Controlled(control, corrective, settings.ids, rows, *figures, unequal)  # type: ignore[call-arg, arg-type]


class _Resumed(Control):
    """A user's control on a dispatched network, which already has the effect of the control's last settings.

    The control is shown the network without that effect, so that its range counts from the same point as before.
    """

    def __init__(self, control: Control, network: Network, applied: Mapping[Id, Applied]) -> None:
        self.name, self.table, self.unit = control.name, control.table, control.unit  # type: ignore[misc]
        self._control, self._applied = control, applied
        elements = [
            one.replace(**{last.parameter: last.before}) if (last := applied.get(one.id)) else one
            for one in getattr(network, control.table)
        ]
        self._network = network.replace(**{control.table: elements})

    def settings(self, network: Network) -> Settings:
        own = self._control.settings(self._network)
        pairs = zip(own.ids, _each(own.given, len(own.ids)), strict=True)
        return evolve(own, given=[self._applied[id].setting if id in self._applied else given for id, given in pairs])

    def block(self, network: Network) -> Adjusts:
        return self._control.block(self._network)

    def apply(self, circuit: dict[str, Floats], rows: Ints, values: Floats) -> None:
        position = getattr(self._network.tables, self.table).position
        for id, last in self._applied.items():
            circuit[last.parameter][position[id]] = last.before
        self._control.apply(circuit, rows, values)


def _resumed(network: Network, control: Control) -> Control:
    if not (recorded := network.inventory.applied.get(control.name)):
        return control
    table = getattr(network.tables, control.table)
    # A parameter that was changed since the dispatch is new data.
    applied = {
        id: recorded[id]
        for id in control.settings(network).ids
        if id in recorded and id in table and table[recorded[id].parameter][table.position[id]] == recorded[id].after
    }
    return _Resumed(control, network, applied) if applied else control


def findings(network: Network, chosen: Sequence[Any], corrective: Sequence[Any]) -> Iterator[str]:
    """What is wrong with a study's `controls` and `corrective`."""
    taken: dict[tuple[str, Id], str] = {}
    names = {"va", "vm", "p", "q", "shed", "rating", "angle", "linear"}
    for one in chosen:
        control = BUILT_IN.get(one) if isinstance(one, str) else one
        if not isinstance(control, Control):
            yield from need_choice("Study", "a control", one, tuple(BUILT_IN))
        elif not isinstance(name := getattr(control, "name", None), str) or name in names:
            yield f"control {one!r}: its name is {name!r}; list each control once, under a name of its own"
        else:
            names.add(name)
            yield from _faults(network, repr(one), control, taken)
    for one in corrective:
        if one not in chosen:
            yield f"Study: corrective has {one!r}, which is not among the controls; list it in both"


def _faults(network: Network, owner: str, control: Control, taken: dict[tuple[str, Id], str]) -> Iterator[str]:
    refuse(need_choice(f"control {owner}", "table", control.table, ("branches", "buses")))
    table, ids = getattr(network.tables, control.table), control.settings(network).ids
    if not ids:
        example = f"network.with_{table.name}(ids, {control.name}_range=(low, high))"
        way_out = f"give one, as in {example}" + (" or --tap-range 0.9:1.1" if control.name == "tap" else "")
        yield f"control {owner}: no {table.noun} in service has a {control.name}_range; {way_out}"
        return
    if unknown := [*table.unknown(f"control {owner}", ids)]:
        yield from unknown
        return
    block = control.block(network)
    if PARAMETERS.get(block.parameter) != table.name:
        fields = ", ".join(name for name, home in PARAMETERS.items() if home == table.name)
        yield f"control {owner}: a {table.noun} has no adjustable {block.parameter!r}; choose from {fields}"
        return
    try:
        one = controlled(network, control, corrective=False, steps=True)
        slope, offset = _each(block.slope, len(ids)), _each(block.offset, len(ids))
    except (TypeError, ValueError):
        yield f"control {owner}: give each figure as one number, or one for each of its {len(ids)} elements"
        return
    finite = np.isfinite(one.low + one.high + one.given + one.step + slope + offset)
    for k, id in enumerate(ids):
        element = f"control {owner}: {table.noun} {id}"
        if not finite[k] or one.low[k] > one.high[k] or one.step[k] < 0 or not slope[k]:
            figures = f"range ({one.low[k]:g}, {one.high[k]:g}), step {one.step[k]:g} and slope {slope[k]:g}"
            yield f"{element} has {figures}; give finite numbers, the low end first, and a slope other than 0"
        if (block.parameter, id) in taken:
            yield f"{element} has its {block.parameter} set by {taken[block.parameter, id]} already; keep one"
        taken[block.parameter, id] = owner


def _each(figure: Any, count: int) -> Floats:
    return np.broadcast_to(np.asarray(figure, float), count)
