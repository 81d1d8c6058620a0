"""The flags for the objective, controls, shedding and penalties, as changes to a study."""

import math
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from attrs import fields_dict

from ccopf_dsl.cli import console, samples, spelling
from ccopf_dsl.describe.controls import BUILT_IN, Control
from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.limits import output
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import NAMED, Objective, Penalty, Shedding, maximize
from ccopf_dsl.describe.values import need_choice, suggestion
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.study import Study

Changes = dict[str, Any]


def changers(options: Namespace, study: Study, network: Network) -> list[Callable[[], Changes]]:
    """Each gives the fields that some flags change, or refuses by itself, so that all faults are told at once."""
    return [
        lambda: _read("objective", options.objective, lambda text: _objective(text, network)),
        lambda: _controls(options, study),
        lambda: {} if options.tap_range is None else {"network": _with_tap_range(options.tap_range, network)},
        lambda: {"steps": False} if options.no_steps else {},
        lambda: _read("shedding", options.shedding, _shedding),
        lambda: _read("penalty", options.penalty, _penalty),
        lambda: samples.changes(options, study, network),
    ]


def tell_unused(options: Namespace, study: Description) -> None:
    if options.tap_range is not None and "taps" not in study.controls:
        console.notice("--tap-range moves no tap by itself; add --controls taps")
    if options.no_steps and not study.controls:
        console.notice("--no-steps changes nothing, since the study has no controls")


def _read(name: str, text: str | None, read: Callable[[str], object]) -> Changes:
    if text is None:
        return {}
    with spelling.blaming(f"--{name} {text}"):
        return {name: read(text)}


def _objective(text: str, network: Network) -> Objective:
    name, colon, id = text.partition(":")
    if name == "max-output":
        if not id.strip():
            raise InputError("name the generator, as in max-output:2")
        return maximize(output(spelling.element_id(id, network.tables.generators)))
    if colon or name not in NAMED:
        raise InputError(f"there is no such objective; {suggestion(text, [*NAMED, 'max-output:ID'])}")
    return name  # type: ignore[return-value]


def _controls(options: Namespace, study: Description) -> Changes:
    """Each flag replaces its list. What is corrective is a control too, and a script's own goes by its name."""
    known: dict[str, str | Control] = {one.name: one for one in study.controls if isinstance(one, Control)}
    known |= {name: name for name in BUILT_IN}
    controls = _named("--controls", options.controls, known) or list(study.controls)
    corrective = _named("--corrective", options.corrective, known) or [c for c in study.corrective if c in controls]
    return {"controls": controls + [one for one in corrective if one not in controls], "corrective": corrective}


def _named(flag: str, texts: Sequence[str], known: dict[str, str | Control]) -> list[str | Control]:
    names = dict.fromkeys(
        name.strip() for text in texts for name in ([text] if text in known else re.split("[,+]", text))
    )
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{flag}: there is no control {name!r}; {suggestion(name, known)}" for name in unknown)
    return [known[name] for name in names]


def _with_tap_range(text: str, network: Network) -> Network:
    with spelling.blaming(f"--tap-range {text}"):
        low, high = _pair(text, "give LOW:HIGH in p.u., such as 0.9:1.1")
        if not 0 < low <= high:
            raise InputError("give ratios above 0, the low end first, such as 0.9:1.1")
        if not (transformers := network.transformers):
            raise InputError(
                f"{network.name} has no transformer: no branch has a ratio or a shift, or joins two voltage levels; "
                "name the branches in a script, with network.with_branches(ids, tap_range=(low, high))"
            )
        if not (bare := [id for id in transformers if network.branch(id).tap_range is None]):
            console.notice("--tap-range changes nothing, since every transformer has a range of its own")
        return network.with_branches(bare, tap_range=(low, high))


def with_inverter(network: Network, text: str) -> Network:
    with spelling.blaming(f"--inverter {text}"):
        given, table = (
            spelling.options("an inverter", text, ["id", "s_max", "volt_var", "responds"]),
            network.tables.generators,
        )
        if "id" not in given:
            raise InputError(
                "name the generators, as in id=4+5,s_max=50; id=renewables takes those that the file marks"
            )
        ids = [spelling.element_id(id, table) for id in given.pop("id").split("+")]
        if ids == ["renewables"] and "renewables" not in table:
            ids = [id for id in network.inventory.renewables if id in table]
            refuse([f"{network.name} marks no generator as solar or wind; give their ids"] * (not ids))
        changes: Changes = {key: spelling.number_or_word(value) for key, value in given.items()}
        if "volt_var" in given:
            way_out = "give each point as VOLTAGE:SHARE, as in volt_var=0.92:0.44+0.98:0+1.02:0+1.08:-0.44"
            changes["volt_var"] = [_pair(point, way_out) for point in spelling.NEXT_PAIR.split(given["volt_var"])]
        if "responds" in given:
            refuse(
                need_choice("inverter", "responds", word := given["responds"].lower(), ("yes", "no", "true", "false"))
            )
            changes["responds"] = word in ("yes", "true")
        return network.with_generators(ids, **changes)


def _shedding(text: str) -> Shedding:
    given = spelling.options("shedding", text, list(fields_dict(Shedding)))
    if "price" not in given:
        raise InputError("give the price in $/MWh, as in price=1000,when=after")
    values: dict[str, Any] = {key: spelling.number_or_word(value) for key, value in given.items()}
    return Shedding(**values)


def _penalty(text: str) -> Penalty:
    given = spelling.options("a penalty", text, list(fields_dict(Penalty)))
    values: dict[str, Any] = {
        key: _curve(key, value) if ":" in value and key != "base_weight" else spelling.number_or_word(value)
        for key, value in given.items()
    }
    return Penalty(**values)


def _curve(key: str, text: str) -> PiecewiseLinear:
    """The points "2:1000+10:41000", after (0, 0)."""
    way_out = f"give each point of a curve as EXCESS:COST, as in {key}=2:1000+10:41000"
    points = [_pair(point, way_out) for point in spelling.NEXT_PAIR.split(text)]
    return PiecewiseLinear(points if points[0] == (0, 0) else [(0, 0), *points])


def _pair(text: str, way_out: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(":"))
    except ValueError:
        raise InputError(way_out) from None
    if not math.isfinite(first + second):
        raise InputError(way_out)
    return first, second
