"""A QCQP as text in the LP format, which Gurobi, CPLEX and SCIP read.

A forbidden character in a name becomes _, and names that would then collide get a suffix. To fit Gurobi's free licence,
there is no variable for `v_re` and `v_im` at a reference, nor for a `vm` that is only bounded. Phasors know an angle
only up to whole turns, so a one-sided angle limit gets its other side 180° from the branch's phase shift.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ccopf_dsl.formulate.quadratic.qcqp import Name, Qcqp, Terms

# LP readers allow at most 255 characters in a name, and some allow little more than that in a line.
_LONGEST_PART = 48
_LINE = 200
_SENSES = {"=": "=", "<": "<=", ">": ">="}
_HEADER = """\
\\ Contingency-constrained AC optimal power flow as a nonconvex QCQP, written by ccopf-dsl.
\\ The objective is in $/h or the study's unit, negated if maximised; all else is per unit.
\\ Names read kind(state,element).
\\ A quantity that is fixed, or that an outage leaves as it was, has no variable of its own."""


def lp_text(program: Qcqp) -> str:
    """The text of the file. Characters that LP forbids in a name become "_", and a suffix keeps names distinct."""
    x = _distinct(map(_spelled, program.names))
    sides = list(program.sides())
    ranged = Counter(k for k, *_ in sides)
    row_names = _distinct(
        _spelled(program.row_names[k], {"<": "_upper", ">": "_lower"}[sense] if ranged[k] > 1 else "")
        for k, _, sense, _ in sides
    )
    cost = next(iter(program.cost))
    # The LP format divides the quadratic terms of the objective by 2, so their factors are doubled here.
    objective = [*_sum(cost._replace(factor=[2 * factor for factor in cost.factor]), x)]
    objective += ["/ 2"] * bool(cost.factor)
    # Gurobi reads a bare number in the objective as a name, so the constant multiplies a variable fixed at 1.
    objective[:0] = [f"{_signed(cost.constant)} Constant"] * bool(cost.constant)
    lines = [_HEADER, "Minimize", _wrapped("cost:", objective), "Subject To"]
    for name, (_, terms, sense, bound) in zip(row_names, sides, strict=True):
        lines.append(_wrapped(f"{name}:", [*_sum(terms, x), f"{_SENSES[sense]} {bound + 0.0!r}"]))
    lines.append("Bounds")
    for name, lower, upper in zip(x, program.lower.tolist(), program.upper.tolist(), strict=True):
        free = lower == -math.inf and upper == math.inf
        lines.append(f" {name} free" if free else f" {lower!r} <= {name} <= {'+' * (upper == math.inf)}{upper!r}")
    return "\n".join([*lines, *[" Constant = 1"] * bool(cost.constant), "End", ""])


def _spelled(name: Name, suffix: str = "") -> str:
    parts = (name.state, name.element, name.part) if name.part else (name.state, name.element)
    return (
        f"{name.kind}{suffix}({','.join(re.sub(r'[^A-Za-z0-9_.]', '_', str(part))[:_LONGEST_PART] for part in parts)})"
    )


def _distinct(names: Iterable[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return distinct


def _signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number)!r}"


def _sum(terms: Terms, x: list[str]) -> Iterator[str]:
    yield from (f"{_signed(slope)} {x[k]}" for slope, k in zip(terms.slope, terms.column, strict=True))
    if terms.factor:
        yield "+ ["
        for factor, i, j in zip(terms.factor, terms.first, terms.second, strict=True):
            yield f"{_signed(factor)} {x[i]} ^2" if i == j else f"{_signed(factor)} {x[i]} * {x[j]}"
        yield "]"
    elif not terms.slope and x:
        yield f"0 {x[0]}"


def _wrapped(label: str, pieces: list[str]) -> str:
    lines = [f" {label}"]
    for piece in pieces:
        if len(lines[-1]) + len(piece) > _LINE:
            lines.append("  ")
        lines[-1] += f" {piece}"
    return "\n".join(lines)
