"""The answer of `transfer`, and how it is shown."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from attrs import field, frozen

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.nodes import BASE
from ccopf_dsl.describe.transfer import Shift
from ccopf_dsl.describe.values import Id, listed, need_numbers
from ccopf_dsl.errors import refuse
from ccopf_dsl.present.brief import Brief, Part
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import counted, number
from ccopf_dsl.present.threshold import Threshold
from ccopf_dsl.present.view import is_overload
from ccopf_dsl.present.wording import level_text, limit_name
from ccopf_dsl.verify.violation import Violation

_FAINT = 0.03
"""Planners commonly hold a transfer to account only for branches with a larger factor."""


class Existing(NamedTuple):
    """A `Violation`, and the name of its `state`."""

    kind: str
    element: str
    amount: float
    unit: str
    id: Id
    value: float
    limit: float
    per_unit: float
    state: str


@frozen(repr=False, eq=False)
class Transfer(Brief):
    """How much can be transferred, and what stops more. If a side runs out of room first, `state` is None."""

    mw: float
    """To 0.01 MW, and finer on a network of less than 100 MW."""
    limit: Violation | None
    """What the next step breaks. None if the room ends first, or if the `state` collapses."""
    state: str | None
    factor: float | None
    """The MW more on that branch for each MW moved. For another kind of limit, the change in its own unit."""
    existing: tuple[Existing, ...]
    """The flow and voltage limits that are broken at 0 MW. They stop no transfer in their own state."""
    collapsed: tuple[str, ...]
    """The states that have no steady state at 0 MW."""
    study: Description
    """With the transfer in its set-points, so that `study.check()` gives every state's tables."""
    _shift: Shift
    notices: tuple[str, ...] = ()
    threshold: Threshold = field(factory=Threshold)

    def network_at(self, mw: float) -> Network:
        """The network with another transfer between the same sides."""
        refuse(need_numbers("network_at", 0, mw=mw))
        return self._shift.by(mw)

    def to_json(self) -> str:
        """Its figures, in the format ccopf-transfer/1."""
        data = {"format": "ccopf-transfer/1", "mw": self.mw, "limit": self.limit and self.limit._asdict()}
        data |= {key: getattr(self, key) for key in ("state", "factor", "collapsed", "notices")}
        return json.dumps(data | {"existing": [one._asdict() for one in self.existing]}) + "\n"

    def _headline(self) -> str:
        names, one = Names(self.study), self.limit
        when = "in the base state" if self.state == BASE else f"after {names.state(self.state or '')}"
        if one is not None:
            stop = f"{names.element(one)} reaches its {limit_name(one.kind)} of {number(one.limit)} {one.unit} {when}"
        elif self.state is not None:
            stop = f"no steady state is found {when}"
        else:
            stop = f"the {('source', 'sink')[int(np.argmin(self._shift.room))]} has no more room"
        return f"{self.mw:g} MW can be transferred. Then {stop}."

    def _parts(self, most: int) -> Iterator[Part]:
        names, shift, one = Names(self.study), self._shift, self.limit
        facts, ids = [], self.study.network.tables.generators.ids
        if one is not None and self.factor is not None:
            factor = f"{self.factor:+.3g} {'MW' if is_overload(one) else one.unit} for each MW moved"
            faint = is_overload(one) and abs(self.factor) < _FAINT
            facts.append(("Factor", factor + ", so the transfer adds little to this branch's loading" * faint))
        for side, sign, room in zip(("Source", "Sink"), (1, -1), shift.room, strict=True):
            units = counted(int((sign * shift.share > 0).sum()), "generator")
            facts.append((side, f"{units} with {'no end' if room == np.inf else f'{number(room)} MW'} of room"))
        facts.append(("Study", repr(self.study).strip("<>").removeprefix("Study of ")))
        facts += [("Not counted", f"no steady state at 0 MW after {listed(self.collapsed)}")] * bool(self.collapsed)
        yield Part("Transfer", ("", ""), facts, words=2)

        every = [(Violation(*old[:-1]), old.state) for old in sorted(self.existing, key=lambda old: old.per_unit)]
        shown = [
            (v, state) for v, state in every if not is_overload(v) or 100 * v.value / v.limit >= self.threshold.loading
        ]
        counts, worst = Counter(v[:2] for v, _ in shown), {v[:2]: (v, state) for v, state in shown}
        rows = [
            (f"{names.element(v)}, {limit_name(v.kind)}", names.state(state), counts[v[:2]], level_text(v))
            for v, state in sorted(worst.values(), key=lambda pair: -pair[0].per_unit)[:most]
        ]
        head = "limit", "worst state", "states", "at worst"
        yield Part("Broken already at 0 MW, and not counted in those states", head, rows, len(worst), 2)
        if self.threshold.given:
            yield Part(
                "Threshold", ("",), [(f"{self.threshold} hides {counted(len(every) - len(shown), 'violation')}",)]
            )

        moved = np.argsort(-abs(shift.share), kind="stable")[: np.count_nonzero(self.mw * shift.share)]
        outputs = [
            (names.generator(ids[k]), *(number(shift.p[k] + mw * shift.share[k]) for mw in (0, self.mw)))
            for k in moved[:most].tolist()
        ]
        yield Part("Outputs that move most (MW)", ("", "before", "after"), outputs, len(moved))
