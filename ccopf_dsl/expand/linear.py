"""Every limit that is linear in named quantities: users' own, capability curves, power factors, DC losses.

An inverter's circle is one too, since it is linear in the square of the unit's MVA.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import hypot, inf
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Mask, Sparse
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.limits import Expression, Limit
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.expand.inverters import VoltVars
from ccopf_dsl.expand.quantities import Point


@frozen(eq=False, slots=False)
class LinearLimits:
    """lower ≤ p·P + q·Q + vm·|V| + flow·F + square·(P² + Q²) ≤ upper, per unit.

    F is the active power entering every branch at its from end, then at its to end. Q includes the `volt_vars`.
    """

    p: Sparse
    q: Sparse
    vm: Sparse
    flow: Sparse
    square: Sparse
    volt_vars: VoltVars
    lower: Floats
    upper: Floats
    scale: Floats
    """Users' units per p.u."""
    base_only: Mask
    emergency_only: Mask
    physical: Mask
    """Equations, which no search for the least violation may relax."""
    own: Mask
    """Rows about a single piece of equipment, which lapse when it is out."""
    kinds: list[str]
    elements: list[tuple[str, Id]]
    units: list[str]

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def on_quantities(self) -> dict[str, Sparse]:
        return {"p": self.p, "q": self.q, "vm": self.vm}

    @cached_property
    def involves(self) -> dict[str, Sparse]:
        """By quantity, an entry above 0 for each element that a row depends on."""
        (units, buses, *_), q = self.volt_vars, abs(self.q) + self.square
        curves = sparse.csr_array((np.ones(len(units)), (units, buses)), (q.shape[1], self.vm.shape[1]))
        return {"p": abs(self.p) + self.square, "q": q, "vm": abs(self.vm) + q @ curves}

    def inverters(self, network: Network) -> list[Id]:
        """The generators that have a circle or a curve, which some exports cannot hold."""
        return [network.generators[k].id for k in np.union1d(self.square.indices, self.volt_vars.units)]

    def values(self, at: Point, flows: Floats, running: Mask) -> Floats:
        """The arguments and the answer have a row for each state."""
        q = self.volt_vars.added_to(at.q, at.vm, running)
        value = self.p @ at.p.T + self.q @ q.T + self.vm @ at.vm.T + self.flow @ flows.T
        return (value + self.square @ (at.p**2 + q**2).T if self.square.nnz else value).T

    def slopes(self, rows: Ints, at: Point, running: Mask) -> tuple[Floats, Floats, Floats]:
        """Of these rows by P, Q and |V|, each at its own row of the point."""
        p, q, vm, square = (matrix[rows].toarray() for matrix in (self.p, self.q, self.vm, self.square))
        q += 2 * square * (curves := self.volt_vars).added_to(at.q, at.vm, running)
        np.add.at(vm.T, curves.buses, (q[:, curves.units] * curves.slopes(at.vm, running)).T)
        return p + 2 * square * at.p, q, vm

    def applying(self, live: Mask, running: Mask, *, base: bool) -> Mask:
        """The rows in force in a state with these buses and units."""
        if not len(self):
            return self.own
        stopped = self.involves["p"] @ ~running + self.involves["q"] @ ~running > 0
        elsewhere = self.emergency_only if base else self.base_only
        applies: Mask = ~(self.own & stopped) & ~(abs(self.vm) @ ~live > 0) & ~elsewhere
        return applies


class _Row(NamedTuple):
    kind: str
    element: tuple[str, Id]
    unit: str
    terms: list[tuple[str, int, float]]
    lower: float
    upper: float
    base_only: bool = False
    emergency_only: bool = False
    size: float = 1.0
    own_unit: str = ""


def linear_limits(study: Description, mva: float) -> LinearLimits:
    network = study.network
    return _matrices(
        network,
        [
            *_schemes(study),
            *_users(study, study.limits),
            *_generators(network, sampled=study.uncertainty is not None),
            *_dc_lines(network),
        ],
        mva,
    )


def linear_form(study: Description, expression: Expression, mva: float) -> LinearLimits:
    """One row, for which (value − upper) × scale is the expression's value."""
    return _matrices(study.network, list(_users(study, [expression <= 0])), mva)


