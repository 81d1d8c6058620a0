"""The commands and their flags."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from ccopf_dsl.cli import console, samples
from ccopf_dsl.cli.spelling import RULES
from ccopf_dsl.errors import InputError
from ccopf_dsl.present.threshold import Threshold

_EXIT = "exit status: 0 secure, 1 any other answer (outputs are still written), 2 bad input or an unusable backend"
_EXAMPLES = f"""\
examples:
  ccopf solve ieee14 --outage branch:5
  ccopf solve grid.m --n-1 branches --emergency-rating 1.2 --report study.html
  ccopf solve grid.m --objective losses --controls taps --tap-range 0.9:1.1
  ccopf check grid.raw --contingencies list.con --tables out
  ccopf transfer grid.raw --n-1 branches --source area:1 --sink area:3
  ccopf diff before.json after.json --report changes.html
  ccopf schedule grid.m --profile day.csv --storage bus=6,energy=120,power=30

{_EXIT}"""
_RULES = (
    f"what holds after an outage: {', '.join(RULES)}; the first is the default. Options follow the rule, as in "
    "same-dispatch:voltage=switch,balance=capacity or redispatch:share=0.1. Repeat to combine rules"
)
_OUTAGE = (
    "branch:5, gen:2, bus:4, dc_line:1, close:21, load:4 (lost), load:4#ID (one load), load:4*1.2, load:4+10MW "
    "or shunt:9; join with + what happens at once, as in branch:5+close:21 (repeatable)"
)
_ACTIONS = (
    "remedies by these actions only: switch, open, close, redispatch or shed, each alone or with an id, "
    "as in open:5,close:21,redispatch; or within a rule's limits, as in redispatch:minutes=10,units=2 (repeatable)"
)
_STAGE = (
    "a time after each outage, with its rules and then its limits, as in --stage '1 min' automatic "
    "rating=1.3,voltage=0.05 --stage '30 min' redispatch:minutes=30,units=3 switching:branches=7+9 corrective=taps"
)
_SCHEME = "a remedial action scheme, as in --scheme '5 min' runback 'loading:145>100' output:3-50MW (repeatable)"
_THEN = "second outages (N-1-1): branches, generators, all, same (as the first), a file, or an outage (repeatable)"
_SHEDDING = "let load be shed: price=1000 in $/MWh, and when=before, after or both (the default)"
_BACKEND = "extended (the default), or another from `ccopf backends`"
_STORAGE = (
    "a store, in MWh and MW: bus=6,energy=120,power=30,efficiency=0.95,initial=60; also id, final, charge_power, "
    "charge_efficiency, discharge_efficiency, q_min, q_max and backup_minutes (repeatable)"
)
_PENALTY = (
    "let limits be broken after an outage, in $/h for each unit: flow=5000,voltage=1e6,balance=1e4,angle=100. "
    "A curve is its points, as in flow=2:1000+10:41000. With base_weight=1 the base state may break them too"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def print_help(self, file: Any = None) -> None:
        console.show(self.format_help().rstrip())


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        console.show(f"ccopf {version('ccopf-dsl')}")
        parser.exit()


class _InOrder(argparse.Action):
    """Several flags fill one list with (flag, value), so that states come in the order asked."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        setattr(options, self.dest, [*getattr(options, self.dest), (flag, value)])


