"""Where the controls stand: in the base state against the case's own, and in any other against its parent."""

from collections.abc import Iterator
from typing import NamedTuple

from ccopf_dsl.describe.values import Id
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.verify.gauge import Gauge


class Setting(NamedTuple):
    state: str
    control: str
    element: str
    id: Id
    value: float
    given: float
    move: float
    """From the case's own setting in the base state, and otherwise from the parent state's."""
    low: float
    high: float
    unit: str

    @property
    def reach(self) -> float:
        """The move as a share of the range, by which controls of different units compare."""
        return abs(self.move) / (self.high - self.low or 1.0)


def base_settings(result: Answer) -> list[Setting]:
    return list(_settings(result, after=False))


def corrective_moves(result: Answer) -> list[Setting]:
    """Those that pass the check's tolerance, in the order of the states."""
    return list(_settings(result, after=True))


def largest(settings: list[Setting], most: int) -> list[Setting]:
    """All of them if they fit, and else those that move most."""
    return settings if len(settings) <= most else sorted(settings, key=lambda one: -one.reach)[:most]


def figure(value: float, sign: str = "") -> str:
    return f"{value:{sign}z.4f}".rstrip("0").rstrip(".")


def range_text(setting: Setting) -> str:
    return f"{figure(setting.low)} to {figure(setting.high)}"


def move_text(one: Setting) -> str:
    """Such as "tap of branch 8 moves from 0.975 to 1.0125 p.u."."""
    return f"{one.control} of {one.element} moves from {figure(one.value - one.move)} to {figure(one.value)} {one.unit}"


def _settings(result: Answer, *, after: bool) -> Iterator[Setting]:
    study = result.study
    if not (result.base.solved and study.controls):
        return
    controlled, gauge = study.controlled(), Gauge(study.network, result.tolerance)
    for state in result.states[1:] if after else [result.base]:
        # A state that is left to a power flow keeps its parent's settings.
        if not state.solved or state.stored is None:
            continue
        for one in controlled:
            name, unit, noun = one.control.name, one.control.unit, getattr(study.network.tables, one.control.table).noun
            values = state.stored.controls[name]
            moves = values - (
                one.given if state.parent is None else result.state(state.parent).operating.controls[name]
            )
            for k in (abs(moves) > gauge.allowed(unit)).nonzero()[0] if after else range(len(values)):
                value, given, move, low, high = (
                    float(each[k]) for each in (values, one.given, moves, one.low, one.high)
                )
                yield Setting(state.name, name, f"{noun} {one.ids[k]}", one.ids[k], value, given, move, low, high, unit)
