"""The `Schedule` that the flags of `ccopf schedule` describe."""

from argparse import Namespace
from typing import Any

from attrs import fields

from ccopf_dsl.cli import spelling
from ccopf_dsl.cli.case import described_study
from ccopf_dsl.describe.limits import Limit, output, total
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.errors import InputError
from ccopf_dsl.schedule import Schedule

_SIDES = ("charge_efficiency", "discharge_efficiency")


def described_schedule(options: Namespace) -> tuple[Schedule, list[str]]:
    """Flags add to the `schedule` of a script, if it has one."""
    scripted: list[Schedule] = []
    study, inputs = described_study(options, scripted)
    network, own = study.network, scripted[0].storage if scripted else ()
    for text in options.ramp:
        network = _with_ramp(text, network)
    taken = {store.id for store in (*own, *network.storage)}
    ids = (id for k in range(1, len(taken) + len(options.storage) + 1) if (id := f"b{k}") not in taken)
    stores = [_store(text, id, network) for text, id in zip(options.storage, ids, strict=False)]
    given = {
        name: value for name in ("profile", "hours", "backup_minutes") if (value := getattr(options, name)) is not None
    }
    given |= {"study": study.replace(network=network), "storage": [*own, *stores]}
    given["limits"] = [*(scripted[0].limits if scripted else ()), *(_total(text, network) for text in options.total)]
    if scripted:
        return scripted[0].replace(**given), [*inputs, *filter(None, [options.profile])]
    if options.profile is None:
        raise InputError("a schedule needs a profile; give --profile FILE, with a row for each period")
    return Schedule(**given), [*inputs, options.profile]


def _with_ramp(text: str, network: Network) -> Network:
    id, colon, rate = text.rpartition(":")
    with spelling.blaming(f"--ramp {text}"):
        if not colon:
            raise InputError("write the generator and its MW a minute, as in 1:0.5")
        return network.with_generators(
            spelling.element_id(id, network.tables.generators), ramp=spelling.number_or_word(rate)
        )


def _total(text: str, network: Network) -> Limit:
    with spelling.blaming(f"--total {text}"):
        given = spelling.options("a total", text, ["output", "at_most", "at_least", "name", "unit"])
        if "output" not in given:
            raise InputError("name the generators, as in output=1+2,at_most=2000 or output=1:0.9+2:0.4,at_most=1500")
        generators, terms = network.tables.generators, []
        for part in spelling.NEXT_PAIR.split(given.pop("output")):
            id, _, factor = part.rpartition(":") if ":" in part and part not in generators else (part, "", "1")
            terms.append(output(spelling.element_id(id, generators)) * spelling.number_or_word(factor))  # type: ignore[operator]
        figures: dict[str, Any] = {
            k: spelling.number_or_word(v) if k.startswith("at_") else v for k, v in given.items()
        }
        return Limit(total(sum(terms[1:], terms[0])), **figures)


def _store(text: str, id: str, network: Network) -> Storage:
    with spelling.blaming(f"--storage {text}"):
        given = spelling.options("a store", text, ["efficiency", *(field.name for field in fields(Storage))])
        if missing := [name for name in ("bus", "energy", "power") if name not in given]:
            raise InputError(f"it has no {' and no '.join(missing)}; write at least bus=6,energy=120,power=30")
        if "efficiency" in given:
            given = dict.fromkeys(_SIDES, given.pop("efficiency")) | given
        id, bus = given.pop("id", id), spelling.element_id(given.pop("bus"), network.tables.buses)
        figures: dict[str, Any] = {name: spelling.number_or_word(value) for name, value in given.items()}
        return Storage(id, bus, **figures)
