"""Joins the forms of a schedule's periods into one, and splits a solution by period again."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.blocks.network import AcNetwork
from ccopf_dsl.formulate.branches import Branches
from ccopf_dsl.formulate.builder import ModelBuilder
from ccopf_dsl.formulate.form import BOUNDS, NONE, Constraints, ExtensiveForm, StateVariables, Variables


class LinkedBuilder(ModelBuilder):
    """Starts with these forms in it, each with its own objective and its own per-unit base."""

    def __init__(self, parts: Sequence[ExtensiveForm]) -> None:
        super().__init__(max((part.grid for part in parts), key=lambda grid: grid.base_mva), 1.0, 0.0)
        self.parts, self.size = tuple(parts), sum(len(part.lower) for part in parts)
        self._columns = np.hstack([np.array([part.lower, part.upper, part.start]) for part in parts])
        self.periods: list[list[StateVariables]] = []
        """The states of each period, its base state first."""
        for part, first in zip(parts, np.cumsum([0, *(len(part.lower) for part in parts)]).tolist(), strict=False):
            self._include(part, first)

    def linked(self) -> ExtensiveForm:
        return evolve(self.finish(warm=all(part.warm for part in self.parts)), parts=self.parts)

    def _include(self, part: ExtensiveForm, column: int) -> None:
        network, first = part.network, {**self._counts, BOUNDS: column}
        bus, branch = self._counts["buses"], self._counts["branches"]
        self.append("buses", vm=network.vm + column, va=network.va + column)
        adjusted = {
            name: _moved(network.adjusted.get(name, NONE + 0 * network.branches.f), column) for name in self._adjusted
        }
        self.append("branches", f=network.branches.f + bus, t=network.branches.t + bus, **adjusted)
        for name, block in part.blocks.items():
            by = {"branch": branch, "side": 0}
            fields = {key: block.given[key] for key in block.fields}
            self.append(
                name, **{k: _moved(v, by.get(k, column)) if block.fields[k] is int else v for k, v in fields.items()}
            )
            for key in block.matrices:
                entries = block.given[key].tocoo()
                self.enter(key, entries.row + first.get(name, 0), entries.col + column, entries.data)
        base = part.weight * part.base_costs
        for name, dense in (
            ("base costs", base),
            ("outage costs", part.costs - base),
            ("violation", part.violation[None]),
        ):
            rows, columns = np.nonzero(dense)
            self.enter(name, rows, columns + column, dense[rows, columns])
        self._variables += [Variables(label, columns + column) for label, columns in part.variables]
        self._constraints += [Constraints(label, name, at + first.get(name, 0)) for label, name, at in part.constraints]
        self.periods.append([])
        placed: dict[int, StateVariables] = {}
        for one in part.states:
            moved = placed[one.state.position] = evolve(
                one,
                parent=placed.get(one.state.parent),
                of_cuts={name: _moved(columns, column) for name, columns in one.of_cuts.items()},
                columns={name: _moved(columns, column) for name, columns in one.columns.items()},
                bus=_moved(one.bus, bus),
                branch=_moved(one.branch, branch),
                meters={end: at + column for end, at in one.meters.items()},
            )
            self.periods[-1].append(moved)
        self.states += self.periods[-1]

    @property
    def _adjusted(self) -> list[str]:
        return list(dict.fromkeys(one.parameter for one in self.grid.settings if one.table == "branches"))

    def _network(self) -> AcNetwork:
        networks = [part.network for part in self.parts]
        figures = map(np.concatenate, zip(*(one.branches.arrays()[2:] for one in networks), strict=True))
        branches = Branches(*(self._joined("branches", end, int) for end in "ft"), *figures)
        adjusted = {name: self._joined("branches", name, int) for name in self._adjusted}
        vm, va = (self._joined("buses", name, int) for name in ("vm", "va"))
        current = np.concatenate([one.limits_current[: len(one.branches)] for one in networks])
        scale = np.hstack([one.current_scale.reshape(2, -1) for one in networks])
        return AcNetwork(
            vm, va, branches, adjusted, current=current, current_scale=scale, excess_in_mva=networks[0].excess_in_mva
        )


def by_period(form: ExtensiveForm, values: Mapping[str, Floats]) -> Iterator[dict[str, Floats]]:
    """Splits values by period. They are listed by block, as multipliers are, and by variable under BOUNDS."""
    first = dict.fromkeys(values, 0)
    for part in form.parts:
        counts = {name: len(part.lower) if name == BOUNDS else _count(part.blocks[name]) for name in values}
        yield {name: values[name][first[name] : first[name] + count] for name, count in counts.items()}
        first = {name: first[name] + count for name, count in counts.items()}


def _count(block: Any) -> int:
    return len(block.given[next(iter(block.fields))])


def _moved(positions: Ints, by: int) -> Ints:
    return np.where(positions == NONE, NONE, positions + by)
