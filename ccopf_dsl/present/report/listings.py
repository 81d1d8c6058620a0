"""The report's tables. Each shows the rows that matter most, and counts the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import NamedTuple

from ccopf_dsl.present import wording
from ccopf_dsl.present.plots.focus import ranked
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import Move, StateResult, Verdict

_MOST_OUTAGES = 50
_MOST_ROWS = 20
_MOST_VIOLATIONS = 3


class Listing(NamedTuple):
    title: str
    note: str
    columns: dict[str, str]
    """Each heading, and the kind of its cells: name, word, number, state, or prose (a list of lines)."""
    rows: Sequence[Sequence[object]]
    rest: str = ""


def details(result: Answer) -> list[Listing]:
    parts = (_base_violations, _recurring, _binding, _outages, _losses, _dispatch)
    return [listing for part in parts if (listing := part(result)).rows]


def _rest(count: int) -> str:
    return f"{count - _MOST_ROWS:,} more are not shown." if count > _MOST_ROWS else ""


def _base_violations(result: Answer) -> Listing:
    found = result.base.violations
    rows = [([wording.violation_text(one)], wording.number(one.per_unit)) for one in found[:_MOST_ROWS]]
    columns = {"Violation": "prose", "Excess (p.u.)": "number"}
    return Listing("Violations in the base state", "The worst first.", columns, rows, _rest(len(found)))


def _recurring(result: Answer) -> Listing:
    often, rows = wording.recurring(result.states[1:]), []
    for count, worst, name in often[:_MOST_ROWS]:
        excess = f"{wording.number(worst.amount)} {worst.unit}"
        rows.append((worst.element, wording.limit_name(worst.kind), f"{count:,}", excess, name))
    columns = {"Element": "name", "Limit": "word", "Outages": "number", "Worst excess": "number", "After": "word"}
    note = "One weak element often explains many failing outages."
    return Listing("Limits that break most often", note, columns, rows, _rest(len(often)))


def _binding(result: Answer) -> Listing:
    rows = [
        (b.element, wording.limit_name(b.kind), b.state, wording.number(b.shadow_price), b.unit.removesuffix("s"))
        for b in wording.ranked_binding(result)[:_MOST_ROWS]
    ]
    columns = {"Element": "name", "Limit": "word", "State": "word", "Saving ($/h)": "number", "Per": "word"}
    note = "What easing each limit would save, for a small step."
    return Listing("Binding limits", note, columns, rows, _rest(len(result.binding)))


def _outages(result: Answer) -> Listing:
    states = ranked(result)
    rows = [
        (
            state.name,
            state.verdict,
            list(_story(result, state)),
            "" if state.cost is None else f"{state.cost:z,.2f}",
            _move(state.largest_p_move, 2, "MW, gen"),
            _move(state.largest_vm_move, 4, "p.u., bus"),
        )
        for state in states[:_MOST_OUTAGES]
    ]
    hidden = Counter(state.verdict for state in states[_MOST_OUTAGES:])
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in hidden.items())
    columns = {"Outage": "name", "Verdict": "state", "What happens": "prose", "Cost ($/h)": "number"}
    columns |= {"Largest ΔP": "number", "Largest Δ|V|": "number"}
    rest = f"{hidden.total():,} more are not shown: {counts}." if hidden else ""
    return Listing("Outages", "The most severe first.", columns, rows, rest)


def _story(result: Answer, state: StateResult) -> Iterator[str]:
    yield from map(wording.violation_text, state.violations[:_MOST_VIOLATIONS])
    if (more := len(state.violations) - _MOST_VIOLATIONS) > 0:
        yield f"and {wording.counted(more, 'smaller violation')}"
    if state.verdict == Verdict.COLLAPSED:
        yield "no steady state was found"
    if state.alone is not None:
        yield wording.alone_text(state)
    limits = (limit for limit in result.binding if limit.state == state.name and limit.kind != "coupling")
    if elements := list(dict.fromkeys(limit.element for limit in limits)):
        yield f"at a limit: {wording.listed(elements, 3)}"
    if loss := wording.loss_text(state):
        yield loss


def _move(move: Move | None, digits: int, words: str) -> str:
    if move is None:
        return ""
    return f"{move.amount:+.{digits}f} {words} {move.id}" if round(move.amount, digits) else "none"


def _losses(result: Answer) -> Listing:
    cutting = [s for s in result.states if (s.lost_load or s.lost_generators) and s.verdict != Verdict.SKIPPED]
    cutting.sort(key=lambda state: (state.lost_load, len(state.lost_generators)), reverse=True)
    rows = [(state.name, [wording.loss_text(state)]) for state in cutting[:_MOST_ROWS]]
    columns = {"Outage": "name", "What is lost": "prose"}
    note = "Load that an outage cuts off counts as no violation."
    return Listing("Lost load and generators", note, columns, rows, _rest(len(cutting)))


def _dispatch(result: Answer) -> Listing:
    columns = {"Generator": "name", "Bus": "word"}
    columns |= dict.fromkeys(["P (MW)", "Pmax (MW)", "Q (MVAr)", "|V| (p.u.)"], "number")
    if not result.base.solved:
        return Listing("Dispatch", "", columns, [])
    units, buses = result.base.generators.query("running"), result.base.buses
    units, count = units.assign(size=units["p"].abs()), len(units)
    shown = units if count <= _MOST_ROWS else units.nlargest(_MOST_ROWS, "size")
    rows = [
        [
            f"generator {id}",
            bus,
            f"{p:z,.2f}",
            f"{p_max:z,.2f}".replace("inf", "none"),
            f"{q:z,.2f}",
            f"{buses['vm'].loc[bus]:.4f}",
        ]
        + ([f"{buses['price'].loc[bus]:z,.2f}"] if result.prices else [])
        for id, bus, p, p_max, q in shown[["bus", "p", "p_max", "q"]].itertuples(name=None)
    ]
    columns |= {"Price ($/MWh)": "number"} if result.prices else {}
    note = "In the base state" + ("." if count <= _MOST_ROWS else ", the largest outputs first.")
    return Listing("Dispatch", note, columns, rows, _rest(count))


def settings(result: Answer) -> dict[str, str]:
    study, network = result.study, result.study.network
    size = ", ".join(wording.counted(len(t), t.noun, t.name.replace("dc_", "DC ")) for t in network.tables if len(t))
    found = {"Network": f"{network.name}: {size}; base {network.base_mva:g} MVA"}
    found["Outages"] = wording.listed([state.name for state in result.states[1:]]) or "none"
    if study.contingencies:
        own = sum(outage.coupling is not None for outage in study.contingencies)
        rating = study.emergency_rating
        found |= {
            "Coupling rule": repr(study.coupling) + (f"; {own:,} with a rule of their own" if own else ""),
            "Ratings after an outage": (
                f"rating {rating}" if isinstance(rating, str) else "normal" if rating == 1 else f"{rating:g} × normal"
            ),
            "Voltages after an outage": (
                f"limits {study.emergency_voltage:g} p.u. wider" if study.emergency_voltage else "normal limits"
            ),
            "Buses cut off": "go dead" if study.islands == "drop" else "such outages are skipped",
        }
    found["Ratings bound"] = "apparent power" if study.flow_limit == "mva" else "current"
    if study.limits:
        found["Own limits"] = wording.listed([repr(limit) for limit in study.limits], 10)
    return found | {
        "Backend": "none: power flows only" if wording.is_check(result) else result.backend,
        "Time": f"{result.seconds:.2f} s",
        "Checked to": f"{result.tolerance:g} p.u.",
        "Report by": f"ccopf-dsl {version('ccopf-dsl')}",
    }
