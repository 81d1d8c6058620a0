"""Tap changers and switched shunts as ranges and steps, each with the way back from a setting to its position."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeAlias

from ccopf_dsl.describe.elements import Branch
from ccopf_dsl.files.pandapower.draft import Bank, Changer, Draft
from ccopf_dsl.files.pandapower.source import Row

_Build: TypeAlias = Callable[[Row], Branch]

_FIXED = "tap changers that move more than a ratio or an angle, or the same as another, have no range"
_MOST_POSITIONS = 200
_CIRCUIT = ("r", "x", "g_from", "b_from", "g_to", "b_to")


def with_ranges(
    draft: Draft, row: Row, build: _Build, changers: Sequence[str], others: Sequence[_Build] = ()
) -> Branch:
    """The branch that `build` makes of a transformer's row, with the ranges of its tap changers.

    A branch has its ratio at the from end and its impedance behind it. So one whose changer is on the low side is
    turned round: only then does the impedance stay the same at every position, as it does in pandapower.
    `others` make the branches that must not change with the position.
    """
    branch = build(row)
    moving = [(name, _positions(row, name)) for name in changers if row.has(f"{name}_pos")]
    tried = [(name, *found) for name, positions in moving if (found := _trials(row, name, positions, build))]
    ranged = [trials for name, _, trials in tried if _has_range(row, name)]
    if not all(map(_same_circuit, ranged)) and all(_same_circuit([*map(_turned, trials)]) for trials in ranged):
        draft.source.note("transformers whose tap range is on the low side run from there to the high side", branch.id)
        return with_ranges(draft, row, lambda row: _turned(build(row)), changers, others)
    for name, positions, trials in tried:
        moved = [field for field in ("tap", "shift") if not _same(trials, field)]
        beside = [_trials(row, name, positions, other) for other in others]
        steady = _same_circuit(trials) and all(found and _same_circuit(found[1]) for found in beside)
        if len(moved) == 1 and steady and (branch.id, moved[0]) not in draft.changers:
            branch = _with_changer(draft, row, name, moved[0], branch, build, dict(zip(positions, trials, strict=True)))
        elif _has_range(row, name) and (moved or not steady):
            draft.source.note(_FIXED, branch.id)
    return branch


def _with_changer(
    draft: Draft, row: Row, name: str, field: str, branch: Branch, build: _Build, at: dict[float, Branch]
) -> Branch:
    values = [getattr(trial, field) for trial in at.values()]
    slopes = [(b - a) / (k - j) for (j, a), (k, b) in pairwise(zip(at, values, strict=True))]
    even, tabular = all(math.isclose(slope, slopes[0], rel_tol=1e-6) for slope in slopes), _is_tabular(row, name)
    if not all(slope * slopes[0] > 0 for slope in slopes) or (tabular and not even):
        draft.source.note("tap changers whose table has uneven steps have no range", branch.id)
        return branch

    def setting(position: float) -> float:
        return float(getattr(build(row.changed({f"{name}_pos": position}, quiet=True)), field))

    draft.changers[branch.id, field] = Changer(row, f"{name}_pos", setting, whole=tabular)
    if not _has_range(row, name):
        return branch
    if not even:
        draft.source.note("tap changers whose steps are uneven may take any value in their range", branch.id)
    step = abs(values[-1] - values[0]) / (max(at) - min(at)) if even else None
    return branch.replace(**{f"{field}_range": (min(values), max(values)), f"{field}_step": step})


def _has_range(row: Row, name: str) -> bool:
    return 1 <= row.number(f"{name}_max", math.nan) - row.number(f"{name}_min", math.nan) < math.inf


def _is_tabular(row: Row, name: str) -> bool:
    return name == "tap" and row.flag("tap_dependency_table")


def _positions(row: Row, name: str) -> list[float]:
    """Enough to tell what the changer moves, and whether evenly."""
    if not _has_range(row, name):
        return [row.number(f"{name}_pos") + step for step in (0, 1)]
    low, high = row.number(f"{name}_min"), row.number(f"{name}_max")
    listed = _is_tabular(row, name) or row.flag("tap_dependent_impedance")
    return sorted({high, *(low + k for k in range(min(int(high - low), _MOST_POSITIONS if listed else 2)))})


def _trials(row: Row, name: str, positions: list[float], build: _Build) -> tuple[list[float], list[Branch]] | None:
    """The branch at each position, unless the data fail at one. They are not in use, so that refuses nothing."""
    rows = [row.changed({f"{name}_pos": position}, quiet=True) for position in positions]
    try:
        trials = [build(one) for one in rows]
    except ArithmeticError:
        return None
    usable = all(0 < trial.tap < 1e6 and math.isfinite(trial.shift) for trial in trials)
    return (positions, trials) if usable and len(set(positions)) > 1 and not any(r.findings for r in rows) else None


def _same(trials: list[Branch], field: str) -> bool:
    first = getattr(trials[0], field)
    tiny = 1e-10 if field == "shift" else 0.0
    return all(math.isclose(getattr(trial, field), first, rel_tol=1e-10, abs_tol=tiny) for trial in trials)


def _same_circuit(trials: list[Branch]) -> bool:
    return all(_same(trials, field) for field in _CIRCUIT)


def _turned(branch: Branch) -> Branch:
    """The same transformer, described from its other end."""
    square = branch.tap**2
    return branch.replace(
        from_bus=branch.to_bus,
        to_bus=branch.from_bus,
        tap=1 / branch.tap,
        shift=0.0 - branch.shift,
        r=branch.r * square,
        x=branch.x * square,
        g_from=branch.g_to / square,
        b_from=branch.b_to / square,
        g_to=branch.g_from / square,
        b_to=branch.b_from / square,
        current_scale=branch.current_scale[::-1],
    )


def add_bank(draft: Draft, row: Row, drawn: Callable[[Row], complex]) -> None:
    """A shunt that has steps. With one step, and on it, it is what pandapower makes of any fixed shunt."""
    most, tabular = row.number("max_step", 1.0), row.flag("step_dependency_table")
    if not 1 <= most < math.inf or most == row.number("step", 1.0) == 1:
        return
    steps = range(min(int(most), _MOST_POSITIONS) + 1) if tabular else range(2)
    rows = {step: row.changed({"step": step}, quiet=True) for step in steps}
    at = {step: drawn(one) for step, one in rows.items()}
    at = {step: mva for step, mva in at.items() if not rows[step].findings}
    low, high = min(at, default=0), max(at, default=0)
    per_step = (at[high] - at[low]) / (high - low) if high > low else 0j
    even = len(at) == high - low + 1 and all(
        abs(mva - at[low] - per_step * (step - low)) <= 1e-9 * abs(per_step) for step, mva in at.items()
    )
    if per_step.real or not even:
        draft.source.note("shunts with losses or uneven steps have no range", row.id)
    elif per_step.imag:
        draft.banks[draft.named_bus(row, "bus")].append(Bank(row, -per_step.imag, low, high if tabular else int(most)))


def add_shunt_ranges(draft: Draft) -> None:
    """The range of a bus is that of its whole shunt, so this comes after everything else that adds to it."""
    for bus, banks in draft.banks.items():
        step = abs(max(banks, key=lambda bank: abs(bank.mvar) * (bank.high - bank.low)).mvar)
        for bank in [bank for bank in banks if not math.isclose(abs(bank.mvar), step)]:
            draft.source.note("shunts whose step differs from that of a larger one at their bus stay", bank.row.id)
            banks.remove(bank)
        moves = [sorted(b.mvar * (end - b.row.number("step", 1.0)) for end in (b.low, b.high)) for b in banks]
        span = tuple(draft.buses[bus]["b_shunt"] + sum(ends) for ends in zip(*moves, strict=True))
        draft.buses[bus].update(shunt_range=span, shunt_step=step)
