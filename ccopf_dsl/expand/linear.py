"""Every limit that is linear in named quantities: users' own, capability curves, power factors, DC losses."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats, Mask, Sparse
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.limits import Expression, Limit
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id


@frozen(eq=False)
class LinearLimits:
    """lower ≤ p·P + q·Q + vm·|V| + flow·F ≤ upper, per unit.

    F is the active power entering every branch at its from end, then at its to end.
    """

    p: Sparse
    q: Sparse
    vm: Sparse
    flow: Sparse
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

    def applying(self, live: Mask, running: Mask, *, base: bool) -> Mask:
        """The rows in force in a state with these buses and units."""
        if not len(self):
            return self.own
        stopped = (abs(self.p) + abs(self.q)) @ ~running > 0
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
        network, [*_schemes(study), *_users(study, study.limits), *_generators(network), *_dc_lines(network)], mva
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


def _generators(network: Network) -> Iterator[_Row]:
    for k, generator in enumerate(network.generators):
        element = ("generator", generator.id)
        if generator.q_per_p is not None:
            yield _Row("power_factor", element, "MVAr", [("q", k, 1.0), ("p", k, -generator.q_per_p)], 0.0, 0.0)
        if (curve := generator.capability) is not None:
            for first, second, upper in ((curve.q1_max, curve.q2_max, True), (curve.q1_min, curve.q2_min, False)):
                slope = (second - first) / (curve.p2 - curve.p1)
                edge = first - slope * curve.p1
                terms = [("q", k, 1.0), ("p", k, -slope)]
                yield _Row("capability", element, "MVAr", terms, *((-inf, edge) if upper else (edge, inf)))


def _dc_lines(network: Network) -> Iterator[_Row]:
    for k, line in enumerate(network.dc_lines, len(network.generators)):
        terms = [("p", k + len(network.dc_lines), 1.0), ("p", k, 1 - line.loss1)]
        yield _Row("dc_loss", ("DC line", line.id), "MW", terms, -line.loss0, -line.loss0)
