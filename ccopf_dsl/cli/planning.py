"""The commands `transfer` and `diff`, and the flag `--why`."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ccopf_dsl.cli import console
from ccopf_dsl.cli.case import described_study
from ccopf_dsl.cli.outputs import STANDARD_OUTPUT, admit
from ccopf_dsl.cli.spelling import element_id
from ccopf_dsl.describe.transfer import Area, area
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import as_path
from ccopf_dsl.present.layout import joined
from ccopf_dsl.present.prices import why_lines
from ccopf_dsl.present.threshold import Threshold
from ccopf_dsl.present.view import View
from ccopf_dsl.results.storage import saved_bytes
from ccopf_dsl.schedule import ScheduleResult
from ccopf_dsl.study import Result, Study
from ccopf_dsl.transfers import transfer


def run_transfer(options: Namespace) -> int:
    study, inputs = described_study(options)
    printed = options.json == STANDARD_OUTPUT
    admit([as_path(path) for path in (options.report, not printed and options.json) if path], inputs)
    names = ("tolerance", "cluster", "reactive_limits", "workers")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    found = transfer(study, [*_side(options.source, study)], [*_side(options.sink, study)], **given)
    for notice in found.notices:
        console.notice(notice)
    console.show(found.to_json().rstrip() if printed else found.summary(threshold=options.threshold))
    _write(not printed and options.json, lambda path: write_atomically(path, found.to_json()))
    _write(options.report, partial(found.write_report, threshold=options.threshold))
    return 0


def _side(words: list[str], study: Study) -> Iterator[Id | Area]:
    generators = study.network.tables.generators
    for word in words:
        kind = ""
        for part in [word] if word in generators else re.split("[,+]", word):
            # A word before a colon holds for the rest of its list, as in area:1,2.
            if named := part not in generators and re.match(r"\s*(area|gen|generator)\s*:", part, re.IGNORECASE):
                kind, part = named[1].lower(), part[named.end() :]
            whole = re.fullmatch(r"\s*-?[0-9]{1,9}\s*", part)
            yield area(int(part) if whole else part) if kind == "area" else element_id(part, generators)  # type: ignore[arg-type]


def run_diff(options: Namespace) -> int:
    from ccopf_dsl.present.changes import write_table
    from ccopf_dsl.present.comparison import Comparison

    table = options.tables and as_path(options.tables)
    table = table / "diff.csv" if table and table.suffix.lower() != ".xlsx" else table
    admit([as_path(path) for path in (options.report, table) if path], [options.before, options.after])
    comparison = Comparison(_loaded(options.before), _loaded(options.after), Threshold.of(options.threshold))
    console.show(comparison.summary())
    _write(table, partial(write_table, comparison._changes))
    _write(options.report, comparison.write_report)
    return 0


def _loaded(path: str) -> Any:
    return (ScheduleResult if b'"ccopf-schedule/' in saved_bytes(as_path(path)) else Result).load(path)


def _write(path: Any, write: Callable[[Any], object]) -> None:
    if path:
        write(path)
        console.tell(f"wrote {path}")


def buses_asked(options: Namespace, study: Study) -> list[Id]:
    """An unknown bus is refused before the solve."""
    words = getattr(options, "why", None) or ()
    return [study.network.bus(element_id(word, study.network.tables.buses)).id for word in words]


def show_why(result: Any, buses: list[Id], aside: bool) -> None:
    """`aside` keeps standard output for the JSON."""
    try:
        text = joined(why_lines(View(result), bus) for bus in buses)
    except InputError as error:
        console.notice(f"--why: {error}")
        return
    for line in ["", *text.split("\n")] if text else ():
        (console.tell if aside else console.show)(line)
