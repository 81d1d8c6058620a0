"""The parts of a network. Powers are in MW and MVAr, angles in degrees, the rest per unit.

An infinite limit is no limit. Elements are validated by the `Network` that holds them, all at once.
"""

from collections.abc import Iterable, Mapping
from math import inf, isclose
from typing import Any, Self

from attrs import field, frozen

from ccopf_dsl.describe.costs import Cost
from ccopf_dsl.describe.loads import Load, nominal, resized, totals
from ccopf_dsl.describe.ratings import as_pairs
from ccopf_dsl.describe.values import Id, Value, as_tuple, is_number, need_numbers, plain_id
from ccopf_dsl.errors import refuse


def _rating(mva: float | None) -> float:
    return inf if mva is None else mva


def _range(given: Any) -> Any:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else given


def _points(given: Any) -> Any:
    return tuple(map(_range, as_tuple(given.items() if isinstance(given, Mapping) else given))) or None


@frozen(repr=False)
class Bus(Value):
    """A bus with its load and shunt.

    The shunt draws `g_shunt` MW and injects `b_shunt` MVAr at 1 p.u. `vm` and `va` are the case's own
    voltage: a starting point, and at a reference bus the fixed angle. The control
    "shunts" sets the whole `b_shunt` within `shunt_range`, in steps of `shunt_step` from its low end.
    Unequal steps are a tuple of their sizes, from the low end up.

    `p_load` is net of `p_embedded`, the MW of generation that is not dispatched, which no load factor touches.
    Give either these sums, or individual `loads`, which may depend on the voltage. The sums then follow from the
    loads, at 1 p.u., and a copy with another sum has its loads scaled in proportion.

    A bus with a `busbar` is a section that closed switches join to that other bus, which holds the elements of both.
    The outage of any section takes out the whole busbar.

    `emergency_vm_min` and `emergency_vm_max` apply after an outage. Where one is None, that is the normal
    limit, widened by the study's `emergency_voltage`.
    `star_point` marks the inner bus of a three-winding transformer, whose branches `n_minus_1` takes out together.
    """

    id: Id = field(converter=plain_id)
    p_load: float = field(default=0.0, kw_only=True)
    q_load: float = field(default=0.0, kw_only=True)
    p_embedded: float = field(default=0.0, kw_only=True)
    loads: tuple[Load, ...] = field(default=(), kw_only=True, converter=as_tuple)
    busbar: Id | None = field(default=None, kw_only=True, converter=plain_id)
    g_shunt: float = field(default=0.0, kw_only=True)
    b_shunt: float = field(default=0.0, kw_only=True)
    shunt_range: tuple[float, float] | None = field(default=None, kw_only=True, converter=_range)
    shunt_step: float | tuple[float, ...] | None = field(default=None, kw_only=True, converter=_range)
    vm_min: float = field(default=0.9, kw_only=True)
    vm_max: float = field(default=1.1, kw_only=True)
    emergency_vm_min: float | None = field(default=None, kw_only=True)
    emergency_vm_max: float | None = field(default=None, kw_only=True)
    reference: bool = field(default=False, kw_only=True)
    vm: float = field(default=1.0, kw_only=True)
    va: float = field(default=0.0, kw_only=True)
    base_kv: float = field(default=0.0, kw_only=True)
    area: int = field(default=1, kw_only=True)
    zone: int = field(default=1, kw_only=True)
    star_point: bool = field(default=False, kw_only=True)
    in_service: bool = field(default=True, kw_only=True)
    name: str = field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.loads:
            return
        owner, example = f"bus {self.id}", "give values such as Load(p=8, q=3, p_impedance=2)"
        refuse(f"{owner}: loads holds {one!r}; {example}" for one in self.loads if not isinstance(one, Load))
        for name, total in totals(self.loads).items():
            given = getattr(self, name)
            if given == 0:
                object.__setattr__(self, name, total)
            elif not (is_number(given) and isclose(given, total, abs_tol=1e-9)):
                refuse([f"{owner} has {name} {given!r}, and its loads add up to {total:g}; give only the loads"])

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed, validated like a new value."""
        sums = {name: changes.get(name, getattr(self, name)) for name in totals(())}
        if "loads" in changes and (self.loads or changes["loads"]):
            changes = totals(()) | changes
        elif self.loads and not sums.keys().isdisjoint(changes):
            refuse(need_numbers(f"bus {self.id}", **sums))
            refuse(need_numbers(f"bus {self.id}", 0, p_embedded=sums["p_embedded"]))
            generation = complex(-sums["p_embedded"], nominal(self.loads, embedded=True).imag)
            loads = resized(self.loads, generation, embedded=True)
            changes["loads"] = resized(loads, complex(sums["p_load"], sums["q_load"]) - generation)
        return Value.replace(self, **changes)

    @property
    def all_loads(self) -> tuple[Load, ...]:
        """Its `loads`, or else its sums as a load of constant power and its embedded generation."""
        if self.loads:
            return self.loads
        both = Load(p=self.p_load + self.p_embedded, q=self.q_load), Load(p=0.0 - self.p_embedded, embedded=True)
        return tuple(load for load in both if load.nominal)


@frozen(repr=False)
class Branch(Value):
    """A line or transformer: an ideal transformer at the from end, then a π section.

    `b` is the total charging, half at each end; `g_from` to `b_to` are further shunts at the ends of
    the π section, inside the tap. A positive `shift` is a delay. `rating_b` and `rating_c` are the
    emergency ratings, and fall back to `rating`. The angle limits bound va(from) − va(to).
    `circuit` tells parallel branches apart in outage lists; if empty, their order does.
    An `emergency_rating` of its own applies after an outage, whatever the study's is. For a branch that is open
    at one end, `idle_shunts` are the MW and MVAr that the shunts of its from bus and its to bus hold for it; they go
    when an outage closes it.

    `temporary_ratings={20: 600, 1: 800}` allows 600 MVA for 20 minutes and 800 MVA for one; None is no limit. A rating
    named by a time, such as "10 min", is the highest that lasts at least so long, or else `rating`.

    Under `flow_limit="current"`, the currents at the from end and the to end count `current_scale` times against the
    ratings. For a transformer that is the winding's rated kV over its bus's base kV; 0 leaves an end unlimited.
    With `parallel` above 1 the branch stands for that many like circuits, and its figures are those of all together.
    `Outage(circuit=)` takes out one of them.

    The controls "taps" and "shifts" move within `tap_range` and `shift_range`, in steps from the low end if a
    step, or a tuple of unequal ones, is given. `transformer` marks one that its ratio, shift and base voltages do not
    give away, and `line` one that is none, although it joins two base voltages.
    """

    id: Id = field(converter=plain_id)
    from_bus: Id = field(converter=plain_id)
    to_bus: Id = field(converter=plain_id)
    r: float = field(default=0.0, kw_only=True)
    x: float = field(default=0.0, kw_only=True)
    b: float = field(default=0.0, kw_only=True)
    tap: float = field(default=1.0, kw_only=True)
    shift: float = field(default=0.0, kw_only=True)
    tap_range: tuple[float, float] | None = field(default=None, kw_only=True, converter=_range)
    tap_step: float | tuple[float, ...] | None = field(default=None, kw_only=True, converter=_range)
    shift_range: tuple[float, float] | None = field(default=None, kw_only=True, converter=_range)
    shift_step: float | tuple[float, ...] | None = field(default=None, kw_only=True, converter=_range)
    transformer: bool = field(default=False, kw_only=True)
    line: bool = field(default=False, kw_only=True)
    rating: float = field(default=inf, kw_only=True, converter=_rating)
    rating_b: float = field(default=inf, kw_only=True, converter=_rating)
    rating_c: float = field(default=inf, kw_only=True, converter=_rating)
    temporary_ratings: tuple[tuple[float, float | None], ...] = field(default=(), kw_only=True, converter=as_pairs)
    emergency_rating: float | None = field(default=None, kw_only=True)
    angle_min: float = field(default=-inf, kw_only=True)
    angle_max: float = field(default=inf, kw_only=True)
    g_from: float = field(default=0.0, kw_only=True)
    b_from: float = field(default=0.0, kw_only=True)
    g_to: float = field(default=0.0, kw_only=True)
    b_to: float = field(default=0.0, kw_only=True)
    idle_shunts: tuple[float, float, float, float] | None = field(default=None, kw_only=True, converter=_range)
    current_scale: tuple[float, float] = field(default=(1.0, 1.0), kw_only=True, converter=_range)
    parallel: int = field(default=1, kw_only=True)
    in_service: bool = field(default=True, kw_only=True)
    circuit: str = field(default="", kw_only=True)
    name: str = field(default="", kw_only=True)


@frozen
class Capability(Value):
    """Sloped reactive limits: the lines through the Q range at `p1` MW and the Q range at `p2` MW."""

    p1: float
    p2: float
    q1_min: float
    q1_max: float
    q2_min: float
    q2_max: float


@frozen(repr=False)
class Generator(Value):
    """A generator, or with negative output a dispatchable load.

    `p`, `q` and `vm` are the case's own set-points: in `check` the generator holds `vm`, or injects `q` if
    `holds_voltage` is false. After an outage it holds a voltage only if it also has a reactive range.
    `ramp` is in MW per minute. `q_per_p` fixes the power factor, as Q = q_per_p × P. `unit` tells
    generators of one bus apart in outage lists; if empty, their order does. Where `bus` is a busbar, `section` is
    the bus that the generator is connected to, by which results and outage lists name its place.

    With a `regulated_bus`, the voltage that it holds, and its `vm`, are that bus's. Where generators at several
    buses regulate one, they share each change in reactive output in proportion to their bus's largest `q_share`.
    `at_q_limit` marks one that the case saved at a reactive limit: `check` lets its voltage go there in any case.

    `s_max` is an inverter's MVA: P² + Q² is at most its square in every state, within any ranges that the unit has.
    `volt_var` lists points (p.u. of voltage, Q over `s_max`). Q then follows the bus's voltage, linearly between the
    points and flat beyond them, and the unit holds no voltage. Where the circle binds, it is P that has to give way.
    With `responds=False` it takes no share of an imbalance, and after an outage its output can only fall.

    With `energy`, the MWh that it holds now and at most, a `Schedule` runs it as a `Storage`. In each period a store
    is a `scheduled` unit: it never balances, and keeps its output after an outage unless the rule `moves_stores`.

    `q_min` and `q_max` do not clip a volt-var curve: they stay limits. Under `Automatic()` an inverter that holds a
    voltage lets it go only at those or at ±`s_max`, so `solve` leaves it room in its circle, and `check` reports a lack
    of room. That rule shares an imbalance by capacity, so give solar and wind `responds=False`. The ids that a file
    marks as such are in `network.inventory.renewables`.
    """

    id: Id = field(converter=plain_id)
    bus: Id = field(converter=plain_id)
    p_min: float = field(default=0.0, kw_only=True)
    p_max: float = field(default=inf, kw_only=True)
    q_min: float = field(default=-inf, kw_only=True)
    q_max: float = field(default=inf, kw_only=True)
    cost: Cost | None = field(default=None, kw_only=True)
    q_cost: Cost | None = field(default=None, kw_only=True)
    p: float = field(default=0.0, kw_only=True)
    q: float = field(default=0.0, kw_only=True)
    vm: float = field(default=1.0, kw_only=True)
    holds_voltage: bool = field(default=True, kw_only=True)
    regulated_bus: Id | None = field(default=None, kw_only=True, converter=plain_id)
    q_share: float = field(default=1.0, kw_only=True)
    section: Id | None = field(default=None, kw_only=True, converter=plain_id)
    at_q_limit: bool = field(default=False, kw_only=True)
    ramp: float = field(default=0.0, kw_only=True)
    participation: float = field(default=0.0, kw_only=True)
    capability: Capability | None = field(default=None, kw_only=True)
    q_per_p: float | None = field(default=None, kw_only=True)
    energy: tuple[float, float] | None = field(default=None, kw_only=True, converter=_range)
    scheduled: bool = field(default=False, kw_only=True)
    s_max: float = field(default=inf, kw_only=True, converter=_rating)
    volt_var: tuple[tuple[float, float], ...] | None = field(default=None, kw_only=True, converter=_points)
    responds: bool = field(default=True, kw_only=True)
    in_service: bool = field(default=True, kw_only=True)
    unit: str = field(default="", kw_only=True)
    name: str = field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.follows_voltage:
            object.__setattr__(self, "holds_voltage", False)

    @property
    def follows_voltage(self) -> bool:
        """Whether it has a `volt_var` curve."""
        return self.volt_var is not None


@frozen(repr=False)
class DCLine(Value):
    """A DC line: it takes P at the from bus and delivers P − loss0 − loss1 × P at the to bus.

    `p_min`, `p_max` and `cost` apply to P. The reactive limits bound what each end injects.
    `p`, `vm_from` and `vm_to` are the case's own set-points, which only `check` uses.

    As in MATPOWER, a line that runs backwards gains power from `loss1`; a notice says so.
    """

    id: Id = field(converter=plain_id)
    from_bus: Id = field(converter=plain_id)
    to_bus: Id = field(converter=plain_id)
    p_min: float = field(default=-inf, kw_only=True)
    p_max: float = field(default=inf, kw_only=True)
    q_from_min: float = field(default=0.0, kw_only=True)
    q_from_max: float = field(default=0.0, kw_only=True)
    q_to_min: float = field(default=0.0, kw_only=True)
    q_to_max: float = field(default=0.0, kw_only=True)
    loss0: float = field(default=0.0, kw_only=True)
    loss1: float = field(default=0.0, kw_only=True)
    cost: Cost | None = field(default=None, kw_only=True)
    p: float = field(default=0.0, kw_only=True)
    vm_from: float = field(default=1.0, kw_only=True)
    vm_to: float = field(default=1.0, kw_only=True)
    in_service: bool = field(default=True, kw_only=True)
    name: str = field(default="", kw_only=True)
