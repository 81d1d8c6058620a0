"""Outages, coupling rules and lists of options, as they are typed."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from attrs import fields

from ccopf_dsl.describe.changes import GeneratorChange, LoadChange, ShuntChange
from ccopf_dsl.describe.choices import Switching
from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch, SamePhasors, SameVoltages
from ccopf_dsl.describe.demand import loads_at
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.values import Id, suggestion
from ccopf_dsl.errors import InputError

RULES: dict[str, Any] = {
    "same-dispatch": SameDispatch,
    "automatic": Automatic,
    "same-voltages": SameVoltages,
    "same-phasors": SamePhasors,
    "redispatch": Redispatch,
    "switching": Switching,
}
"""A rule's options are its fields."""

# Each word, with the argument of `Outage` that it fills and the table of its ids.
_ELEMENTS = {
    "branch": ("branch", "branches"),
    "circuit": ("circuit", "branches"),
    **dict.fromkeys(("gen", "generator"), ("generator", "generators")),
    "bus": ("bus", "buses"),
    **dict.fromkeys(("dc_line", "dc-line", "dcline", "dc"), ("dc_line", "dc_lines")),
    "close": ("close", "branches"),
    **dict.fromkeys(("load", "shunt"), ("change", "buses")),
    "output": ("change", "generators"),
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_CHANGE = re.compile(rf"(.*?)(?:\*({_NUMBER}))?(?:([-+]{_NUMBER})MW)?(?:([-+]{_NUMBER})MVAr)?", re.I | re.S)
_OUTPUT = re.compile(rf"(.*?)(?:\*({_NUMBER}))?(?:([-+]{_NUMBER})MW)?(?:<({_NUMBER})MW)?", re.I | re.S)
# An id may hold a plus sign itself.
_NEXT_ELEMENT = re.compile(rf"\+(?=\s*(?:{'|'.join(_ELEMENTS)})\s*:)", re.IGNORECASE)
_NEXT_OPTION = re.compile(r",(?=[^,=]*=)")
NEXT_PAIR = re.compile(r"(?<![0-9.][eE])\+")
_FACTOR_FILE = re.compile(r"(?<=balance=)[^=]*\.inl(?=\s*(?:,|$))", re.IGNORECASE)


def outage(text: str, network: Network) -> Outage:
    """The outage spelled as "branch:5", "branch:5+gen:2" or "bus:4+close:21+load:9*1.2"."""
    out: dict[str, Any] = defaultdict(list)
    for part in _NEXT_ELEMENT.split(text):
        word, _, id = part.partition(":")
        if (word := word.strip().lower()) not in _ELEMENTS or not id.strip():
            raise InputError(
                f"--outage {text}: write branch:ID or gen:ID, and join with + those that go out together; "
                "also circuit:ID, bus:ID, dc_line:ID, close:ID, load:BUS, load:BUS*1.2, load:BUS+10MW, shunt:BUS "
                "and output:ID-30MW"
            )
        key, table = _ELEMENTS[word][0], getattr(network.tables, _ELEMENTS[word][1])
        out[key].append(_change(word, id, table) if key == "change" else element_id(id, table))
    return Outage(**out)


def _change(word: str, text: str, table: Table) -> LoadChange | ShuntChange | GeneratorChange:
    """A bus alone loses its load or shunt. "4#A" is the load with the id A at bus 4."""
    if word == "output" and (output := _OUTPUT.fullmatch(text.strip())):
        added, highest = float(output[3] or 0), float(output[4]) if output[4] else None
        id = element_id(output[1], table)
        return GeneratorChange(id, max(0.0, -added), highest, factor=float(output[2] or 1), rise=max(0.0, added))
    buses = table
    match = None if text in buses else _CHANGE.fullmatch(text.strip())
    id, factor, mw, mvar = match.groups() if match else (text, None, None, None)
    id, _, name = id.partition("#") if word == "load" and id not in buses else (id, "", "")
    bus, times = element_id(id, buses), float(factor or bool(mw or mvar))
    if word == "load":
        ids = {str(load.id): load.id for load in loads_at(buses, bus)} if bus in buses else {}
        return LoadChange(bus, times, p=float(mw or 0), q=float(mvar or 0), load=ids.get(name, name) if name else None)
    return ShuntChange(bus, times, g=float(mw or 0), b=float(mvar or 0))


def factor_files(text: str) -> tuple[str, list[str]]:
    """The rule with "balance=participation" in place of "balance=FILE.inl", and the files that it named."""
    return _FACTOR_FILE.sub("participation", text), _FACTOR_FILE.findall(text)


def rule(text: str, network: Network, flag: str = "--coupling") -> Coupling:
    """The rule spelled as "name" or "name:option=value,option=value"."""
    name, _, rest = (part.strip() for part in text.partition(":"))
    with blaming(f"{flag} {text}"):
        if name not in RULES:
            raise InputError(f"there is no rule {name!r}; {suggestion(name, RULES)}")
        given = options(name, rest, [field.alias for field in fields(RULES[name])])
        coupling: Coupling = RULES[name](**{key: _value(key, value, network) for key, value in given.items()})
    return coupling


def options(owner: str, text: str, known: Sequence[str]) -> dict[str, str]:
    """The options spelled as "option=value,option=value"."""
    given: dict[str, str] = {}
    for option in _NEXT_OPTION.split(text) if text else []:
        key, _, value = (part.strip() for part in option.partition("="))
        if key not in known:
            raise InputError(f"{owner} has no option {key!r}; {suggestion(key, known) if known else 'it takes none'}")
        if key in given or not value:
            raise InputError(f"give {key} once, as {key}=VALUE")
        given[key] = value
    return given


@contextmanager
def blaming(flag: str) -> Iterator[None]:
    """Puts the flag, as it was typed, before each finding."""
    try:
        yield
    except InputError as error:
        raise InputError([f"{flag}: {finding.message}" for finding in error.findings]) from None


def _value(key: str, text: str, network: Network) -> Any:
    """Ids as "4+5" where the option is named after a table; numbers by generator as "1:30+2:10"; a number; a word."""
    if key in network.tables._fields:
        return [element_id(id, getattr(network.tables, key)) for id in text.split("+")]
    if ":" not in text:
        return int(text) if key in ("units", "most") and text.isdecimal() else number_or_word(text)
    pairs = [pair.rpartition(":") for pair in NEXT_PAIR.split(text)]
    numbers = {element_id(id, network.tables.generators): number_or_word(number) for id, _, number in pairs}
    if len(numbers) < len(pairs) or not all(colon for _, colon, _ in pairs):
        raise InputError(f"give each generator once, with its number, as in {key}=1:30+2:10")
    return numbers


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def element_id(text: str, table: Table) -> Id:
    """Digits are a whole number, unless the table has them as text."""
    if text in table:
        return text
    text = text.strip()
    return int(text) if text not in table and re.fullmatch(r"-?[0-9]{1,100}", text) else text