class _Once(argparse.Action):
    """A second value would silently replace the first."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(options, self.dest) not in (None, value):
            raise argparse.ArgumentError(self, "it is given twice, and takes one value")
        setattr(options, self.dest, value)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="ccopf",
        description="Contingency-constrained AC optimal power flow: the cheapest dispatch that survives your outages.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if name not in ("backends", "diff"):
            one.usage = "%(prog)s CASE [options]"
            _add_study(one)
            _add_objective(one)
        return one

    solve = command("solve", "find the best secure dispatch, by default the cheapest")
    run = _add_run(solve, optimises=True)
    run.add_argument("--backend", metavar="NAME", help=_BACKEND)
    samples.add_flags(solve, _Once, validates=True)
    _add_remedies(solve)
    why = "show the parts of this bus's price, and the limits behind them (repeatable)"
    solve.add_argument_group("prices").add_argument("--why", metavar="BUS", action="append", help=why)
    _add_outputs(solve)

    check = command("check", "run the power flow of the case's own set-points in every state")
    _add_run(check, optimises=False)
    samples.add_flags(check, _Once, validates=False)
    _add_remedies(check)
    _add_outputs(check)

    _add_schedule(schedule := command("schedule", "find the best schedule of many periods, with stores and ramps"))
    _add_remedies(schedule)

    _add_transfer(command("transfer", "find the most MW that can move from a source to a sink"))
    _add_diff(command("diff", "show what changed between two saved results"))

    compare = command("compare", "solve on every usable backend, side by side")
    run = _add_run(compare, optimises=True)
    run.add_argument("--backend", metavar="NAME", action="append", help="only this backend (repeatable)")
    samples.add_flags(compare, _Once, validates=False)
    _add_threshold(compare.add_argument_group("output").add_argument)

    export = command("export", "write the study for another solver").add_argument_group("output")
    export.add_argument("--to", metavar="FILE", action=_Once, required=True, help=".m (extended network) or .lp (QCQP)")
    export.add_argument("--tie-line", action="store_true", help="join the copies in a .m file by the paper's tie lines")

    command("backends", "list what is installed and licensed, and how to get the rest")
    return top


def _add_study(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "case",
        metavar="CASE",
        help="a network file, ieee14, a .py script that defines `study`, or a GO scenario's folder",
    )
    command.set_defaults(outages=[])
    add = command.add_argument_group("study").add_argument
    listing: dict[str, Any] = {"action": _InOrder, "dest": "outages"}
    add("--outage", metavar="OUTAGE", help=_OUTAGE, **listing)
    add("--n-1", choices=("branches", "generators", "all"), help="every single outage of this kind", **listing)
    add("--contingencies", metavar="FILE", help="outages from .csv, .xlsx, .con or .m (repeatable)", **listing)
    add("--skip-invalid", action="store_true", help="pass over entries of a list that do not fit, and list them")
    add("--subsystems", metavar="FILE", action=_Once, help="a PSS/E .sub file (default: the one beside the list)")
    add("--monitor", metavar="FILE", action=_Once, help="a PSS/E .mon file: only what it monitors has limits")
    add("--costs", metavar="FILE", action=_Once, help="generator costs from a PSS/E .rop file")
    add("--participation", metavar="FILE", action=_Once, help="an .inl file whose field 6 is a participation factor")
    add("--droops", metavar="FILE", action=_Once, help="an .inl file whose field 6 is a droop, as in PSS/E")
    add("--constant-power-factor", action="store_true", help="hold dispatchable loads' power factor, as MATPOWER does")
    add(
        "--unsecurable",
        choices=("keep", "set-aside"),
        help="outages that cannot be secured even alone still move the dispatch (default), or are only checked",
    )
    add(
        "--islands",
        choices=("drop", "skip", "keep"),
        help="buses that are cut off go dead (default); or skip such outages; or keep the buses, at a priced mismatch",
    )
    add("--coupling", metavar="RULE", action="append", default=[], help=_RULES)
    add(
        "--flow-limit",
        choices=("mva", "current", "mixed"),
        help="what a rating bounds (default: mva); mixed is current on lines, and MVA on transformers",
    )
    add("--emergency-rating", metavar="B|C|FACTOR|TIME", type=_rating, help="the ratings after an outage")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--stage", nargs="+", metavar=("NAME RULE", "OPTIONS"), help=_STAGE, **repeated)
    add("--scheme", nargs=4, metavar=("STAGE", "NAME", "WHEN", "DO"), help=_SCHEME, **repeated)
    add("--then", metavar="OUTAGES", help=_THEN, **repeated)
    add("--then-stage", nargs="+", metavar=("NAME RULE", "OPTIONS"), help="a stage of the second outages", **repeated)
    add("--emergency-voltage", metavar="PU", type=_number, help="widen voltage limits by this after an outage")


def _add_objective(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("objective, controls and prices").add_argument
    add("--inverter", metavar="OPTIONS", action="append", default=[], help="id=4,s_max=50,volt_var=V:Q+V:Q,responds=no")
    names: dict[str, Any] = {"metavar": "NAMES", "action": "append", "default": []}
    add(
        "--objective",
        metavar="NAME",
        action=_Once,
        help="cost (the default), expected-cost, losses, change or max-output:ID",
    )
    add("--controls", help="optimise these too: taps, shifts, shunts; join with commas, or repeat", **names)
    add("--corrective", help="controls that may move again after an outage", **names)
    add("--tap-range", metavar="LOW:HIGH", action=_Once, help="for transformers that have none, such as 0.9:1.1")
    add("--no-steps", action="store_true", help="let controls take any value in their range")
    add("--shedding", metavar="OPTIONS", action=_Once, help=_SHEDDING)
    add("--penalty", metavar="PRICES", action=_Once, help=_PENALTY)


def _add_schedule(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("schedule").add_argument
    add("--profile", metavar="FILE", action=_Once, help=".csv or .xlsx: a label, then load, gen:ID, price:ID and more")
    add("--hours", metavar="HOURS", type=_number, help="of one period (default: what the labels show, or 1)")
    add("--storage", metavar="OPTIONS", action="append", default=[], help=_STORAGE)
    add("--ramp", metavar="ID:MW", action="append", default=[], help="a generator's MW a minute (repeatable)")
    add("--total", metavar="OPTIONS", action="append", default=[], help="a cap: output=1:0.9+2:0.4,at_most=1500,unit=t")
    add("--backup-minutes", metavar="N", type=_number, help="that a store must sustain a corrective move (default: 15)")
    add("--savings", action="store_true", help="solve again without each store, to tell what it saved")
    add("--samples", help=argparse.SUPPRESS)  # Taken, so that the schedule can say why it has none.
    run = _add_run(command, optimises=True, certifies=False)
    run.add_argument("--backend", metavar="NAME", help=_BACKEND)
    _add_outputs(command, dispatch=False)


def _add_transfer(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("transfer").add_argument
    for side, verb in (("--source", "rise"), ("--sink", "fall")):
        purpose = f"the generators that {verb}: ids, as in 2 or 3,4, or an area, as in area:3"
        add(side, metavar="SIDE", nargs="+", action="extend", required=True, help=purpose)
    _add_run(command, optimises=False, timed=False)
    samples.add_flags(command, _Once, validates=False)
    _add_page(command)("--json", metavar="FILE", action=_Once, help="its figures; - prints them in place of the text")


def _add_diff(command: argparse.ArgumentParser) -> None:
    for name in ("before", "after"):
        command.add_argument(name, metavar=f"{name.upper()}.json", help="a result from --json or save()")
    _add_page(command)("--tables", metavar="FOLDER|FILE.xlsx", action=_Once, help="diff.csv, or a workbook")


def _add_page(command: argparse.ArgumentParser) -> Callable[..., Any]:
    command.epilog = "exit status: 0 for any answer, 2 for bad input"
    add = command.add_argument_group("output").add_argument
    add("--report", metavar="FILE.html", action=_Once, help="one self-contained page")
    _add_threshold(add)
    return add


def _add_run(command: argparse.ArgumentParser, *, optimises: bool, certifies: bool = True, timed: bool = True) -> Any:
    command.epilog = _EXIT
    group = command.add_argument_group("run")
    if timed:
        group.add_argument("--time-limit", metavar="SECONDS", type=_number, help="then give what has been found so far")
    if optimises and certifies:
        group.add_argument("--certify", choices=("soc", "sdp"), help="add a bound from a convex relaxation")
    if not optimises:
        purpose = "let base-state voltages go at a reactive limit"
        group.add_argument("--reactive-limits", action="store_const", const=True, help=purpose)
    group.add_argument("--tolerance", metavar="PU", type=_number, help="of the final check (default: 1e-5)")
    group.add_argument("--workers", metavar="N", type=int, help="threads or processes (default: one per core)")
    group.add_argument("--scheduler", metavar="ADDRESS", dest="cluster", help="run the outages on this Dask cluster")
    return group


def _add_remedies(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("remedies").add_argument
    add("--remedies", action="store_true", help="cure each failing outage: switch, else redispatch, else shed load")
    add("--actions", metavar="LIST", action="append", help=_ACTIONS)


def _add_threshold(add: Callable[..., Any]) -> None:
    purpose = "show only loadings from this % up, as in 105; or loading=105,worsening=2, to hide small changes too"
    add("--threshold", metavar="PERCENT", type=_threshold, action=_Once, help=purpose.replace("%", "%%"))


def _add_outputs(command: argparse.ArgumentParser, *, dispatch: bool = True) -> None:
    add = command.add_argument_group("output").add_argument
    add("--json", metavar="FILE", action=_Once, help="the whole result; - prints it in place of the summary")
    add("--report", metavar="FILE.html", action=_Once, help="one self-contained page")
    add("--tables", metavar="FOLDER|FILE.xlsx", action=_Once, help="CSV tables, or one workbook")
    _add_threshold(add)
    if not dispatch:
        add("--pandapower", metavar="FOLDER", action=_Once, help="a copy of CASE's .json net, and its set-points")
        command.set_defaults(dispatch=None, go_solution=None)
        return
    command.set_defaults(pandapower=None)
    add(
        "--dispatch",
        metavar="FILE",
        action=_Once,
        help="the network at this dispatch: .m, .raw, or a copy of CASE's own file",
    )
    add("--go-solution", metavar="FOLDER", action=_Once, help="the two solution files, if CASE is a GO scenario")


def _number(text: str, wanted: str = "a number, such as 0.5") -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise argparse.ArgumentTypeError(f"got {text!r}, and needs {wanted}")
    return number


def _threshold(text: str) -> Threshold:
    parts = [part.rpartition("=") for part in text.replace("%", "").split(",")]
    try:
        named = {name.strip() or Threshold._fields[k]: float(value) for k, (name, _, value) in enumerate(parts)}
        if len(named) == len(parts):
            return Threshold.of(named)
    except (ValueError, IndexError):
        pass
    wanted = "a loading in %, as in 105, or loading=105,worsening=2, and neither may be negative"
    raise argparse.ArgumentTypeError(f"got {text!r}, and needs {wanted}")


def _rating(text: str) -> str | float:
    if text.endswith(("s", "min", "h")) and text[0].isdigit():
        return text
    return text.upper() if text.upper() in ("B", "C") else _number(text, "B, C or a factor, such as 1.2, or 10min")
