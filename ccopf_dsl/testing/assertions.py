"""Assertions that check a result's numbers afresh, whatever its status and verdicts say."""

from collections.abc import Callable, Iterator

from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.present.result import Result, Status
from ccopf_dsl.verify.check import violations
from ccopf_dsl.verify.violation import EQUATIONS, Violation

_MOST_SHOWN = 20


def assert_feasible(result: Result, *, tolerance: float | None = None) -> None:
    """Every state obeys the AC equations and every limit, within `tolerance` p.u. (by default the result's).

    Only the outages that the study itself skips may lack a point.
    """
    __tracebackhide__ = True
    _report("is not feasible", result, [*_faults(result, tolerance, lambda kind: kind != "coupling")])


def assert_coupled(result: Result, *, tolerance: float | None = None) -> None:
    """Every post-outage state is tied to the base state as its coupling rule says."""
    __tracebackhide__ = True
    _report("breaks its coupling", result, [*_faults(result, tolerance, lambda kind: kind == "coupling")])


def assert_secure(result: Result, *, tolerance: float | None = None) -> None:
    """The result is feasible, obeys its coupling, and has the status `secure`."""
    __tracebackhide__ = True
    faults = [*_faults(result, tolerance, lambda kind: True)]
    if not faults and result.status != Status.SECURE:
        faults = ["every state passes, but the status says otherwise"]
    _report("is not secure", result, faults)


def _faults(result: Result, tolerance: float | None, wanted: Callable[[str], bool]) -> Iterator[str]:
    grid, found = Grid.of(result.study), {state.name: state for state in result.states}
    base = base_state(grid)
    if not result.base.solved:
        yield "base: no steady state was found"
        return
    before = result.base.operating.per_unit(grid.base_mva)
    for state in (base, *outage_states(grid, base)):
        if state.skipped:
            continue
        if state.name not in found or not found[state.name].solved:
            yield f"{state.name}: it has no point ({found[state.name].verdict if state.name in found else 'missing'})"
            continue
        point = found[state.name].operating.per_unit(grid.base_mva)
        broken = violations(grid, state, point, before, result.tolerance if tolerance is None else tolerance)
        yield from (f"{state.name}: {_said(violation)}" for violation in broken if wanted(violation.kind))


def _said(violation: Violation) -> str:
    kind, element, amount, unit, _, value, limit, _ = violation
    if kind in EQUATIONS:
        return f"{element} is off its {kind} equation by {amount:.6g} {unit}"
    if kind == "coupling":
        return f"{element} moves {value:.6g} {unit} from where the rule puts it, and may move {limit:.6g}"
    return f"{element} passes its {kind} limit of {limit:.6g} by {amount:.6g} {unit}"


def _report(headline: str, result: Result, faults: list[str]) -> None:
    __tracebackhide__ = True
    if faults:
        why = f"; {result.reason}" if result.reason else ""
        lines = [f'the result {headline} (status {result.status}, from "{result.backend}"{why})', *faults[:_MOST_SHOWN]]
        if len(faults) > _MOST_SHOWN:
            lines.append(f"... and {len(faults) - _MOST_SHOWN} more")
        raise AssertionError("\n  ".join(lines))
