"""What the check has to say beside its verdicts."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccopf_dsl.describe.values import listed
from ccopf_dsl.verify.check import CheckedState, Verdict, Verifier, ids_at
from ccopf_dsl.verify.operating import Operating

_MOST_NAMED = 8


def remarks(
    verifier: Verifier, states: Sequence[CheckedState], base: Operating | None, *, optimised: bool
) -> Iterator[str]:
    (buses, _, _, lines), intact, (first, *outages) = verifier.circuit.tables, verifier.islands.base, states
    if idle := ids_at(buses, buses.flags("in_service") & ~intact.live):
        yield f"bus {listed(idle)}: in an island with no load and no running generator, so left dead"
    if unfed := first.starved_buses:
        yield f"bus {listed(unfed)}: in an island with load but no source; connect it, or take it out of service"
    elif first.balancing_buses:
        yield f"bus {listed(first.balancing_buses)} balances: its island has no reference with a generator that can"
    references = intact.live & buses.flags("reference")
    several = references & (np.bincount(intact.island, references) > 1)[intact.island]
    if optimised and several.any():
        yield (
            f"bus {listed(ids_at(buses, several))}: several references share an island, so one angle is fixed and the "
            "others are optimised; `check` holds them all"
        )
    if base is not None:
        taken = -base.p[verifier.circuit.sending]
        if gaining := ids_at(lines, intact.running[verifier.circuit.sending] & (taken < 0) & (lines["loss1"] > 0)):
            yield (
                f"DC line {listed(gaining)} runs from its to end, where loss1 gives negative losses, as in MATPOWER; "
                "turn it round, or give one line for each direction with p_min = 0"
            )

    moved = [state for state in outages if state.solved and set(state.balancing_buses) - set(first.balancing_buses)]
    for state in moved[:_MOST_NAMED]:
        yield f"after {state.name} the reference has no unit to move, so bus {listed(state.balancing_buses)} balances"
    if len(moved) > _MOST_NAMED:
        yield f"another bus balances after {len(moved) - _MOST_NAMED:,} more outages; see each state's balancing_buses"
    starved = [state for state in outages if state.starved_buses and state.verdict == Verdict.COLLAPSED and not unfed]
    for state in starved[:_MOST_NAMED]:
        yield (
            f"after {state.name} nothing can feed bus {listed(state.starved_buses)} and hold its voltage, "
            "so the state collapses"
        )
    if len(starved) > _MOST_NAMED:
        yield f"{len(starved) - _MOST_NAMED:,} more outages leave no source; see each state's starved_buses"
    skipped = [state.name for state in outages if state.verdict == Verdict.SKIPPED and state.dead_buses]
    if skipped and verifier.study.islands == "skip":
        yield f"skipped, because they cut buses off: {listed(skipped)}"
