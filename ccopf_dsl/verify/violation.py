"""A limit or equation that a state breaks."""

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.values import Id

EQUATIONS = frozenset({"p_balance", "q_balance", "dc_loss"})
"""The kinds which say that a point is no steady state at all."""


class Violation(NamedTuple):
    """`element` is `amount` `unit` past its `limit`, where it has the given `value`.

    `kind` is one of vm_min, vm_max, p_min, p_max, q_min, q_max, flow, current, angle_min, angle_max,
    limit (a user's own), capability, power_factor, coupling, p_balance, q_balance and dc_loss; or the name
    of a control, or shed, with _min, _max or _step. A schedule adds ramp, and energy and backup with _min or _max.
    For coupling, the value is the move from where the rule puts the quantity.

    An inverter's circle is s_max, and a schedule's total is total. Coupling, the balances and dc_loss are no part of
    the total violation.
    """

    kind: str
    element: str
    """Such as "branch 5"."""
    amount: float
    unit: str
    id: Id
    value: float
    limit: float
    per_unit: float
    """The amount in p.u. or radians."""


class Kind(NamedTuple):
    """What some violations have in common. `ids` and `elements` name every element of their table."""

    name: str
    unit: str
    ids: Sequence[Id]
    elements: Sequence[str]


class Excesses(NamedTuple):
    """The violations of one kind in a batch of states, as arrays."""

    kind: Kind
    row: Ints
    """The state of each."""
    position: Ints
    """Of its element."""
    figures: Floats
    """Four rows: the `amount`, `value`, `limit` and `per_unit` of each."""

    def renumbered(self, rows: Sequence[int]) -> "Excesses":
        """In a larger batch, of which its states are these rows."""
        return self._replace(row=np.asarray(rows)[self.row])


class Violations:
    """Those of a batch of `count` states. A large study has millions, so they stay arrays until they are read."""

    def __init__(self, found: Iterable[Excesses], count: int) -> None:
        found, self.first = list(found), [0] * (count + 1)
        """Where the violations of each state begin, and then where the last state's end."""
        if not found:
            return
        self._kinds, rows, positions, figures = zip(*found, strict=True)
        row, kind = np.concatenate(rows), np.repeat(np.arange(len(found)), list(map(len, rows)))
        joined = np.hstack(figures)
        order = np.lexsort((-joined[-1], row))
        self._indices, self._figures = np.array([kind, np.concatenate(positions)], np.int32).T[order], joined.T[order]
        self.first = np.searchsorted(row[order], np.arange(count + 1)).tolist()

    def of(self, row: int, kinds: Container[str] | None = None) -> tuple[Violation, ...]:
        """Those of one state, the worst first; with `kinds`, only those."""
        if (start := self.first[row]) == (stop := self.first[row + 1]):
            return ()
        indices, figures = self._indices[start:stop], self._figures[start:stop]
        if kinds is not None:
            wanted = np.array([kind.name in kinds for kind in self._kinds])[indices[:, 0]]
            indices, figures = indices[wanted], figures[wanted]
        found, each = [], zip(indices.tolist(), figures.tolist(), strict=True)
        for (kind, at), (amount, value, limit, per_unit) in each:
            name, unit, ids, elements = self._kinds[kind]
            found.append(tuple.__new__(Violation, (name, elements[at], amount, unit, ids[at], value, limit, per_unit)))
        return tuple(found)


def total_violation(violations: Iterable[Violation]) -> float:
    """The sum of every excess over a limit, in p.u. and radians."""
    return sum(v.per_unit for v in violations if v.kind not in EQUATIONS and v.kind != "coupling")
