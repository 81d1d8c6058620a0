"""The flags for samples: --samples, --sample-coupling, --risk and --validate."""

import operator
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import reduce
from typing import Any

from attrs import evolve

from ccopf_dsl.cli import console, spelling
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError
from ccopf_dsl.study import Result, Study
from ccopf_dsl.uncertainty import Uncertainty


def add_flags(command: ArgumentParser, once: Any, *, validates: bool) -> None:
    add, table = command.add_argument_group("uncertainty").add_argument, {"metavar": "FILE", "action": once}
    add("--samples", help=".csv or .xlsx: a label, then weight, gen:ID, load or load:BUS", **table)
    add("--sample-coupling", metavar="RULE", action="append", help="ties a sample to the base (default: automatic)")
    add("--risk", metavar="SHARE", type=_share, action=once, help="the weight of samples that may fail, as in 0.05")
    if validates:
        add("--validate", help="other samples, under which the dispatch is then checked", **table)


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise ArgumentTypeError(f"got {text!r}, and needs a share, such as 0.05 or 5%") from None


def files(options: Namespace) -> list[str]:
    return [path for name in ("samples", "validate") if (path := getattr(options, name, None))]


def _settings(options: Namespace, network: Network) -> dict[str, Any]:
    rules = [spelling.rule(text, network) for text in getattr(options, "sample_coupling", None) or ()]
    settings = {"coupling": reduce(operator.and_, rules) if rules else None, "risk": getattr(options, "risk", None)}
    return {name: value for name, value in settings.items() if value is not None}


def changes(options: Namespace, study: Study, network: Network) -> dict[str, Any]:
    """The flags change a script's own uncertainty."""
    own, settings, path = study.uncertainty, _settings(options, network), getattr(options, "samples", None)
    if path is not None:
        own = Uncertainty(path, own.coupling, own.risk) if own else Uncertainty(path)
    if own is None and settings and not files(options):
        raise InputError("--risk and --sample-coupling are about samples, and there are none; add --samples FILE")
    return {} if own is None else {"uncertainty": own.replace(**settings)}


def solve(options: Namespace, study: Study, **given: Any) -> Result:
    """The samples to validate on are read first, since the solve may take long."""
    if options.validate is None:
        return study.solve(**given)
    other = Uncertainty(options.validate, **_settings(options, study.network))
    study.replace(uncertainty=other)
    result = study.solve(**given)
    if not result.base.solved or result.stopped == "interrupted":
        console.notice("the dispatch is not validated, since the solve gave none or was interrupted")
        return result
    tried = result.monte_carlo(
        other, **{key: given[key] for key in ("time_limit", "cluster", "workers") if key in given}
    )
    said = [notice for notice in (*tried.notices, tried.reason) if notice and notice not in result.notices]
    return evolve(result, validation=tried.risk, notices=(*result.notices, *(f"--validate: {one}" for one in said)))
