"""The quantities that make up a state, and the families of limits on it: their one home.

Whatever handles a state as a whole goes through these lists, so a control adds its setting here and nowhere else.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.controls import Controlled
from ccopf_dsl.describe.demand import changed_loads
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import consumption

TableName: TypeAlias = Literal["buses", "branches", "units", "linear"]

# A voltage, a ratio or an angle moves about ten times its own size in power.
_LEVERAGE = 10.0


class Range(NamedTuple):
    lower: Floats
    upper: Floats


@frozen(eq=False)
class Family:
    """Variables or constraints of one kind, with one for each element of a table, and their way back to the user."""

    name: str
    table: TableName
    unit: str = ""
    per_unit: Any = 1.0
    """The p.u. in one `unit`, for all elements or for each."""
    kind: str = ""
    """As in `Violation`, where "{}" stands for min or max. Without one, no user's limit is behind it."""

    def called(self, name: str, kind: str = "") -> "Family":
        return Family(name, self.table, self.unit, self.per_unit, kind)


@frozen(eq=False)
class Quantity(Family):
    absent: float = 0.0
    """Its value at an element that is dead or out."""
    scaling: float = 0.0
    """Where it is a set-point, the power that one p.u. of it moves."""


@frozen(eq=False, kw_only=True)
class Setting(Quantity):
    """A `parameter` of the circuit that is a variable at the `adjustable` elements. Arrays cover the whole table."""

    parameter: str
    adjustable: Mask
    given: Floats
    before: Range
    after: Range
    corrective: bool
    control: Controlled | None = None
    origin: Any = 0.0
    """The parameter at which the control's setting is 0."""

    def in_users_units(self, values: Floats) -> Floats:
        return (values - self.origin) / self.per_unit

    def in_per_unit(self, values: Floats) -> Floats:
        return self.origin + self.per_unit * values

    @property
    def stepped(self) -> Mask:
        stepped = np.zeros(len(self.given), bool)
        if self.control is not None:
            stepped[self.control.rows] = self.control.step > 0
        return stepped

    def steps_around(self, values: Floats) -> tuple[Floats, Floats]:
        """The nearest step to each value, and the nearest on its other side; NaN where there are no steps."""
        steps = np.full((2, len(values)), np.nan)
        if (one := self.control) is not None:
            step = np.where(one.step > 0, one.step, np.nan)
            position = (self.in_users_units(values)[one.rows] - one.low) / step
            counts = np.round(position) + np.array([0 * step, np.sign(position - np.round(position))])
            steps[:, one.rows] = one.low + step * np.clip(counts, 0, np.floor((one.high - one.low) / step + 1e-9))
            if one.unequal:
                rows, positions = one.rows[list(one.unequal)], self._unequal_positions
                value, each = self.in_users_units(values)[rows], np.arange(len(rows))
                nearest = abs(positions - value[:, None]).argmin(axis=1)
                side = np.sign(np.nan_to_num(value - positions[each, nearest])).astype(int)
                around = positions[each, np.clip([nearest, nearest + side], 0, positions.shape[1] - 1)]
                steps[:, rows] = np.where(np.isnan(value), np.nan, around)
        return self.in_per_unit(steps[0]), self.in_per_unit(steps[1])

    @cached_property
    def _unequal_positions(self) -> Floats:
        """A row of rising positions for each element with unequal steps, padded with its last one in range."""
        one = self.control
        assert one is not None
        sizes = np.array(list(zip_longest(*one.unequal.values(), fillvalue=0.0))).T
        low, high = one.low[list(one.unequal), None], one.high[list(one.unequal), None]
        positions = low + np.cumsum(np.c_[0 * low, sizes], axis=1)
        within: Floats = np.where(positions <= high + 1e-9 * (high - low), np.minimum(positions, high), low)
        return np.maximum.accumulate(within, axis=1)


