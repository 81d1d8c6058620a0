"""The study that CASE and the STUDY flags describe."""

import operator
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

from ccopf_dsl.cli import additions, console, samples, spelling, stages
from ccopf_dsl.describe.cases import BUILT_IN
from ccopf_dsl.describe.coupling import Automatic, SameDispatch
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage, n_minus_1
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.errors import Finding, InputError, Notice, refuse
from ccopf_dsl.files.contingencies import read_contingencies, read_monitored
from ccopf_dsl.files.formats import is_cgmes_folder
from ccopf_dsl.files.go.folder import scenario_files
from ccopf_dsl.files.networks import read_network
from ccopf_dsl.files.text import as_path
from ccopf_dsl.schedule import Schedule
from ccopf_dsl.study import Study

T = TypeVar("T")

_SETTINGS = ("islands", "unsecurable", "flow_limit", "emergency_rating", "emergency_voltage")


def described_study(options: Namespace, schedules: list[Schedule] | None = None) -> tuple[Study, list[str]]:
    """The study, and the files that it was read from. A script's `schedule` goes into any `schedules`."""
    rules = [spelling.factor_files(text) for text in options.coupling]
    named = [options.participation, options.droops, *(file for _, files in rules for file in files)]
    factors = [file for file in dict.fromkeys(named) if file is not None]
    if len(factors) > 1:
        raise InputError(f"participation factors come from both {factors[0]} and {factors[1]}; give one file")
    lists = [value for flag, value in options.outages if flag == "--contingencies"]
    lists += [text for text in options.then if text != "same" and _flag_for(text) == "--contingencies"]
    inputs = [path for path in (options.costs, options.subsystems, options.monitor, *factors, *lists) if path]
    inputs += samples.files(options)

    study = _case(options.case, inputs, schedules)
    network = read_network(
        study.network,
        costs=options.costs,
        participation=factors[0] if factors and not options.droops else options.participation,
        droops=options.droops,
        constant_power_factor=options.constant_power_factor,
    )
    network = reduce(additions.with_inverter, options.inverter, network)
    findings: list[Finding] = []
    reading = {"subsystems": options.subsystems, "skip_invalid": options.skip_invalid}
    # What a list's reader says of a contingency belongs in the result, and not only on the terminal.
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", Notice)
        asked = _each(findings, [partial(_asked, flag, value, network, reading) for flag, value in options.outages])
        seconds = [partial(_asked, _flag_for(text), text, network, reading) for text in options.then if text != "same"]
        then = _each(findings, seconds)
    if notices := [str(warning.message) for warning in said if issubclass(warning.category, Notice)]:
        network = network.replace(notices=[*network.notices, *notices])
    couplings = _each(findings, [partial(spelling.rule, text, network) for text, _ in rules])
    changes: dict[str, Any] = {name: value for name in _SETTINGS if (value := getattr(options, name)) is not None}
    changes["contingencies"] = _merged([("script", study.contingencies), *asked])
    changes["then"] = _merged(
        [("script", study.then), *[("same", changes["contingencies"])] * ("same" in options.then), *then]
    )
    for name, given in (("stages", options.stage), ("then_stages", options.then_stage)):
        found = _each(findings, [partial(stages.staged, given, options.scheme, network)] * bool(given))
        changes |= {name: found[0]} if found else {}
    _each(findings, [partial(stages.need_stages, options.scheme, options.stage + options.then_stage)])
    if couplings:
        changes["coupling"] = reduce(operator.and_, couplings)
    elif factors and study.coupling == SameDispatch() and not (options.stage or study.stages):
        changes["coupling"] = SameDispatch(balance="participation")
    changes["network"] = network
    earlier = len(findings)
    for change in _each(findings, additions.changers(options, study, network)):
        changes |= change
    if len(findings) > earlier:
        refuse(findings)  # The study would add faults that only follow from these.
    changed = _each(findings, [partial(study.replace, **changes)])
    refuse(findings)
    study = changed[0]
    if options.monitor is not None:
        study = read_monitored(options.monitor, study, **reading)
    additions.tell_unused(options, study)
    if options.subsystems and not (options.monitor or any(path.lower().endswith(".con") for path in lists)):
        console.notice(f"{as_path(options.subsystems).name} goes unused; it belongs with a .con file or with --monitor")
    if factors and not any(map(_takes_factors, [study.coupling, *study.rules])):
        file = as_path(factors[0]).name
        console.notice(f"the factors in {file} go unused; use --coupling same-dispatch:balance=participation")
    return study, inputs


def _case(case: str, inputs: list[str], schedules: list[Schedule] | None) -> Study:
    if case in BUILT_IN:
        return Study(BUILT_IN[case]())
    inputs.append(case)
    file = as_path(case)
    if is_cgmes_folder(file):
        inputs += map(str, (*file.glob("*.xml"), *file.glob("*.zip")))
    elif file.is_dir():
        inputs += map(str, scenario_files(file))
        return Study.from_go(case)
    if file.suffix.lower() == ".py":
        from ccopf_dsl.cli.script import scripted_study

        return scripted_study(str(file), inputs, schedules)
    try:
        return Study(read_network(case))
    except InputError as error:
        if file.suffix or file.is_dir():
            raise
        raise InputError(
            [*error.findings, f"{case} is no built-in case either; those are {', '.join(BUILT_IN)}"]
        ) from None


def _each(findings: list[Finding], steps: Iterable[Callable[[], T]]) -> list[T]:
    """What the steps give. Those that refuse add to `findings`, so that the user sees all at once."""
    values = []
    for step in steps:
        try:
            values.append(step())
        except InputError as error:
            findings += error.findings
    return values


def _flag_for(text: str) -> str:
    """The flag that would give these outages as first ones."""
    if text in ("branches", "generators", "all"):
        return "--n-1"
    return "--outage" if ":" in text and not as_path(text).exists() else "--contingencies"


def _asked(flag: str, value: Any, network: Network, reading: dict[str, Any]) -> tuple[str, Sequence[Outage]]:
    if flag == "--outage":
        return flag, [spelling.outage(value, network)]
    return flag, n_minus_1(network, value) if flag == "--n-1" else read_contingencies(value, network, **reading)


def _merged(sources: Sequence[tuple[str, Sequence[Outage]]]) -> list[Outage]:
    """Every outage in the order asked. One that two sources ask for is studied once, under its name if it has one."""
    named = {o.events for _, outages in sources for o in outages if o.name and o.coupling is None}
    first: dict[object, object] = {}
    merged = []
    for position, (flag, outages) in enumerate(sources):
        source = flag if flag == "--outage" else position
        for outage in outages:
            covered = flag == "--n-1" and outage.events in named
            # A repeat within one source is a slip, which the study reports.
            if not covered and first.setdefault((outage.events, outage.name), source) == source:
                merged.append(outage)
    return merged


def _takes_factors(rule: Coupling) -> bool:
    by_factors = isinstance(rule, Automatic) or getattr(rule, "balance", None) == "participation"
    return by_factors or any(map(_takes_factors, getattr(rule, "rules", ())))
