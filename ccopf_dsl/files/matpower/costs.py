"""Rows of `gencost` and `dclinecost` as costs, and back."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Polynomial, Thermal
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.curves import cost_through
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import POLYNOMIAL, PW_LINEAR


def read_costs(case: Case, field: str, count: int, blocks: int) -> list[Cost | None]:
    """`blocks` runs of `count` costs, of which the table may hold only the first or none."""
    table = case.matrix(field)
    costs: list[Cost | None] = [None] * (count * blocks)
    if len(table) not in (0, count, count * blocks):
        reactive = f", or {2 * count} with reactive costs" if blocks == 2 else ""
        priced = field.removesuffix("cost")
        case.refuse(field, 0, f"{field} has {len(table)} rows; give {count}, one for each row of {priced}{reactive}")
        return costs
    for row, cells in enumerate(table.tolist()):
        try:
            costs[row] = _cost(cells)
        except InputError as error:
            for finding in error.findings:
                case.refuse(field, row, f"row {row + 1} of {field}: {finding.message}")
    dented = np.array([isinstance(cost, PiecewiseLinear) and _is_dented(cost) for cost in costs], dtype=bool)
    case.notice_rows(field, dented, "the curve is not convex; as in MATPOWER, the highest of its lines counts")
    return costs


def _cost(cells: list[float]) -> Cost:
    if len(cells) < 4:
        raise InputError(f"it has {len(cells)} columns; give MODEL, STARTUP, SHUTDOWN, NCOST and the terms")
    model, count, terms = cells[0], cells[3], cells[4:]
    if model not in (PW_LINEAR, POLYNOMIAL):
        raise InputError(f"MODEL is {model:g}; give 1 (piecewise linear) or 2 (polynomial)")
    needed = count * 2 if model == PW_LINEAR else count
    if not (count.is_integer() and 0 <= needed <= len(terms)):
        raise InputError(f"NCOST is {count:g} and {len(terms)} values follow; make them agree")
    terms = terms[: int(needed)]
    if model == PW_LINEAR:
        return cost_through(zip(terms[::2], terms[1::2], strict=True))
    return Polynomial(terms) if any(terms[:-3]) else Thermal(*[0.0, 0.0, 0.0, *terms][-3:])


def _is_dented(cost: PiecewiseLinear) -> bool:
    """Whether a slope falls by more than rounding in a file explains."""
    return any(after < before - 1e-4 * abs(before) for (before, _), (after, _) in pairwise(cost.lines))


def cost_table(costs: Sequence[Cost | None]) -> Floats:
    """The rows of `gencost` or `dclinecost`. No cost is a cost of zero."""
    rows = [_row(Thermal() if cost is None else cost) for cost in costs]
    width = max(map(len, rows), default=0)
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float).reshape(len(rows), width)


def _row(cost: Cost) -> list[float]:
    if isinstance(cost, PiecewiseLinear):
        points = dict.fromkeys(cost.points)  # MATPOWER divides by zero at a repeated point.
        return [PW_LINEAR, 0, 0, len(points), *(value for point in points for value in point)]
    terms = cost.coefficients or (0,)
    return [POLYNOMIAL, 0, 0, len(terms), *terms]
