"""What each command does. Each returns the exit status."""

import gc
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from ccopf_dsl.cli import console, planning, samples, spelling
from ccopf_dsl.cli.case import described_study
from ccopf_dsl.cli.outputs import STANDARD_OUTPUT, admit, admit_outputs, write_outputs
from ccopf_dsl.cli.schedule import described_schedule
from ccopf_dsl.errors import BackendError, InputError, install_line, refuse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import as_path
from ccopf_dsl.present import objective, shortfall
from ccopf_dsl.present.explain import account
from ccopf_dsl.present.layout import columns, joined, section
from ccopf_dsl.present.loadings import hidden_text
from ccopf_dsl.present.shedding import shed_text
from ccopf_dsl.present.view import View
from ccopf_dsl.present.wording import excess_text
from ccopf_dsl.results.answer import Status
from ccopf_dsl.schedule import ScheduleResult
from ccopf_dsl.solve.registry import BrokenBackendError, backend_names, named_backend, starting
from ccopf_dsl.study import Result, Study

_RUN = ("time_limit", "certify", "tolerance", "cluster", "workers", "reactive_limits", "remedies", "savings")


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _solve_or_check(options: Namespace) -> int:
    study, inputs = described_study(options)
    return _answer(
        options, study, inputs, partial(samples.solve, options, study) if options.command == "solve" else study.check
    )


def _schedule(options: Namespace) -> int:
    schedule, inputs = described_schedule(options)
    return _answer(options, schedule.study, inputs, schedule.solve, schedule.doubts())


def _answer(
    options: Namespace,
    study: Study,
    inputs: list[str],
    run: Callable[..., Result | ScheduleResult],
    doubts: Iterable[str] = (),
) -> int:
    for text in getattr(options, "actions", None) or ():
        own = [spelling.rule(text, study.network, "--actions")] if "=" in text else text.split(",")
        options.remedies = [*(options.remedies if isinstance(options.remedies, list) else ()), *own]
    admit_outputs(options, study, inputs)
    asked = planning.buses_asked(options, study)
    for notice in (*study.network.notices, *doubts):
        console.notice(notice)
    result = run(**_given(options, "backend", *_RUN))
    # The result stays until the end, and scanning its million objects for garbage would double the time to write it.
    gc.freeze()
    for notice in result.notices:
        console.notice(notice)
    unwritten = write_outputs(options, result)
    printed = options.json == STANDARD_OUTPUT
    console.show(result.to_json().rstrip() if printed else account(View(result, options.threshold)))
    planning.show_why(result, asked, printed)
    refuse(unwritten)
    return 0 if result.status == Status.SECURE else 1


def _compare(options: Namespace) -> int:
    study, _ = described_study(options)
    results: list[Result] = []
    refusals = []
    for name in options.backend or []:
        with suppress(BrokenBackendError):
            named_backend(name)  # A misspelt name is bad input, and no refusal.
    for name in options.backend or backend_names():
        try:
            results.append(study.solve(name, **_given(options, *_RUN)))
        except BackendError as error:
            refusals.append((name, str(error).removeprefix(f'backend "{name}": ')))
            continue
        for notice in results[-1].notices:
            console.notice(notice if notice in study.network.notices else f"{name}: {notice}")
        if results[-1].stopped == "interrupted":
            break
    if not results:
        raise BackendError("\n".join(f"{name}: {reason}" for name, reason in refusals))
    views = [View(result, options.threshold) for result in results]
    rows = list(map(_compared, views))
    table = columns([list(rows[0]), *(list(row.values()) for row in rows)], f"<<{'>' * (len(rows[0]) - 3)}<")
    title = "Results" if objective.is_only_cost(study) else f"Results, for the {objective.aim(study)}"
    hidden = columns([(view.result.backend, text) for view in views if (text := hidden_text(view))], "<<")
    console.show(
        joined([section(title, table), section("Threshold", hidden), section("Not run", columns(refusals, "<<"))])
    )
    return 0 if all(result.status == Status.SECURE for result in results) else 1


