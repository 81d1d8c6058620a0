"""A study's network as per-unit arrays, in file order.

A *unit* is whatever injects a controllable power: the generators, then the from end of every DC line,
then the to end of every DC line.
"""

from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.describe.demand import load_parts
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import consumption, per_unit_mva
from ccopf_dsl.describe.nodes import Emergency
from ccopf_dsl.describe.ratings import named_ratings
from ccopf_dsl.describe.regulation import Routes
from ccopf_dsl.describe.start import angles_fit, dc_angles
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id
from ccopf_dsl.expand.devices import DeviceTerms
from ccopf_dsl.expand.linear import LinearLimits, linear_limits
from ccopf_dsl.expand.objective import Objective, Price, prices
from ccopf_dsl.expand.quantities import Family, Point, Quantity, Range, Setting, limit_families, quantities


@frozen(eq=False)
class Grid:
    study: Description
    base_mva: float
    """100, or less on a small network, so that no answer depends on the file's base."""
    given_rows: Ints
    """The row of each bus in the user's network. Of buses that are equally fit for a role, the first one gets it."""
    topology: Topology

    load: Complexes
    """What each bus's loads draw at 1 p.u., net of its embedded generation."""
    shunt: Complexes
    """Each bus's admittance to ground."""

    impedance: Complexes
    tap: Floats
    shift: Floats
    """Of the ideal transformer at the from end."""
    shunt_from: Complexes
    shunt_to: Complexes
    """The admittances to ground at the two ends of the π section, charging included."""
    limits_current: Mask
    """The branches whose rating bounds their current."""
    current_scale: Floats
    """What the flow at each from end, then each to end, is multiplied by before it meets the branch's rating."""

    unit_bus: Ints
    is_generator: Mask
    fixed_power_factor: Mask

    quantities: dict[str, Quantity]
    families: dict[str, Family]
    """The quantities, and whatever else has limits."""
    normal: dict[str, Range]
    emergency: dict[str, Range]
    """Every limit by its family, before and after an outage."""
    linear: LinearLimits
    prices: dict[str, Price]

    @classmethod
    def of(cls, study: Description, *, own_base: bool = False, given_rows: Ints | None = None) -> "Grid":
        """An export keeps the network's `own_base`, since its reader knows no other."""
        buses, branches, generators, lines = study.network.tables
        mva = study.network.base_mva if own_base else per_unit_mva(study.network)
        rebased, linear = mva / study.network.base_mva, linear_limits(study, mva)
        named = {quantity.name: quantity for quantity in quantities(study, mva)}
        settings = {name: one for name, one in named.items() if isinstance(one, Setting)}
        return cls(
            study=study,
            base_mva=mva,
            given_rows=np.arange(len(buses)) if given_rows is None else given_rows,
            topology=Topology.of(study.network),
            load=(buses["p_load"] + 1j * buses["q_load"]) / mva,
            shunt=(buses["g_shunt"] + 1j * buses["b_shunt"]) / mva,
            impedance=_rounded(branches["r"] * rebased, branches["x"] * rebased),
            tap=branches["tap"],
            shift=np.radians(branches["shift"]),
            shunt_from=_rounded(branches["g_from"] / rebased, (branches["b_from"] + branches["b"] / 2) / rebased),
            shunt_to=_rounded(branches["g_to"] / rebased, (branches["b_to"] + branches["b"] / 2) / rebased),
            limits_current=study.limits_current(),
            current_scale=study.current_scale().ravel(),
            unit_bus=buses.rows(generators.values("bus") + lines.values("from_bus") + lines.values("to_bus")),
            is_generator=np.arange(len(generators) + 2 * len(lines)) < len(generators),
            fixed_power_factor=np.r_[~np.isnan(generators["q_per_p"]), np.zeros(2 * len(lines), bool)],
            quantities=named,
            families={**named, **{family.name: family for family in limit_families(study, mva)}},
            normal=_limits(study, mva, linear, after=False) | {name: one.before for name, one in settings.items()},
            emergency=_limits(study, mva, linear, after=True) | {name: one.after for name, one in settings.items()},
            linear=linear,
            prices=prices(study, mva),
        )

    def in_sample(self, number: int) -> "Grid":
        """With one sample's loads and limits of output."""
        study, mva = self.study.in_sample(number), self.base_mva
        buses, _, generators, _ = study.network.tables
        ends = zip(("p_min", "p_max"), self.normal["p"], strict=True)
        own = {"p": Range(*(np.r_[generators[end] / mva, given[len(generators) :]] for end, given in ends))}
        if "shed" in self.quantities:
            own["shed"] = self.emergency["shed"]._replace(upper=consumption(study.network) / mva)
        load = (buses["p_load"] + 1j * buses["q_load"]) / mva
        grid = evolve(self, study=study, load=load, normal=self.normal | own, emergency=self.emergency | own)
        same = ("load_parts", "consumption") * (buses is self.study.network.tables.buses)
        for name in ("routes", "q_share", "is_store", "objective", "devices", "scaling", *same):
            object.__setattr__(grid, name, getattr(self, name))
        return grid

    @cached_property
    def settings(self) -> list[Setting]:
        return [one for one in self.quantities.values() if isinstance(one, Setting)]

    @cached_property
    def routes(self) -> Routes:
        return Routes(self.study.network)

    @property
    def regulated_bus(self) -> Ints:
        """The bus that each unit is set to regulate."""
        return self.routes.named

    @cached_property
    def q_share(self) -> Floats:
        return np.r_[self.study.network.tables.generators["q_share"], np.ones((~self.is_generator).sum())]

    @cached_property
    def is_store(self) -> Mask:
        """Over units."""
        return np.r_[self.study.network.tables.generators.flags("scheduled"), self.is_generator[~self.is_generator]]

    @cached_property
    def responds(self) -> Mask:
        """Over units: those whose output may rise after an outage."""
        return np.r_[self.study.network.tables.generators.flags("responds"), ~self.is_generator[~self.is_generator]]

    @cached_property
    def objective(self) -> Objective:
        return Objective.of(self.study, self.base_mva)

    @cached_property
    def load_parts(self) -> tuple[Complexes, Complexes]:
        """The `load` in two: the loads, and embedded generation. Column k is proportional to |V| to the power k."""
        own, embedded = load_parts(self.study.network.buses)
        return own / self.base_mva, embedded / self.base_mva

    @cached_property
    def devices(self) -> DeviceTerms:
        return DeviceTerms.of(self.study, self.base_mva)

    @cached_property
    def consumption(self) -> Floats:
        return consumption(self.study.network) / self.base_mva

    @property
    def ratio(self) -> Complexes:
        return self.tap * np.exp(1j * self.shift)

    @property
    def p_min(self) -> Floats:
        return self.normal["p"].lower

    @property
    def p_max(self) -> Floats:
        return self.normal["p"].upper

    @property
    def q_min(self) -> Floats:
        return self.normal["q"].lower

    @property
    def q_max(self) -> Floats:
        return self.normal["q"].upper

    @property
    def size(self) -> int:
        """The number of buses."""
        return len(self.load)

    @cached_property
    def dc_ends(self) -> tuple[Ints, Ints]:
        """The units at the from and at the to end of each DC line."""
        from_ends, to_ends = np.flatnonzero(~self.is_generator).reshape(2, -1)
        return from_ends, to_ends

    def limits_under(self, emergency: Emergency) -> dict[str, Range]:
        """The ratings and voltage limits of a state that has emergency limits of its own."""
        study = self.study.replace(
            contingencies=(),
            stages=(),
            then=(),
            then_stages=(),
            emergency_rating=emergency.rating,
            emergency_voltage=emergency.voltage,
        )
        limits = _limits(study, self.base_mva, linear_limits(study, self.base_mva), after=True)
        # Without its stages, that study lacks the first rows, which are the schemes'.
        pairs = zip(self.emergency["linear"], limits["linear"], strict=True)
        linear = Range(*(np.r_[own[: len(own) - len(its)], its] for own, its in pairs))
        return {"rating": limits["rating"], "vm": limits["vm"], "linear": linear}

    def per_bus(self, values: Floats | Mask) -> Floats:
        """Values of units, summed at their buses."""
        return np.bincount(self.unit_bus, values, self.size).astype(float, copy=False)

    def reactive_room(self, q: Floats, units: Mask) -> tuple[Floats, Floats]:
        """By bus, how far these units can raise their reactive outputs `q`, and how far they can lower them."""
        return self.per_bus(np.where(units, self.q_max - q, 0)), self.per_bus(np.where(units, q - self.q_min, 0))

    def vector(self, point: Point) -> Floats:
        """Every quantity in turn, with 0 for what is absent."""
        return np.nan_to_num(np.concatenate([point[name] for name in self.quantities]))

    def point(self, vector: Floats) -> Point:
        edges = np.cumsum([len(values) for values in self._scalings])[:-1]
        return Point.of(dict(zip(self.quantities, np.split(vector, edges), strict=True)))

    @property
    def has_corrective_steps(self) -> bool:
        return any(one.corrective and one.stepped.any() for one in self.settings)

    @cached_property
    def scaling(self) -> Floats:
        """For each entry of a `vector`, the power that one p.u. of it moves where it is a set-point."""
        return np.concatenate(self._scalings)

    @cached_property
    def _scalings(self) -> list[Floats]:
        sizes = {"buses": self.size, "branches": len(self.tap), "units": len(self.unit_bus)}
        return [np.full(sizes[one.table], one.scaling) for one in self.quantities.values()]

    def set_points(self) -> Point:
        """The case's own outputs and voltages. They need not be a solution."""
        network = self.study.network
        buses, _, generators, lines = network.tables
        own_q = np.where(generators.flags("follows_voltage"), 0.0, generators["q"])
        delivered = lines["p"] * (1 - lines["loss1"]) - lines["loss0"]
        return Point(
            vm=np.where(buses["vm"] > 0, buses["vm"], 1.0),
            va=np.radians(buses["va"] if angles_fit(network) else dc_angles(network, spread=True)),
            p=np.r_[generators["p"], -lines["p"], delivered] / self.base_mva,
            q=np.r_[own_q / self.base_mva, np.clip(0, self.q_min, self.q_max)[len(generators) :]],
            settings={one.name: one.given for one in self.settings},
        )

    def element(self, table: str, position: int) -> tuple[str, Id]:
        """The noun and the user's id of a position among "buses", "branches", "units" or "linear" limits."""
        return self._elements[table][position]

    @cached_property
    def names(self) -> dict[str, tuple[list[Id], list[str]]]:
        """For each of those tables, every id, and every name such as "branch 5"."""
        return {
            table: ([id for _, id in pairs], [f"{noun} {id}" for noun, id in pairs])
            for table, pairs in self._elements.items()
        }

    @cached_property
    def _elements(self) -> dict[str, list[tuple[str, Id]]]:
        buses, branches, generators, lines = self.study.network.tables
        ends = [(f"{end} end of DC line", id) for end in ("from", "to") for id in lines.ids]
        return {
            "buses": [("bus", id) for id in buses.ids],
            "branches": [("branch", id) for id in branches.ids],
            "units": [("generator", id) for id in generators.ids] + ends,
            "linear": self.linear.elements,
        }