@frozen(eq=False)
class Point:
    """One state's value of every quantity, per unit and in file order."""

    vm: Floats
    va: Floats
    p: Floats
    q: Floats
    settings: Mapping[str, Floats] = field(factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, Floats]) -> "Point":
        settings = dict(values)
        return cls(*(settings.pop(name) for name in ("vm", "va", "p", "q")), settings)  # type: ignore[call-arg, arg-type]

    def __getitem__(self, name: str) -> Floats:
        return self.settings[name] if name in self.settings else getattr(self, name)


def quantities(study: Description, mva: float) -> Iterator[Quantity]:
    yield Quantity("va", "buses", "degrees", np.pi / 180, absent=np.nan)
    yield Quantity("vm", "buses", "p.u.", 1.0, "vm_{}", absent=np.nan, scaling=_LEVERAGE)
    yield Quantity("p", "units", "MW", 1 / mva, "p_{}", scaling=1.0)
    yield Quantity("q", "units", "MVAr", 1 / mva, "q_{}", scaling=1.0)
    for one in study.controlled():
        yield _control(study, one, mva)
    if study.shedding is not None:
        load, when = consumption(study.network) / mva, study.shedding.when
        none = np.zeros(len(load))
        ranges = {"before": Range(none, _least_left(study) / mva * (when != "after")), "after": Range(none, load)}
        facts: dict[str, Any] = {"adjustable": load > 0, "given": none, "corrective": when != "before", **ranges}
        yield Setting(name="shed", table="buses", unit="MW", per_unit=1 / mva, scaling=1.0, parameter="shed", **facts)


def _least_left(study: Description) -> Floats:
    """The MW that each bus may shed before an outage. That stays shed, so it must fit in what any outage leaves."""
    least = consumption(study.network)
    if study.shedding and study.shedding.when != "after" and study.sample is None:
        for own in (_least_left(study.in_sample(number)) for number in range(len(study.samples))):
            least = np.where(own > 1e-9, np.minimum(least, own), least)
    for outage in study.nodes:
        for row, bus in changed_loads(study.network.tables.buses, outage.changes).items():
            if (left := bus.p_load + bus.p_embedded) > 1e-9:  # A load that is lost whole sets no limit.
                least[row] = min(least[row], left)
    return least


def limit_families(study: Description, mva: float) -> Iterator[Family]:
    """Those on anything but a single quantity."""
    current = study.flow_limit == "current"
    yield Family("rating", "branches", "MVA at 1 p.u." if current else "MVA", 1 / mva, "current" if current else "flow")
    yield Family("angle", "branches", "degrees", np.pi / 180, "angle_{}")
    yield Family("linear", "linear", kind="limit")
    yield Family("balance", "buses", "MW", 1 / mva)


def _control(study: Description, one: Controlled, mva: float) -> Setting:
    control, network = one.control, study.network
    block, size = control.block(network), len(getattr(network.tables, control.table))
    scale = {"tap": 1.0, "shift": np.pi / 180, "x": mva / network.base_mva, "b_shunt": 1 / mva}[block.parameter]

    def spread(values: Any, elsewhere: float = 0.0) -> Floats:
        whole = np.full(size, elsewhere)
        whole[one.rows] = values
        return whole

    origin, per_unit = spread(block.offset) * scale, spread(block.slope, 1.0) * scale
    limits = Range(*np.sort([origin + per_unit * spread(end) for end in (one.low, one.high)], axis=0))
    return Setting(
        name=control.name,
        table=control.table,
        unit=control.unit,
        per_unit=per_unit,
        kind=control.name + "_{}",
        absent=np.nan,
        scaling=1.0 if control.table == "buses" else _LEVERAGE,
        parameter=block.parameter,
        adjustable=spread(1.0) > 0,
        given=origin + per_unit * spread(one.given),
        before=limits,
        after=limits,
        corrective=one.corrective,
        control=one,
        origin=origin,
    )
