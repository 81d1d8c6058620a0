"""Assertions that check a result's numbers afresh, whatever its status and verdicts say."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.stages import after_actions
from ccopf_dsl.results.answer import Status
from ccopf_dsl.schedule import ScheduleResult
from ccopf_dsl.study import Result
from ccopf_dsl.verify.actions import ActionCheck
from ccopf_dsl.verify.check import Verdict, Verifier
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.samples import SampleVerifier
from ccopf_dsl.verify.schedule import LinkCheck
from ccopf_dsl.verify.violation import EQUATIONS, Violation

_MOST_SHOWN = 20


def assert_feasible(result: Result | ScheduleResult, *, tolerance: float | None = None) -> None:
    """Every state obeys the AC equations and every limit, within `tolerance` p.u. (by default the result's).

    A limit with a price is still a limit. Only the outages that the study itself skips may lack a point. Samples
    that are said to fail are left out, if the risk allows them.
    """
    __tracebackhide__ = True
    _report("is not feasible", result, [*_faults(result, tolerance, lambda kind: kind != "coupling")])


def assert_coupled(result: Result | ScheduleResult, *, tolerance: float | None = None) -> None:
    """Every post-outage state is tied to the base state as its rule says, and keeps its held controls."""
    __tracebackhide__ = True
    _report("breaks its coupling", result, [*_faults(result, tolerance, lambda kind: kind == "coupling")])


def assert_secure(result: Result | ScheduleResult, *, tolerance: float | None = None) -> None:
    """The result is feasible, obeys its coupling, and has the status `secure`."""
    __tracebackhide__ = True
    faults = [*_faults(result, tolerance, lambda kind: True)]
    if not faults and result.status != Status.SECURE:
        faults = ["every state passes, but the status says otherwise"]
    _report("is not secure", result, faults)


def _faults(result: Result | ScheduleResult, tolerance: float | None, wanted: Callable[[str], bool]) -> Iterator[str]:
    if isinstance(result, ScheduleResult):
        yield from _of_schedule(result, result.tolerance if tolerance is None else tolerance, wanted)
        return
    verifier = Verifier(result.study, allowed := result.tolerance if tolerance is None else tolerance)
    if not result.base.solved:
        yield "base: no steady state was found"
        return
    study, found = result.study, {state.name: state for state in result.states}
    excused = {one.states[0].name for one in result.samples if one.fails}
    if study.uncertainty and not study.uncertainty.allows(sum(map(result.weight, excused))):
        excused = set()
    kept = (study.in_sample(k) for k, one in enumerate(study.samples) if one.name not in excused)
    for own in chain([verifier], (SampleVerifier(verifier, one) for one in kept)):
        points: dict[str, Operating | None] = {"base": result.base.operating}
        nodes: dict[str, Outage | None] = {}
        for node in (own.study.sample, *study.nodes):
            name, parent = own.study.path(node) if node else ("base", "base")
            given = result.state(name) if own.study.sample else found.get(name)
            at = points[name] = given.operating if given and given.solved else None
            node = nodes[name] = node and after_actions(study, node, nodes.get(parent), given.actions if given else ())
            state = own.after(node, before := points[parent], at) if node else own.base(at)
            if node and before and (check := ActionCheck(own, allowed, nodes.get(parent), before)).applies(node):
                state = check.applied(state, node, at)
            if state.verdict == Verdict.COLLAPSED:
                yield f"{name}: it has no point ({given.verdict if given else 'missing'})"
            yield from (f"{name}: {_said(one)}" for one in state.violations if wanted(one.kind))


def _of_schedule(result: ScheduleResult, tolerance: float, wanted: Callable[[str], bool]) -> Iterator[str]:
    """Ramps and stored energy count as limits."""
    start = np.array([store.initial for store in result.storage])
    check = LinkCheck(result.schedule, [period.base.stored for period in result.periods], tolerance, start)
    for t, period in enumerate(result.periods):
        yield from (f"{period.name}, {fault}" for fault in _faults(period, tolerance, wanted))
        found = [("base", one) for one in check.base(t)]
        found += [(s.name, one) for s in period.states[1:] if s.solved for one in check.after(t, s.operating)]
        yield from (f"{period.name}, {state}: {_said(one)}" for state, one in found if wanted(one.kind))
    for k, store in enumerate(result.storage):
        if wanted("energy") and not np.allclose(
            [store.p, store.energy], [check.p[:, k], check.energy[1:, k]], equal_nan=True
        ):
            yield f"store {store.id}: its outputs and energies are not those of its periods"


def _said(violation: Violation) -> str:
    kind, element, amount, unit, _, value, limit, _ = violation
    if kind in EQUATIONS:
        return f"{element} is off its {kind} equation by {amount:.6g} {unit}"
    if kind == "coupling":
        return f"{element} moves {value:.6g} {unit} from where the rule puts it, and may move {limit:.6g}"
    if kind.endswith("_step"):
        setting = kind.removesuffix("_step")
        return f"{element} has its {setting} at {value:.6g} {unit}, between steps; the nearest is {limit:.6g}"
    if kind in ("shed_min", "shed_max"):
        side = "less" if kind == "shed_min" else "more"
        return f"{element} sheds {value:.6g} {unit}, and may shed no {side} than {limit:.6g}"
    return f"{element} passes its {kind} limit of {limit:.6g} by {amount:.6g} {unit}"


def _report(headline: str, result: Result | ScheduleResult, faults: list[str]) -> None:
    __tracebackhide__ = True
    if faults:
        why = f"; {result.reason}" if result.reason else ""
        lines = [f'the result {headline} (status {result.status}, from "{result.backend}"{why})', *faults[:_MOST_SHOWN]]
        if len(faults) > _MOST_SHOWN:
            lines.append(f"... and {len(faults) - _MOST_SHOWN} more")
        raise AssertionError("\n  ".join(lines))
