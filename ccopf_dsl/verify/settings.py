"""Controls against their ranges and steps, and shed load against what the study allows."""

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.controls import Controlled
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.gauge import Found, Gauge
from ccopf_dsl.verify.operating import Operating, Settings


def setting_violations(circuit: Circuit, gauge: Gauge, live: Mask, at: Settings, before: Operating | None) -> Found:
    """Of states that have the same settings, and a row of `live` each. `before` is None for the base state."""
    for one in circuit.controlled:
        yield from _control(circuit, gauge, one, at, before, len(live))
    if not len(at.shed):
        return
    when = circuit.study.shedding and circuit.study.shedding.when
    may = when in ("before", "both") if before is None else bool(when)
    yield from gauge.between("shed", "buses", live, at.shed, 0.0, circuit.consumption * may, "MW")
    if before is not None:
        more = np.where(circuit.consumption > 0, at.shed - before.shed, 0)  # What was shed goes with a lost load.
        yield from gauge.past("coupling", "buses", live, abs(more) if when == "before" else -more, more, 0.0, "MW")


def _control(
    circuit: Circuit, gauge: Gauge, one: Controlled, at: Settings, before: Operating | None, count: int
) -> Found:
    name, table, unit = one.control.name, one.control.table, one.control.unit

    def spread(values: Floats) -> Floats:
        whole = np.zeros(len(getattr(circuit.tables, table)))
        whole[one.rows] = values
        return whole

    value = at.controls.get(name, one.given)
    if before is None:
        chosen = np.tile(spread(np.ones(len(value))) > 0, (count, 1))
    else:
        # A setting that stays as it was has been checked in the base state.
        moved = value - before.controls.get(name, one.given)
        chosen = np.tile(spread(moved) != 0, (count, 1))
        if not one.corrective:
            yield from gauge.within("coupling", table, chosen, spread(moved), 0.0, unit)
    yield from gauge.between(name, table, chosen, spread(value), spread(one.low), spread(one.high), unit)
    # The case's own setting is one that the equipment has, whatever its steps say.
    stepped = (one.step > 0) & ~(abs(value - one.given) <= gauge.allowed(unit))
    nearest = one.low + one.step * np.round((value - one.low) / np.where(stepped, one.step, 1))
    for k in np.flatnonzero(stepped & chosen[0, one.rows]).tolist() if one.unequal else ():
        if k in one.unequal:
            positions = one.low[k] + np.cumsum([0.0, *one.unequal[k]])
            nearest[k] = positions[abs(positions - value[k]).argmin()]
    off = spread(np.where(stepped, abs(value - nearest), 0))
    yield from gauge.past(f"{name}_step", table, chosen, off, spread(value), spread(nearest), unit)