def _compared(view: View) -> dict[str, str]:
    """One row, by heading."""

    def figure(value: float | None, form: str = "") -> str:
        return "-" if value is None else format(value, form) if form else objective.figure(study, value)

    result, study, unit = view.worst.result, view.study, objective.unit(view.study)
    row = {"backend": result.backend, "status": result.status}
    if not objective.is_only_cost(study):
        row[f"objective ({unit})"] = figure(result.objective)
    if any(one.step.any() for one in study.controlled()):
        row[f"continuous ({unit})"] = figure(result.continuous_objective)
    beyond = (
        excess_text(one for node in view.nodes for one in node.shown)
        if result.status in (Status.SECURE, Status.INSECURE)
        else "-"
    )
    short = shortfall.sentences(view).strip(" .").replace("After", "after")
    remarks = short, shed_text(view), result.reason or "proven: no secure dispatch exists" * result.proven
    return row | {
        "cost ($/h)": figure(result.cost, ".2f"),
        f"bound ({unit})": figure(result.bound),
        "gap (%)": figure(None if result.gap is None else 100 * result.gap, ".3f"),
        "beyond limits": beyond or "none" + " shown" * view.threshold.given,
        "seconds": f"{result.seconds:.2f}",
        "": "; ".join(filter(None, remarks)),
    }


def _export(options: Namespace) -> int:
    file = as_path(options.to)
    suffix = file.suffix.lower()
    if suffix not in (".m", ".lp"):
        raise InputError(f"--to {file}: give a name that ends in .m (the extended network) or .lp (the QCQP)")
    if options.tie_line and suffix != ".m":
        raise InputError("--tie-line joins the copies of an extended network; export to a .m file, or leave it out")
    study, inputs = described_study(options)
    admit([file], inputs)
    grid = Grid.of(study, own_base=True)
    lines = _export_case(grid, options) if suffix == ".m" else _export_lp(grid, options)
    console.show(joined([lines]))
    return 0


def _export_case(grid: Grid, options: Namespace) -> list[str]:
    from ccopf_dsl.formulate.exports.extended_case import extended_case
    from ccopf_dsl.formulate.exports.extended_network import ExtendedNetwork
    from ccopf_dsl.solve.leak import tie_line_leak

    extended = ExtendedNetwork.of(grid, tie_line=options.tie_line)
    for notice in extended.network.notices:
        console.notice(notice)
    write_atomically(options.to, extended_case(extended, as_path(options.to).stem))
    size = f"{len(extended.network.buses):,} buses, {len(extended.meanings):,} linear constraints"
    leak = [str(tie_line_leak(extended))] if options.tie_line else []
    return [f"wrote {options.to}: {size}; solve it with MATPOWER's runopf", *leak]


def _export_lp(grid: Grid, options: Namespace) -> list[str]:
    from ccopf_dsl.expand.states import base_state, outage_states
    from ccopf_dsl.formulate.exports.lp_file import lp_text
    from ccopf_dsl.formulate.quadratic.rectangular import whole_qcqp

    program = whole_qcqp(grid)
    for notice in grid.study.network.notices:
        console.notice(notice)
    if skipped := [state.name for state in outage_states(grid, base_state(grid)) if state.skipped]:
        console.notice(f"these outages cut buses off, and are skipped: {', '.join(skipped)}")
    write_atomically(options.to, lp_text(program))
    return [f"wrote {options.to}: a nonconvex QCQP, {len(program.lower):,} variables, {len(program.row_lower):,} rows"]


def _backends(_: Namespace) -> int:
    rows = [("backend", "installed", "licensed", "version and licence, or how to get it")]
    for name in backend_names():
        try:
            backend = named_backend(name)
            with starting(name):
                missing = backend.missing()
                rows.append((backend.name, *_readiness(missing), missing or backend.describe()))
        except BackendError as error:
            rows.append((name, "no", "-", str(error).removeprefix(f'backend "{name}": ')))

    from ccopf_dsl.solve.bounds.certify import missing as certify_missing

    extras = [("--certify", certify_missing("soc")), ("--scheduler", _dask_missing())]
    options = [(flag, *_readiness(missing), missing or "") for flag, missing in extras]
    lines = columns([*rows, ("", "", "", ""), *options], "<<<<")
    console.show(joined([[line[2:] for line in lines]]))
    return 0


def _readiness(missing: str | None) -> tuple[str, str]:
    """Whether it is installed, and whether it is licensed. A backend gets to its licence only once it is installed."""
    if missing is None:
        return "yes", "yes"
    return ("yes", "no") if "licen" in missing.lower() and "not installed" not in missing else ("no", "-")


def _dask_missing() -> str | None:
    from importlib.util import find_spec

    return None if find_spec("distributed") else f"needs Dask; {install_line('dask')}"


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": _solve_or_check,
    "check": _solve_or_check,
    "schedule": _schedule,
    "transfer": planning.run_transfer,
    "diff": planning.run_diff,
    "compare": _compare,
    "export": _export,
    "backends": _backends,
}
