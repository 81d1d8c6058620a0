"""Eliminates everything but the voltages from a form, as section 3.1 of the paper does.

A generator's output is its bus's injection, which is quadratic in V; so costs must be linear and
ratings must bound current.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.errors import refuse
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.quadratic.coordinates import is_wide
from ccopf_dsl.formulate.quadratic.equations import Block, block, current, drawn, power
from ccopf_dsl.formulate.quadratic.naming import Naming, renamed
from ccopf_dsl.formulate.quadratic.phasors import Phasors
from ccopf_dsl.formulate.quadratic.qcqp import Functions, Name, numbered
from ccopf_dsl.formulate.quadratic.quadratics import Quadratics, affine, constants, product, scaled, square, stacked

# Marks a bus with several generators whose outputs cannot be recovered from the voltages, only their total.
_SEVERAL = -2


class Rows(NamedTuple):
    names: tuple[Name, ...]
    functions: Functions


def in_voltages(form: ExtensiveForm) -> tuple[tuple[Name, ...], Functions, Rows, Rows]:
    """The names of the voltages V, and then three things as functions of (Re V, Im V): the cost, the equality
    constraints (= 0) and the inequality constraints (≤ 0).
    """
    study = _Elimination(form)
    refuse(dict.fromkeys(f"matrices: {obstacle}" for obstacle in study.obstacles()))
    equal: list[tuple[Quadratics, list[Name]]] = []
    unequal: list[tuple[Quadratics, list[Name]]] = []
    for rows, lower, upper, names in study.constraints():
        for into, chosen, bound, sign, kind in (
            (equal, lower == upper, lower, 1.0, "{}"),
            (unequal, lower != upper, lower, -1.0, "{}_min"),
            (unequal, lower != upper, upper, 1.0, "{}_max"),
        ):
            at = np.flatnonzero(chosen & np.isfinite(bound))
            into.append(((rows[at] - study.constants(bound[at])) * sign, renamed(names, at, kind)))
    return tuple(study.phasors.names), study.cost().functions(), _joined(equal), _joined(unequal)


def _joined(parts: list[tuple[Quadratics, list[Name]]]) -> Rows:
    return Rows(
        numbered(name for _, names in parts for name in names), stacked([rows for rows, _ in parts]).functions()
    )


class _Elimination:
    def __init__(self, form: ExtensiveForm) -> None:
        self.form, self.naming, self.phasors = form, Naming(form), Phasors(form)
        count, buses = len(self.phasors), form.buses
        self.width = 2 * count + 1
        self.phasor = sparse.csr_array(
            sparse.eye_array(count, self.width) + 1j * sparse.eye_array(count, self.width, k=count)
        )
        self.voltage = self.phasor[self.phasors.of(buses.vm, buses.va)]
        self.magnitudes = form.rows.matrix[:, np.flatnonzero(self.phasors.by_vm != NONE)]
        self.on_magnitude = np.diff(self.magnitudes.indptr) > 0

        at = np.flatnonzero(buses.balanced)
        self.bus_names = [*renamed(self.naming.buses, at, "p"), *renamed(self.naming.buses, at, "q")]
        feeds = sparse.vstack([buses.p[at], buses.q[at]], format="csr")
        self.fixed = np.where(form.lower == form.upper, form.lower, 0.0)
        self.current = current(form.ends, self.voltage)
        needed = drawn(form, self.voltage, self.current) + self.constants(buses.load[at])
        self.output = stacked([needed.real, needed.imag]) - self.constants(feeds @ self.fixed)
        """The P, and then the Q, that the dispatchable units of each bus must supply, as functions of the voltages."""
        self.feeds = (feeds @ sparse.diags_array((form.lower != form.upper).astype(float))).tocsr()
        self.feeds.eliminate_zeros()
        self.lead = self._leads()

    def constants(self, values: Any) -> Quadratics:
        return affine(constants(values, self.width))

    def obstacles(self) -> Iterator[str]:
        form, naming = self.form, self.naming
        curved = [naming.columns[column].element for column in np.flatnonzero(form.costs[2:].any(axis=0))]
        curved += [name.element for name in naming.rows if name.kind == "cost_line"]
        if curved:
            ids = list(dict.fromkeys(map(str, curved)))
            shown = ", ".join(ids[:8]) + (f" and {len(ids) - 8} more" if len(ids) > 8 else "")
            yield f"the cost of generator {shown} is not linear; give it as Thermal(beta=..., gamma=...)"
        for device in form.grid.study.devices:
            yield f"device {device.name} is not quadratic in voltages; use to_pyomo(), which takes it"
        for id in (inverters := form.grid.linear.inverters(form.grid.study.network)):
            yield f"the inverter of generator {id} is not quadratic in voltages; use to_pyomo(), which takes it"
        for column in np.intersect1d(form.buses.vm, form.in_injections())[: not (form.grid.study.devices or inverters)]:
            yield (
                f"bus {naming.columns[column].element} draws a constant current, which is not quadratic in voltages; "
                "use to_pyomo(), which takes it"
            )
        if not form.ratings.of_current.all():
            yield "a rating in MVA is not quadratic in voltages; give the study flow_limit='current'"
        for k in np.flatnonzero(self.on_magnitude & (np.diff(form.rows.matrix.indptr) > 1)):
            if naming.rows[k].kind == "tie_vm":
                yield "voltages held within a tolerance are not quadratic in voltages; use SameVoltages(tolerance=0)"
            else:
                yield f"the limit {naming.rows[k].element} is not quadratic in voltages; bound each voltage on its own"
        for k in np.flatnonzero(is_wide(*self.phasors.angle_ranges()))[:1]:
            yield f"{naming.angles[k]} is not quadratic in voltages; give two angle limits at most 180° apart"
        for k in np.flatnonzero(self.lead == _SEVERAL)[:1]:
            yield (
                f"the generators at bus {self.bus_names[k].element} differ in cost or coupling, and voltages give only "
                "their total; merge them, or use to_pyomo(), which takes any study"
            )

    def constraints(self) -> list[Block]:
        return [*self._outputs(), *self._magnitudes(), *self._ratings(), *self._angles(), *self._linear_rows()]

    def cost(self) -> Quadratics:
        return self._combined(sparse.csr_array(self.form.costs[1:2])) + self.constants([self.form.costs[0].sum()])

    def _leads(self) -> Ints:
        """For each row of `output`, the variable of the generator that supplies it; NONE if there is none.

        Generators with the same cost and coupling count as one. If a bus has generators that differ, the entry is
        `_SEVERAL`.
        """
        form, feeds = self.form, self.feeds
        by_column, in_rows = feeds.tocsc(), set(form.rows.matrix.indices.tolist())

        def traits(column: int) -> tuple[Any, ...]:
            fed = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
            return form.costs[1, column], column if column in in_rows else NONE, *fed.tolist()

        lead = np.full(feeds.shape[0], NONE)
        for k in np.flatnonzero(np.diff(feeds.indptr)):
            columns = feeds.indices[feeds.indptr[k] : feeds.indptr[k + 1]].tolist()
            lead[k] = min(columns) if len(set(map(traits, columns))) == 1 else _SEVERAL
        return lead

    def _definitions(self) -> tuple[Ints, Ints]:
        """The distinct variables in `lead`, and for each the first row of `output` that gives its value."""
        columns, first = np.unique(self.lead, return_index=True)
        return columns[columns >= 0], first[columns >= 0]

    def _outputs(self) -> list[Block]:
        """The constraints on each bus's output.

        The output is 0 at a bus without dispatchable units. Otherwise it is within their limits, or equals the base
        state's if the rule holds it.
        """
        (columns, first), names = self._definitions(), self.bus_names
        idle, held = np.flatnonzero(self.lead == NONE), np.setdiff1d(np.flatnonzero(self.lead != NONE), first)
        change = self.output[held] - self.output[first[np.searchsorted(columns, self.lead[held])]]
        lower, upper = (self.feeds[first] @ bound for bound in (self.form.lower, self.form.upper))
        return [
            block(self.output[idle], 0.0, 0.0, renamed(names, idle, "{}_balance")),
            block(self.output[first], lower, upper, renamed(names, first, "{}")),
            block(change, 0.0, 0.0, renamed(names, held, "{}_held")),
        ]

    def _magnitudes(self) -> list[Block]:
        form, phasors, squares = self.form, self.phasors, square(self.phasor)
        first = phasors.by_vm[phasors.vm]
        own, held = np.flatnonzero(first == np.arange(len(first))), np.flatnonzero(first != np.arange(len(first)))
        lower, upper = form.lower[phasors.vm[own]], form.upper[phasors.vm[own]]
        return [
            block(squares[own], lower**2, upper**2, renamed(phasors.names, own, "vm")),
            block(squares[held] - squares[first[held]], 0.0, 0.0, renamed(phasors.names, held, "vm_held")),
        ]

    def _ratings(self) -> list[Block]:
        ends, ratings = self.form.ends, self.form.ratings
        at = ends.both(ratings.branch)
        names = renamed(self.naming.ends, at, "current_{}")
        counted = square(self.current[at]) * ratings.current_scale**2
        return [block(counted, -np.inf, np.tile(ratings.rating, 2) ** 2, names)]

    def _angles(self) -> list[Block]:
        """The angle limits, and then equations for angles that two states share.

        A quadratic form does not change when all voltages rotate together, so no reference angle is fixed.
        """
        phasors = self.phasors
        lower, upper = phasors.angle_ranges()
        at = np.flatnonzero(upper - lower <= np.pi)
        first, second = phasors.compared[:, at]

        leader = phasors.by_va[phasors.va]
        led = np.flatnonzero(leader != np.arange(len(leader)))

        def turned(one: Ints, other: Ints, by: Floats) -> Quadratics:
            return product(scaled(np.exp(-1j * by), self.phasor[one]), self.phasor[other])

        aligned, names = turned(led, leader[led], np.zeros(len(led))), renamed(self.naming.angles, at, "{}")
        slit = np.flatnonzero(lower[at] == upper[at])
        return [
            block(turned(first, second, lower[at]).imag, 0.0, np.inf, names),
            block(turned(first, second, upper[at]).imag, -np.inf, 0.0, names),
            block(turned(first, second, lower[at]).real[slit], 0.0, np.inf, renamed(names, slit, "{}_direction")),
            block(aligned.imag, 0.0, 0.0, renamed(phasors.names, led, "va_held")),
            block(aligned.real, 0.0, np.inf, renamed(phasors.names, led, "va_direction")),
        ]

    def _linear_rows(self) -> list[Block]:
        """The form's linear rows. A bound on one |V| becomes a bound on |V|², by a square that keeps its sign."""
        form, names = self.form, self.naming.rows
        plain, single = np.flatnonzero(~self.on_magnitude), np.flatnonzero(self.on_magnitude)
        entries = form.rows.matrix[single]
        squares = square(self.phasor[self.phasors.by_vm[entries.indices]]) * (entries.data * abs(entries.data))
        lower, upper = form.rows.lower, form.rows.upper
        return [
            block(self._combined(form.rows.matrix[plain]), lower[plain], upper[plain], renamed(names, plain, "{}")),
            block(squares, (lower * abs(lower))[single], (upper * abs(upper))[single], renamed(names, single, "{}")),
        ]

    def _combined(self, weights: Any) -> Quadratics:
        """weights·x as functions of the voltages. Each variable in it is fixed, an output or a metered flow."""
        meters, (columns, first) = self.form.meters, self._definitions()
        known = stacked([self.output[first], power(self.form.ends, self.voltage, self.current, meters.end).real])
        entries = weights[:, np.r_[columns, meters.column]].tocoo()
        return (known[entries.col] * entries.data).summed(entries.row, weights.shape[0]) + self.constants(
            weights @ self.fixed
        )
