"""What the check has to say beside its verdicts."""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.costs import PVBattery
from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.values import listed
from ccopf_dsl.verify.check import CheckedState, Verdict, Verifier
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.situation import ids_at
from ccopf_dsl.verify.ties import held_buses

_MOST_NAMED = 8
_SAME_VOLTAGE, _SAME_ANGLE = 1e-3, 0.5
_JUMPER = 5e-4


def remarks(
    verifier: Verifier, states: Sequence[CheckedState], base: Operating | None, *, optimised: bool
) -> Iterator[str]:
    (buses, _, generators, lines), intact, (first, *outages) = verifier.circuit.tables, verifier.islands.base, states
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
    astray = intact.regulating & (held_buses(verifier.circuit, intact) != verifier.circuit.routes.named)
    if own := ids_at(generators, astray[: len(generators)]):
        yield (
            f"generator {listed(own)}: no branches lead to its regulated bus without passing another, or a unit "
            "beside it regulates another, so it holds its own bus"
        )
    if base is not None and not optimised and verifier.study.network.inventory.solved:
        yield from _against_saved(verifier, base)
    if base is not None:
        yield from _beyond_the_sun(verifier, base)
        taken = -base.p[verifier.circuit.sending]
        if gaining := ids_at(lines, intact.running[verifier.circuit.sending] & (taken < 0) & (lines["loss1"] > 0)):
            yield (
                f"DC line {listed(gaining)} runs from its to end, where loss1 gives negative losses, as in MATPOWER; "
                "turn it round, or give one line for each direction with p_min = 0"
            )

    moved = [state for state in outages if state.solved and set(state.balancing_buses) - set(first.balancing_buses)]
    moved = [] if verifier.study.islands == "keep" else moved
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


def _beyond_the_sun(verifier: Verifier, base: Operating) -> Iterator[str]:
    """The cost of `PVBattery.from_uniform` is an expected penalty only within the range of the available power."""
    network, running = verifier.study.network, verifier.islands.base.running
    slack = 1e-4 * per_unit_mva(network)
    outside = [
        (unit.id, mw, cost)
        for unit, mw, runs in zip(network.generators, base.p.tolist(), running.tolist(), strict=False)
        if runs and isinstance(cost := unit.cost, PVBattery) and not cost.low - slack <= mw <= cost.high + slack
    ]
    for id, mw, cost in outside[:_MOST_NAMED]:
        end, side, field = (cost.high, "most", "p_max") if mw > cost.high else (cost.low, "least", "p_min")
        yield (
            f"generator {id} is at {mw:.4g} MW, but by its cost the sun gives {end:g} MW at {side}, and outside "
            f"that range the cost is overstated; set its {field} to {end:g}"
        )
    if len(outside) > _MOST_NAMED:
        yield f"{len(outside) - _MOST_NAMED:,} more generators are outside the range that their costs give the sun"


def _against_saved(verifier: Verifier, base: Operating) -> Iterator[str]:
    """How far the power flow is from the solution that the case saved, and where that one does not balance."""
    circuit, intact, buses = verifier.circuit, verifier.islands.base, verifier.circuit.tables.buses
    compared = intact.live & (buses["vm"] > 0) & ~buses.flags("star_point")
    vm, va = (np.where(compared, off, 0) for off in (base.vm - buses["vm"], (base.va - buses["va"] + 180) % 360 - 180))
    if (differing := abs(vm) > _SAME_VOLTAGE).any():
        at = int(abs(vm).argmax())
        most = f"{abs(vm[at]):.4f} p.u., at bus {buses.ids[at]} ({base.vm[at]:.4f} against {buses['vm'][at]:.4f})"
    elif (differing := abs(va) > _SAME_ANGLE).any():
        at = int(abs(va).argmax())
        most = f"{abs(va[at]):.2f} degrees, at bus {buses.ids[at]}"
    else:
        return
    saved = evolve(base, vm=np.where(buses["vm"] > 0, buses["vm"], base.vm), va=buses["va"])
    closed = verifier.islands.closed(None, intact.live)
    mismatch = circuit.flows(saved, intact.live, closed).mismatch
    # What the units give in answer to a difference is no cause of it.
    regulating = np.bincount(circuit.unit_bus, intact.regulating, len(buses)) > 0
    lacking = np.hypot(mismatch.real * ~intact.slack, mismatch.imag * ~regulating)
    # Across a jumper, the rounding of saved voltages hides the flow.
    jumpers = closed & (np.hypot(circuit.tables.branches["r"], circuit.tables.branches["x"]) < _JUMPER)
    lacking[circuit.f[jumpers]] = lacking[circuit.t[jumpers]] = 0
    causes = []
    generators = circuit.tables.generators
    held = held_buses(circuit, intact)[: len(generators)]
    holding = intact.regulating[: len(held)] & np.isclose(base.vm[held], generators["vm"], rtol=0, atol=1e-6)
    if moved := ids_at(buses, (np.bincount(held, holding, len(buses)) > 0) & (abs(vm) > _SAME_VOLTAGE)):
        causes.append(f"the set-point of bus {listed(moved)} is not its saved voltage")
    if lacking.max() > _SAME_VOLTAGE * per_unit_mva(verifier.study.network):
        causes.append(
            f"the saved voltages leave {lacking.max():,.1f} MVA unbalanced at bus {buses.ids[lacking.argmax()]}"
        )
    count = f"{differing.sum():,} of {compared.sum():,} buses"
    yield "; ".join([f"this power flow differs from the one saved in the case at {count}, by up to {most}", *causes])
