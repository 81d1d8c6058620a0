"""A study as one ordinary network, with a copy for each state, and linear constraints between the copies."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Literal, SupportsInt

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Polynomial, Thermal
from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.expand.changes import circuit_shares
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import State, base_state, outage_states
from ccopf_dsl.formulate.additions import refuse_additions
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.formulate.requirements.objective import need_data

QUANTITIES = {"va": "buses", "vm": "buses", "p": "units", "q": "units"}
"""The groups of variables in `ExtendedNetwork.rows`, in order, each with the table of elements that it runs over."""
_MOST_BUSES = 250_000
# A tie line's reactance in p.u. is this times the base MVA, so it carries about 0.1 MW at most on any base.
_TIE_REACTANCE = 10.0


@frozen(eq=False)
class ExtendedNetwork:
    """The plain OPF of `network`, with lower ≤ rows·(va, vm, p, q) ≤ upper in per unit and radians.

    Every copy lists every element in file order, whether in service or not. A DC line is two generators.
    """

    network: Network
    flow_limit: Literal["mva", "current", "mixed"]
    states: list[str]
    rows: Sparse
    lower: Floats
    upper: Floats
    meanings: list[str]
    """A description of each row."""
    tie_lines: int
    """The number of tie lines, which join the copies to the base state and come last among the branches."""

    @classmethod
    def of(cls, grid: Grid, *, tie_line: bool = False) -> "ExtendedNetwork":
        """With `tie_line`, a high-impedance line to the base state replaces each further reference bus."""
        states = _states(grid)
        form, copies = whole_study(grid, states[1:]), _Copies(grid, states, tie_line)
        spares = list(copies.spares(form))
        ties = list(copies.tie_lines()) if tie_line else []
        network = Network(
            buses=[bus for k in range(len(states)) for bus in copies.buses(k)],
            branches=[*(branch for k in range(len(states)) for branch in copies.branches(k)), *ties],
            generators=[*(unit for k in range(len(states)) for unit in copies.generators(k)), *spares],
            base_mva=grid.base_mva,
            name=f"{grid.study.network.name}_extended",
            notices=[*grid.study.network.notices, *_left_out(grid, states), *_caveats(grid, len(spares))],
        )
        rows = _Rows(form)
        names = [state.name for state in states]
        return cls(network, grid.study.flow_limit, names, *rows.joined(len(spares)), rows.meanings, len(ties))


def _states(grid: Grid) -> list[State]:
    base, most = base_state(grid), max(_MOST_BUSES // grid.size, 2)
    need_data(grid, base)
    refuse_additions(grid.study, "a MATPOWER case")
    states = [base, *islice((state for state in outage_states(grid, base) if not state.skipped), most)]
    if len(states) > most:
        raise InputError(f"the extended network would pass {_MOST_BUSES:,} buses; export {most - 1} outages at most")
    metered = np.flatnonzero(abs(grid.linear.flow).sum(axis=1))
    findings = [
        f"limit {grid.element('linear', int(row))[1]}: MATPOWER's linear constraints cannot hold a branch flow; "
        "use a rating, or export to .lp"
        for row in metered
    ]
    findings += [
        f"outage {state.name}: MATPOWER's linear constraints cannot hold a rule that changes at a limit; "
        "use balance=reference, and voltage=hold or voltage=free"
        for state in states[1:]
        if state.coupling.piecewise
    ][:1]
    findings += [
        f"bus {grid.element('buses', int(row))[1]}: a MATPOWER case cannot hold a constant-current load; export to .lp"
        for row in np.flatnonzero(np.add(*grid.load_parts)[:, 1] * base.energised.live)[:1]
    ]
    findings += [f"device {one.name}: a MATPOWER case cannot hold it; export to .lp" for one in grid.study.devices]
    inverters = grid.linear.inverters(grid.study.network)
    findings += [
        f"generator {id}: a MATPOWER case cannot hold its s_max or volt_var; export to .lp" for id in inverters
    ]
    if grid.study.flow_limit == "mixed":
        findings.append("a MATPOWER case cannot hold flow_limit='mixed'; choose mva or current, or export to .lp")
    refuse(findings)
    return states


def _left_out(grid: Grid, states: list[State]) -> Iterator[str]:
    kept = {state.name for state in states}
    if skipped := [outage.label for outage in grid.study.nodes if outage.label not in kept]:
        yield f"these outages cut buses off, and are skipped: {', '.join(skipped)}"
    for state in states[1:]:
        if (dead := states[0].energised.live & ~state.energised.live).any():
            lost = grid.load.real[dead].sum() * grid.base_mva
            yield f"outage {state.name} cuts off {dead.sum()} of the buses, with {lost:g} MW of load"


def _caveats(grid: Grid, spares: int) -> Iterator[str]:
    branches, lines = grid.study.network.tables.branches, grid.study.network.dc_lines
    if grid.study.flow_limit == "current":
        yield "a case cannot say that its ratings limit current: call runopf with mpoption('opf.flow_lim', 'I')"
    rated = np.isfinite(np.minimum(grid.normal["rating"].upper, grid.emergency["rating"].upper))
    if count := (rated & (grid.current_scale != 1).reshape(2, -1).any(axis=0)).sum():
        yield f"MATPOWER holds both ends of a branch to one rating, without the current_scale of {count} branches"
    shunted = np.any([branches[field] != 0 for field in ("g_from", "b_from", "g_to", "b_to")], axis=0)
    if count := (shunted & grid.topology.closed & rated).sum():
        yield f"MATPOWER has no shunts at branch ends; they join their buses, outside the rating of {count} branches"
    if lines:
        yield "each DC line is two generators, after the others of its copy, so MATPOWER needs no toggle_dcline"
    if spares:
        yield f"the last {spares} generators are not real and give nothing; they keep the equations independent"


def _ties_angles(state: State) -> bool:
    return state.coupled_by is not None and bool(np.isfinite(state.coupled_by.reach["va"]).any())


class _Copies:
    """The elements of each state's copy. Bus 14 of the third state after the base is bus 314."""

    def __init__(self, grid: Grid, states: list[State], tie_line: bool) -> None:
        self.grid, self.states, self.tie_line, self.network = grid, states, tie_line, grid.study.network
        ids = self.network.tables.buses.ids
        numbered = all(isinstance(id, int) and 0 < id < 10**9 / len(states) for id in ids)
        labels = np.array(ids if numbered else range(1, len(ids) + 1), np.int64)
        self.number = (10 ** len(str(labels.max())) * np.arange(len(states))[:, None] + labels).tolist()

    def buses(self, k: int) -> Iterator[Bus]:
        state, bounds = self.states[k], self.states[k].limits["vm"]
        floating = k > 0 and (self.tie_line or _ties_angles(state))
        # MATPOWER fixes the angle of every reference bus. Each island gets only one here, and linear constraints fix
        # the angles of its other references.
        slack_buses = (
            set() if floating else set(state.energised.slack_buses.tolist()) - set(state.energised.further_slack_buses)
        )
        demand, mva = state.demand(), self.grid.base_mva
        # The copy has only each bus's total load. MATPOWER needs the constant-impedance part as a shunt.
        loads, shunts = (demand.net[:, 0] * mva).tolist(), ((demand.shunt + demand.net[:, 2].conj()) * mva).tolist()
        changed = set() if state.changes is None else set(state.changes.buses.tolist())
        for at, bus in enumerate(self.network.buses):
            if at in changed or bus.loads:
                load, shunt = loads[at], shunts[at]
                bus = bus.replace(loads=(), p_load=load.real, q_load=load.imag, g_shunt=shunt.real, b_shunt=shunt.imag)
            yield bus.replace(
                busbar=None,
                id=self.number[k][at],
                vm_min=float(bounds.lower[at]),
                vm_max=float(bounds.upper[at]),
                emergency_vm_min=None,
                emergency_vm_max=None,
                reference=at in slack_buses,
                in_service=bool(state.energised.live[at]),
                name=f"{state.name}: {bus.name or f'bus {bus.id}'}",
            )

    def branches(self, k: int) -> Iterator[Branch]:
        topology, closed, number = self.grid.topology, self.states[k].closed, self.number[k]
        ratings = self.states[k].limits["rating"].upper * self.grid.base_mva
        shares = circuit_shares(self.grid, self.states[k].changes).tolist()
        for at, branch in enumerate(self.network.branches):
            yield branch.replace(
                **{name: getattr(branch, name) / shares[at] for name in ("r", "x")},
                **{name: getattr(branch, name) * shares[at] for name in ("b", "g_from", "b_from", "g_to", "b_to")},
                parallel=1,
                id=k * len(closed) + at + 1,
                from_bus=number[topology.f[at]],
                to_bus=number[topology.t[at]],
                rating=float(f"{ratings[at]:.15g}"),
                rating_b=None,
                rating_c=None,
                temporary_ratings=(),
                emergency_rating=None,
                in_service=bool(closed[at]),
                circuit="",
                name="",
            )

    def generators(self, k: int) -> Iterator[Generator]:
        running = self.states[k].energised.running
        for at, unit in enumerate(self._units()):
            yield unit.replace(
                id=k * len(running) + at + 1,
                bus=self.number[k][self.grid.unit_bus[at]],
                cost=unit.cost if k == 0 and unit.cost else Thermal(),
                q_cost=unit.q_cost if k == 0 else None,
                # The capability curve and the power factor are written as linear constraints instead.
                capability=None,
                q_per_p=None,
                in_service=bool(running[at]),
                holds_voltage=True,
                regulated_bus=None,
                unit="",
                name="",
            )

    def _units(self) -> Iterator[Generator]:
        yield from self.network.generators
        for line in self.network.dc_lines:
            limits = {"p_min": -line.p_max, "p_max": -line.p_min, "q_min": line.q_from_min, "q_max": line.q_from_max}
            yield Generator(0, 0, p=-line.p, vm=line.vm_from, cost=_mirrored(line.cost), **limits)  # type: ignore[arg-type]
        for line in self.network.dc_lines:
            p = line.p * (1 - line.loss1) - line.loss0
            yield Generator(0, 0, p=p, vm=line.vm_to, p_min=-np.inf, q_min=line.q_to_min, q_max=line.q_to_max)

    def spares(self, form: ExtensiveForm) -> Iterator[Generator]:
        """An unlimited generator at each bus whose balance repeats the base state's.

        Repeated equations would be linearly dependent. The generator makes them independent, and its output is always
        0.
        """
        id = len(self.states) * len(self.grid.unit_bus)
        for k, variables in enumerate(form.states):
            for at in np.flatnonzero((variables.bus != NONE) & ~form.buses.balanced[variables.bus]):
                id += 1
                yield Generator(id, self.number[k][at], p_min=-np.inf, cost=Thermal())

    def tie_lines(self) -> Iterator[Branch]:
        """As in the paper, a line from the last bus of each island in the base state to the same bus in the copy."""
        id = len(self.states) * len(self.network.branches)
        for k, state in enumerate(self.states[1:], 1):
            backwards = np.flatnonzero(state.energised.live)[::-1]
            for at in backwards[np.unique(state.energised.island[backwards], return_index=True)[1]]:
                id += 1
                ends = self.number[0][at], self.number[k][at]
                yield Branch(id, *ends, x=_TIE_REACTANCE * self.grid.base_mva, name=state.name)


