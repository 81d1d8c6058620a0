"""Switched shunts, and the range and steps that they give their bus."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from ccopf_dsl.files.psse.layouts import BLOCKS
from ccopf_dsl.files.psse.records import Record

_MOST_POSITIONS = 400
_DIGITS = 6


@frozen
class Bank:
    """A switched shunt in service that is not locked. `positions` are its MVAr, rising; None if it is continuous."""

    record: Record
    saved: float
    low: float
    high: float
    positions: list[float] | None

    @classmethod
    def of(cls, record: Record) -> "Bank | None":
        mode, blocks = record.whole("MODSW", 1), []
        for k in BLOCKS:
            count, mvar = record.whole(f"N{k}", 0), record.number(f"B{k}", 0.0)
            if count <= 0 or not mvar:
                break
            if record.whole(f"S{k}", 1):
                blocks.append((count, mvar))
        if not (mode and blocks):
            return None
        low, high = (sum(count * mvar for count, mvar in blocks if side * mvar > 0) + 0.0 for side in (-1, 1))
        stepped = mode != 2 and sum(count for count, _ in blocks) < _MOST_POSITIONS
        positions = _positions(blocks, in_order=not record.whole("ADJM", 0)) if stepped else None
        return cls(record, record.number("BINIT", 0.0), low, high, positions)


def _positions(blocks: list[tuple[int, float]], *, in_order: bool) -> list[float] | None:
    """Reactors and capacitors are each switched on in the order of the file, unless ADJM allows any."""
    if in_order:
        steps = [mvar for count, mvar in blocks for _ in range(count)]
        sums = (np.cumsum([step for step in steps if side * step > 0]).round(_DIGITS).tolist() for side in (-1, 1))
        return sorted({0.0}.union(*sums))
    totals = combinations([[k * mvar for k in range(count + 1)] for count, mvar in blocks])
    return None if totals is None else sorted(totals)


def combinations(choices: Sequence[list[float] | None]) -> dict[float, tuple[float, ...]] | None:
    """Each sum of one value from every list, with such values. None if one is continuous, or they are too many."""
    totals: dict[float, tuple[float, ...]] = {0.0: ()}
    for values in choices:
        if values is None or len(totals) * len(values) > 10 * _MOST_POSITIONS or len(choices) > 20:
            return None
        totals = {round(total + value, _DIGITS): (*taken, value) for total, taken in totals.items() for value in values}
    return totals


def step_sizes(banks: list[Bank]) -> float | tuple[float, ...] | None:
    """From each total that the banks can make to the next: one size if all are equal, None if they are continuous."""
    totals = combinations([bank.positions for bank in banks])
    return None if totals is None else spacing(sorted(totals))


def spacing(positions: ArrayLike, digits: int = _DIGITS) -> float | tuple[float, ...] | None:
    sizes = tuple(np.diff(positions).round(digits).tolist())
    return sizes if len(set(sizes)) > 1 else next(iter(sizes), None)