def _rounded(real: Floats, imaginary: Floats) -> Complexes:
    """To 13 significant digits, which removes the rounding errors that a change of base MVA leaves."""
    parts = np.array([real, imaginary])
    scale = 10 ** (12 - np.floor(np.log10(np.clip(abs(parts), 1e-10, 1e12))))
    parts = (parts * scale).round() / scale
    return parts[0] + 1j * parts[1]


def _limits(study: Description, mva: float, linear: LinearLimits, *, after: bool) -> dict[str, Range]:
    buses, branches, generators, lines = study.network.tables
    rating, emergency = branches["rating"], study.emergency_rating if after else 1.0
    if isinstance(emergency, str):
        own = named_ratings(branches, emergency)
        rating = np.where(np.isnan(own), rating, own)
    else:
        rating = rating * emergency
    rating = np.where(after & (branches["emergency_rating"] > 0), branches["emergency_rating"], rating)
    band, unbounded = study.emergency_voltage * after, np.full(len(lines), np.inf)
    vm_min, vm_max = (
        np.where(after & np.isfinite(buses[f"emergency_{end}"]), buses[f"emergency_{end}"], buses[end] + side * band)
        for end, side in (("vm_min", -1), ("vm_max", 1))
    )
    q_min, q_max = (
        np.r_[generators[f"q_{end}"], lines[f"q_from_{end}"], lines[f"q_to_{end}"]] for end in ("min", "max")
    )
    q_min[linear.volt_vars.units] = q_max[linear.volt_vars.units] = 0
    return {
        "vm": Range(np.maximum(vm_min, 0), vm_max),
        "p": Range(
            np.r_[generators["p_min"], -lines["p_max"], -unbounded] / mva,
            np.r_[generators["p_max"], -lines["p_min"], unbounded] / mva,
        ),
        "q": Range(q_min / mva, q_max / mva),
        "rating": Range(-rating / mva, rating / mva),
        "angle": Range(np.radians(branches["angle_min"]), np.radians(branches["angle_max"])),
        "linear": Range(linear.lower, linear.upper),
    }
