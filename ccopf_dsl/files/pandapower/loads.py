"""The way back for loads and fixed generation: each goes into the row that it came from."""

from ccopf_dsl.describe.elements import Bus
from ccopf_dsl.describe.loads import Load, totals
from ccopf_dsl.files.pandapower.edits import Edits, close
from ccopf_dsl.files.pandapower.source import Cells, Row


def write_loads(edits: Edits, bus: Bus, saved: Bus) -> None:
    """A bus that has only sums has its saved loads scaled to them."""
    loads = bus.loads or saved.replace(**{name: getattr(bus, name) for name in totals(())}).all_loads
    unwritten = {load.id: load for load in saved.loads}
    for load in loads:
        if (before := unwritten.pop(load.id, None)) is None:
            _add(edits, bus, load)
        elif load != before and (rest := _change(edits, edits.rows[load.id], load, before)):
            _add(edits, bus, Load(p=rest.real, q=rest.imag, section=load.section))
    for id in unwritten:
        edits.set(edits.rows[id], "in_service", False)


def set_power(edits: Edits, row: Row, **powers: float) -> None:
    """Set columns that the row's `scaling` multiplies."""
    if not (scaling := row.number("scaling", 1.0)):
        if not any(powers.values()):
            return
        edits.set(row, "scaling", scaling := 1.0)
        edits.remarks.add("a scaling of 0 becomes 1, so that the element can run", row.id)
    for column, power in powers.items():
        edits.set(row, column, power / scaling + 0.0)


def _change(edits: Edits, row: Row, load: Load, before: Load) -> complex:
    """Give the MVA that the row cannot take."""
    if row.table in ("load", "sgen", "storage"):
        mva = -load.nominal if row.table == "sgen" else load.nominal
        set_power(edits, row, p_mw=mva.real, q_mvar=mva.imag)
        for column, percent in _dependence(load).items() if row.table == "load" else ():
            if not close(percent, _dependence(before).get(column, 0.0)):
                edits.set(row, column, percent)
        return 0j
    if row.table in ("ward", "xward"):
        cells = {"ps_mw": load.p, "qs_mvar": load.q, "pz_mw": load.p_impedance, "qz_mvar": load.q_impedance}
        for column, value in cells.items():
            edits.set(row, column, value)
        return 0j
    factor = load.nominal.real / before.nominal.real if before.nominal.real else 1.0
    edits.set(row, "scaling", row.number("scaling", 1.0) * factor)
    rest = load.nominal - factor * before.nominal
    return rest if abs(rest) > 1e-9 else 0j


def _add(edits: Edits, bus: Bus, load: Load) -> None:
    if abs(load.nominal) < 1e-9:
        return
    table, mva = ("sgen", -load.nominal) if load.embedded else ("load", load.nominal)
    cells: Cells = {"p_mw": mva.real + 0.0, "q_mvar": mva.imag + 0.0, "scaling": 1.0, "controllable": False}
    if table == "load":
        cells |= {column: percent for column, percent in _dependence(load).items() if percent}
    at = bus.id if load.section is None else load.section
    index = edits.add(table, at, **cells)
    edits.remarks.add(f"where no {table} of the net can take a change, one is added", f"{table} {index} at bus {at}")


def _dependence(load: Load) -> dict[str, float]:
    """The percentages of constant current and constant impedance, by their columns."""
    whole = load.nominal
    return {
        f"const_{kind}_{quantity}_percent": 100 * share / total
        for kind, part in (("i", load.parts[1]), ("z", load.parts[2]))
        for quantity, share, total in (("p", part.real, whole.real), ("q", part.imag, whole.imag))
        if total
    }
