"""The flow limits of lines and transformers: their own, and those of their switches."""

import math
from math import inf
from typing import Any

from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.source import Row

# pandapower's contingency analysis has both spellings.
AFTER_OUTAGE = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")


def ratings(
    draft: Draft, row: Row, id: Id, full_load: float, scale: tuple[float, float], switches: tuple[list[Row], list[Row]]
) -> dict[str, Any]:
    """The fields of branch `id` that limit its flow. `scale` and `switches` are for its from end and its to end.

    As in pandapower's OPF, a line or transformer has no limit of its own without `max_loading_percent`.
    """
    draft.full_load[id] = full_load

    def own(column: str) -> float:
        return _limit(draft, row, row.number(column) / 100 * full_load)

    if not row.has("max_loading_percent"):
        draft.source.note("branches without max_loading_percent have no flow limit", row.id)
    rating = own("max_loading_percent") if row.has("max_loading_percent") else inf
    after = next((own(column) for column in AFTER_OUTAGE if row.has(column)), None)

    # What each end's switches allow, in the measure of the branch's own rating.
    allowed = [
        min((switch_rating(draft, switch) * factor for switch in at_end), default=inf)
        for at_end, factor in zip(switches, scale, strict=True)
    ]
    if (least := min(allowed)) < max(rating, after or 0):
        draft.source.note("where a switch's in_ka is less than its branch's limit, it is the branch's rating", row.id)
        if after is None:  # The other end keeps the limit that it had.
            scale = (scale[0] * least / min(rating, allowed[0]), scale[1] * least / min(rating, allowed[1]))
        rating, after = min(rating, least), None if after is None else min(after, least)
    return {"rating": rating, "emergency_rating": after, "current_scale": scale}


def switch_rating(draft: Draft, switch: Row) -> float:
    """Its rated current, as MVA at 1 p.u."""
    if not switch.has("in_ka"):
        return inf
    return _limit(draft, switch, math.sqrt(3) * draft.kv(draft.named_bus(switch, "bus")) * switch.number("in_ka"))


def circuits(draft: Draft, row: Row) -> int:
    """The number of like circuits in a row of lines or transformers."""
    if (parallel := row.positive("parallel", 1.0)).is_integer():
        return int(parallel)
    draft.source.note("where parallel is no whole number, all the circuits go out together", row.id)
    return 1


def _limit(draft: Draft, row: Row, mva: float) -> float:
    if mva == 0 or not mva < 1e10:
        draft.source.note("a rated current or loading that is 0, missing or boundless is no flow limit", row.id)
        return inf
    remark = 'pandapower limits current, not MVA; so does --flow-limit current, or flow_limit="current"'
    draft.source.note(remark, row.id)
    return mva