def _mirrored(cost: Cost | None) -> Cost | None:
    """The same cost as a function of −P, since the sending end of a DC line injects minus the line's power."""
    if isinstance(cost, PiecewiseLinear):
        return PiecewiseLinear([(-p, dollars) for p, dollars in reversed(cost.points)])
    return cost and Polynomial([c * (-1) ** k for k, c in enumerate(reversed(cost.coefficients))][::-1])


class _Rows:
    """The form's coupling constraints and linear limits, rewritten so that each state has its own variables."""

    def __init__(self, form: ExtensiveForm) -> None:
        self.form, self.grid = form, form.grid
        self.columns = np.concatenate([variables[name] for name in QUANTITIES for variables in form.states])
        """For each variable of the extended network, the form's variable that it equals."""
        shared, first = np.unique(self.columns, return_index=True)
        owners = shared[shared != NONE], first[shared != NONE]
        self._moved = sparse.csr_array((np.ones(len(owners[0])), owners), shape=(len(form.lower), len(self.columns)))
        self._parts: list[tuple[Sparse, Floats, Floats]] = [(self._moved[:0], np.zeros(0), np.zeros(0))]
        self.meanings: list[str] = []
        for k in range(1, len(form.states)):
            self._ties(k)
        self._limits()

    def joined(self, spares: int) -> tuple[Sparse, Floats, Floats]:
        """The constraint matrix and its bounds, with empty columns for this number of spare generators."""
        parts, lower, upper = zip(*self._parts, strict=True)
        rows, units = sparse.vstack(parts, format="csr"), len(self.form.states) * len(self.grid.unit_bus)
        empty, q = sparse.csr_array((rows.shape[0], spares)), rows.shape[1] - units
        rows = sparse.hstack([rows[:, :q], empty, rows[:, q:], empty], format="csr")
        return rows, np.concatenate(lower), np.concatenate(upper)

    def _ties(self, k: int) -> None:
        state, start = self.form.states[k].state, 0
        # Leave out a coupling constraint that the limits already imply. Dependent constraints stop MATPOWER's solver.
        spans: dict[str, Any] = {"va": np.inf} | {name: upper - lower for name, (lower, upper) in state.limits.items()}
        for name, table in QUANTITIES.items():
            reach = state.coupling.reach[name].copy()
            if name == "va" and _ties_angles(state):
                reach[state.energised.anchors] = reach[state.energised.further_slack_buses] = 0.0
            at, size = np.flatnonzero(reach < spans[name]), len(reach)
            self._differences(start + k * size + at, start + at, -reach[at], reach[at])
            self.meanings += [f"{state.name}: {name} of {self._named(table, one)} is tied" for one in at]
            start += size * len(self.form.states)
        if not _ties_angles(state):
            self._further_references(k)

    def _further_references(self, k: int) -> None:
        """Keep the angle between each further reference bus and its island's first reference as it is in the base
        state.
        """
        state = self.form.states[k].state
        energised, start = state.energised, k * self.grid.size
        others, first = energised.further_slack_buses, np.zeros(self.grid.size, int)
        first[energised.island[energised.anchors]] = energised.anchors
        leaders, each = first[energised.island[others]], np.arange(len(others))
        entries = np.repeat([1.0, -1.0, -1.0, 1.0], len(each))
        where = np.tile(each, 4), np.r_[start + others, start + leaders, others, leaders]
        none = np.zeros(len(each))
        self._parts.append((sparse.csr_array((entries, where), shape=(len(each), len(self.columns))), none, none))
        self.meanings += [f"{state.name}: {self._named('buses', one)} is a reference" for one in others]

    def _limits(self) -> None:
        form = self.form
        for label, _, index in form.constraints:
            if label.family.name == "share_q":
                self._parts.append(
                    (form.rows.matrix[index] @ self._moved, form.rows.lower[index], form.rows.upper[index])
                )
                self.meanings += [
                    f"{label.state}: {self._named('units', one)} takes its share" for one in label.elements
                ]
            elif label.family.name == "linear":
                rows = form.rows.matrix[index] @ self._moved
                lower, upper = form.rows.lower[index], form.rows.upper[index]
                needed = (abs(rows).sum(axis=1) > 0) | (lower > 0) | (upper < 0)
                self._parts.append((rows[needed], lower[needed], upper[needed]))
                for one in label.elements[needed]:
                    kind = self.grid.linear.kinds[one].replace("_", " ")
                    named = self._named("linear", one)
                    self.meanings.append(f"{label.state}: {named if kind == 'limit' else f'{kind} of {named}'}")

    def _differences(self, first: Ints, second: Ints, lower: Floats, upper: Floats) -> None:
        each = np.arange(len(first))
        entries = np.repeat([1.0, -1.0], len(each)), (np.r_[each, each], np.r_[first, second])
        self._parts.append((sparse.csr_array(entries, shape=(len(each), len(self.columns))), lower, upper))

    def _named(self, table: str, position: SupportsInt) -> str:
        return self.grid.names[table][1][int(position)]