def _matrices(network: Network, rows: list[_Row], mva: float) -> LinearLimits:
    scale = np.array([row.size * (1.0 if row.unit == "p.u." else mva) for row in rows])
    units = len(network.generators) + 2 * len(network.dc_lines)

    def matrix(quantity: str, size: int, per_unit: float) -> Sparse:
        entries = [(k, at, factor) for k, row in enumerate(rows) for name, at, factor in row.terms if name == quantity]
        row, column, factor = np.array(entries, float).reshape(-1, 3).T
        where = (row.astype(int), column.astype(int))
        return sparse.csr_array((factor * per_unit / scale[where[0]], where), shape=(len(rows), size))

    return LinearLimits(
        p=matrix("p", units, mva),
        q=matrix("q", units, mva),
        vm=matrix("vm", len(network.buses), 1.0),
        square=matrix("square", units, mva**2),
        volt_vars=VoltVars.of(network, mva),
        flow=matrix("flow", 2 * len(network.branches), mva),
        lower=np.array([row.lower for row in rows]) / scale,
        upper=np.array([row.upper for row in rows]) / scale,
        scale=scale,
        base_only=np.array([row.base_only for row in rows], bool),
        emergency_only=np.array([row.emergency_only for row in rows], bool),
        physical=np.array([row.kind == "dc_loss" for row in rows], bool),
        own=np.array([row.kind != "limit" for row in rows], bool),
        kinds=[row.kind for row in rows],
        elements=[row.element for row in rows],
        units=[row.own_unit or row.unit for row in rows],
    )


def _users(study: Description, limits: Sequence[Limit]) -> Iterator[_Row]:
    """A limit with other bounds after an outage is two rows."""
    buses, branches, generators, _ = study.network.tables
    places = {
        "p": ("p", generators, 0),
        "q": ("q", generators, 0),
        "vm": ("vm", buses, 0),
        "p_from": ("flow", branches, 0),
        "p_to": ("flow", branches, len(branches)),
    }
    for limit in limits:
        terms = []
        for term in limit.expression.terms:
            quantity, table, offset = places[term.measure]
            terms.append((quantity, offset + table.position[term.element], term.factor))
        element, unit = ("limit", limit.label), limit.expression.unit
        before, after = limit.bounds(), limit.bounds(study.emergency_rating)
        constant, own = limit.expression.constant, {"size": limit.expression.size, "own_unit": limit.own_unit}
        row = _Row("limit", element, unit, terms, before[0] - constant, before[1] - constant)._replace(**own)  # type: ignore[arg-type]
        differs = any(bounds != before for bounds in (after, limit.bounds("B"), limit.bounds("C")))
        yield row._replace(base_only=limit.states == "base" or differs)
        if differs:
            yield row._replace(lower=after[0] - constant, upper=after[1] - constant, emergency_only=True)


def _schemes(study: Description) -> Iterator[_Row]:
    """A row for each scheme's condition, with no bounds until the search insists on one side of it."""
    for name, scheme in study.schemes.items():
        (row,) = _users(study, [scheme.when.expression <= 0])
        yield row._replace(element=("the condition of scheme", name), upper=inf)


def _generators(network: Network, *, sampled: bool) -> Iterator[_Row]:
    for k, generator in enumerate(network.generators):
        element = ("generator", generator.id)
        if generator.q_per_p is not None:
            yield _Row("power_factor", element, "MVAr", [("q", k, 1.0), ("p", k, -generator.q_per_p)], 0.0, 0.0)
        if generator.s_max < inf:
            # A sample may have more power available than the forecast.
            yield from _inverter(generator.replace(p_max=inf) if sampled else generator, k)
        if (curve := generator.capability) is not None:
            for first, second, upper in ((curve.q1_max, curve.q2_max, True), (curve.q1_min, curve.q2_min, False)):
                slope = (second - first) / (curve.p2 - curve.p1)
                edge = first - slope * curve.p1
                terms = [("q", k, 1.0), ("p", k, -slope)]
                yield _Row("capability", element, "MVAr", terms, *((-inf, edge) if upper else (edge, inf)))


def _inverter(unit: Generator, k: int) -> Iterator[_Row]:
    """Only the limits that the unit can reach. The circle is scaled so that a small excess is in MVA."""
    element, mva = ("generator", unit.id), unit.s_max
    q = [share * mva for _, share in unit.volt_var] if unit.volt_var else [unit.q_min, unit.q_max]
    if hypot(min(max(-unit.p_min, unit.p_max), mva), min(max(map(abs, q)), mva)) > mva:
        yield _Row("s_max", element, "MVA", [("square", k, 0.5 / mva)], -inf, mva / 2)
    if max(q) > unit.q_max:
        yield _Row("q_max", element, "MVAr", [("q", k, 1.0)], -inf, unit.q_max)
    if min(q) < unit.q_min:
        yield _Row("q_min", element, "MVAr", [("q", k, 1.0)], unit.q_min, inf)


def _dc_lines(network: Network) -> Iterator[_Row]:
    for k, line in enumerate(network.dc_lines, len(network.generators)):
        terms = [("p", k + len(network.dc_lines), 1.0), ("p", k, 1 - line.loss1)]
        yield _Row("dc_loss", ("DC line", line.id), "MW", terms, -line.loss0, -line.loss0)
