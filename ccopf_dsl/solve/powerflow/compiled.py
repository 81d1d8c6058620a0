"""The compiled kernels, in terms of a system and its states. Arrays have a row for each state."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.kernels import Struct, call
from ccopf_dsl.solve.powerflow.regulation import Regulation, split
from ccopf_dsl.solve.powerflow.system import System

_ROUGHLY = 5e-4
"""In p.u. of voltage, so that the order in which buses switch does not depend on the base MVA."""


class Outcome(IntEnum):
    SOLVED = 0
    DIVERGED = 1
    UNDECIDED = 2
    """A pivot was 0, or the switching did not settle."""


class Solved(NamedTuple):
    outcome: Ints
    points: Point
    power: Complexes
    """Into each branch end."""


def stacked(points: Sequence[Point]) -> Point:
    return Point.of({name: np.array([one[name] for one in points]) for name in ("vm", "va", "p", "q")})


def power_flows(system: System, regulation: Sequence[Regulation], allowed: float) -> Solved:
    """Each state from its scheduled voltages, until no bus has more mismatch than `allowed`."""
    grid, count = system.grid, len(regulation)

    def rows(of: Callable[[Regulation], Any], kind: Any = bool) -> Any:
        return np.array([of(one) for one in regulation], kind)

    def marked(of: Callable[[Regulation], Ints]) -> Mask:
        buses, mask = [of(one) for one in regulation], np.zeros((count, grid.size), bool)
        mask[np.repeat(np.arange(count), [*map(len, buses)]), np.concatenate(buses)] = True
        return mask

    at, holding = stacked([one.scheduled for one in regulation]), rows(lambda one: one.holding)
    weight, p_min, p_max = np.ascontiguousarray(rows(lambda one: one.governors, float).transpose(1, 0, 2))
    lacking, power = np.zeros((count, grid.size), complex), np.empty((count, len(system.ends)), complex)
    outcome = np.empty(count, np.int64)
    given = Struct(
        units=len(grid.unit_bus),
        unit_bus=grid.unit_bus.astype(np.int64),
        roughly=np.array([_ROUGHLY * np.median(system.stiffness)]),
        tolerance=np.maximum(system.tolerance[system.elimination.bus], allowed),
        q_min=grid.q_min,
        q_max=grid.q_max,
        live=rows(lambda one: one.state.energised.live),
        slack=marked(lambda one: one.state.energised.slack_buses),
        anchor=marked(lambda one: one.state.energised.anchors),
        switching=rows(lambda one: one.switching),
        island=rows(lambda one: one.state.energised.island, np.int64),
        holding=holding,
        weight=weight,
        p_min=p_min,
        p_max=p_max,
        q=at.q,
        p=at.p,
        lacking=lacking,
        power=power,
        outcome=outcome,
    )
    call("power_flows", *_arguments(system, [one.state for one in regulation], at, regulation), given)

    slack, shared = rows(lambda one: one.state.energised.slack_units), weight.any(axis=1, keepdims=True)
    for name, units, part, onward in (
        ("p", slack & shared, np.real, True),
        ("p", slack & ~shared, np.real, False),
        ("q", holding, np.imag, False),
    ):
        k, unit = np.nonzero(units)
        buses, group = np.unique(k * grid.size + grid.unit_bus[unit], return_inverse=True)
        limits = (limit[unit] for limit in grid.normal[name])
        at[name][k, unit] = split(at[name][k, unit], group, part(lacking.ravel()[buses]), *limits, onward=onward)
    return Solved(outcome, at, power)


def adjoints(system: System, regulation: Sequence[Regulation], at: Point, of: Ints, right: Floats) -> Floats:
    """Each row of `right`, solved with the transposed Jacobian of the state that it is `of`, in rising order.

    It is NaN where that is singular.
    """
    solved, states = np.array(right, float, order="C"), [one.state for one in regulation]
    fixed = np.array([one.fixed() for one in regulation])
    call("adjoints", *_arguments(system, states, at, regulation), _first_rows(of, states), fixed, solved)
    for k in np.unique(of[np.isnan(solved[:, 0])]).tolist():
        vm, va = np.nan_to_num(at.vm[k], nan=1.0), np.nan_to_num(at.va[k])
        with suppress(RuntimeError):
            factor = system.factor(system.flows(vm, va, states[k].opened), vm, fixed[k], regulation[k].plants)
            solved[of == k] = factor.solve(right[of == k].T, transposed=True).T
    return solved


def branch_slopes(system: System, states: Sequence[State], at: Point, of: Ints, weights: Floats) -> Floats:
    """For each row of weights on the slots: the derivatives of each branch's weighted power, in a state.

    They are by the angle across it, by the magnitude at its from bus, and by that at its to bus.
    """
    slopes = np.empty((len(weights), 3, len(system.branches)))
    call("branch_slopes", *_arguments(system, states, at), _first_rows(of, states), weights, slopes)
    return slopes


def _first_rows(of: Ints, states: Sequence[State]) -> Ints:
    return np.searchsorted(of, np.arange(len(states) + 1)).astype(np.int64)


def _arguments(
    system: System, states: Sequence[State], at: Point, regulation: Sequence[Regulation] = ()
) -> tuple[Struct, Struct, Struct]:
    ends, opened = system.ends, [state.opened for state in states]
    afar = regulation and (system.grid.regulated_bus != system.grid.unit_bus).any()
    return (
        system.elimination.struct,
        Struct(
            near=ends.near.astype(np.int64),
            yff=ends.yff,
            yft=ends.yft,
            shunt=system.shunt,
            load=system.load,
            current=system.current,
            corners=len(system.curves.bus),
            **system.curves._asdict(),
        ),
        Struct(
            count=len(states),
            first_opened=np.cumsum([0, *map(len, opened)], dtype=np.int64),
            opened=np.concatenate(opened, dtype=np.int64),
            vm=at.vm,
            va=at.va,
            target=np.array([one.plants.target for one in regulation], np.int64) if afar else None,
            part=np.array([one.plants.weight for one in regulation], float) if afar else None,
        ),
    )
