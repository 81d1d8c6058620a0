"""A study's network as per-unit arrays, in file order.

A *unit* is whatever injects a controllable power: the generators, then the from end of every DC line,
then the to end of every DC line.
"""

from functools import cached_property

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.start import angles_fit, dc_angles
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id
from ccopf_dsl.expand.linear import LinearLimits, linear_limits


@frozen(eq=False)
class Point:
    """One state's voltages (p.u., radians; NaN at a dead bus) and unit outputs (p.u.; 0 for one that is out)."""

    vm: Floats
    va: Floats
    p: Floats
    q: Floats


@frozen(eq=False)
class Bounds:
    """The limits that an outage may relax."""

    vm_min: Floats
    vm_max: Floats
    rating: Floats


@frozen(eq=False)
class Grid:
    study: Description
    base_mva: float
    """On a small network this is less than the file's, so that no tolerance depends on that."""
    topology: Topology

    load: Complexes
    shunt: Complexes
    """Each bus's admittance to ground."""

    impedance: Complexes
    ratio: Complexes
    """Tap and shift of the ideal transformer at the from end."""
    shunt_from: Complexes
    shunt_to: Complexes
    """The admittances to ground at the two ends of the π section, charging included."""
    angle_min: Floats
    angle_max: Floats

    unit_bus: Ints
    is_generator: Mask
    fixed_power_factor: Mask
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats

    normal: Bounds
    emergency: Bounds
    linear: LinearLimits

    @classmethod
    def of(cls, study: Description, *, own_base: bool = False) -> "Grid":
        """An export keeps the network's `own_base`, since its reader knows no other."""
        buses, branches, generators, lines = study.network.tables
        mva = study.network.base_mva if own_base else per_unit_mva(study.network)
        rebased = mva / study.network.base_mva
        unbounded = np.full(len(lines), np.inf)
        normal = Bounds(np.maximum(buses["vm_min"], 0), buses["vm_max"], branches["rating"] / mva)
        if isinstance(study.emergency_rating, str):
            given = branches[f"rating_{study.emergency_rating.lower()}"] / mva
            rating = np.where(np.isfinite(given), given, normal.rating)
        else:
            rating = normal.rating * study.emergency_rating
        band = study.emergency_voltage
        return cls(
            study=study,
            base_mva=mva,
            topology=Topology.of(study.network),
            load=(buses["p_load"] + 1j * buses["q_load"]) / mva,
            shunt=(buses["g_shunt"] + 1j * buses["b_shunt"]) / mva,
            impedance=(branches["r"] + 1j * branches["x"]) * rebased,
            ratio=branches["tap"] * np.exp(1j * np.radians(branches["shift"])),
            shunt_from=(branches["g_from"] + 1j * (branches["b_from"] + branches["b"] / 2)) / rebased,
            shunt_to=(branches["g_to"] + 1j * (branches["b_to"] + branches["b"] / 2)) / rebased,
            angle_min=np.radians(branches["angle_min"]),
            angle_max=np.radians(branches["angle_max"]),
            unit_bus=buses.rows(generators.values("bus") + lines.values("from_bus") + lines.values("to_bus")),
            is_generator=np.arange(len(generators) + 2 * len(lines)) < len(generators),
            fixed_power_factor=np.array(
                [q is not None for q in generators.values("q_per_p")] + 2 * len(lines) * [False], bool
            ),
            p_min=np.r_[generators["p_min"], -lines["p_max"], -unbounded] / mva,
            p_max=np.r_[generators["p_max"], -lines["p_min"], unbounded] / mva,
            q_min=np.r_[generators["q_min"], lines["q_from_min"], lines["q_to_min"]] / mva,
            q_max=np.r_[generators["q_max"], lines["q_from_max"], lines["q_to_max"]] / mva,
            normal=normal,
            emergency=Bounds(np.maximum(normal.vm_min - band, 0), normal.vm_max + band, rating),
            linear=linear_limits(study, mva),
        )

    @property
    def size(self) -> int:
        """The number of buses."""
        return len(self.load)

    @property
    def dc_ends(self) -> tuple[Ints, Ints]:
        """The units at the from and at the to end of each DC line."""
        from_ends, to_ends = np.flatnonzero(~self.is_generator).reshape(2, -1)
        return from_ends, to_ends

    def per_bus(self, values: Floats | Mask) -> Floats:
        """Values of units, summed at their buses."""
        return np.bincount(self.unit_bus, values, self.size).astype(float, copy=False)

    def scale(self, unit: str) -> float:
        """How many of a user's unit make one per unit, or one radian."""
        return {"p.u.": 1.0, "degrees": 180 / np.pi}.get(unit, self.base_mva)

    def set_points(self) -> Point:
        """The case's own outputs and voltages. They need not be a solution."""
        network = self.study.network
        buses, _, generators, lines = network.tables
        delivered = lines["p"] * (1 - lines["loss1"]) - lines["loss0"]
        return Point(
            vm=np.where(buses["vm"] > 0, buses["vm"], 1.0),
            va=np.radians(buses["va"] if angles_fit(network) else dc_angles(network, spread=True)),
            p=np.r_[generators["p"], -lines["p"], delivered] / self.base_mva,
            q=np.r_[generators["q"] / self.base_mva, np.clip(0, self.q_min, self.q_max)[len(generators) :]],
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
