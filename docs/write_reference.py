"""Writes reference.md from the docstrings of the public names. `make reference` runs it."""

import ast
import inspect
from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import UnionType
from typing import Any, get_args

import attrs

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

Every public name; all else may change. `make reference` writes this page from the docstrings.

Powers are in MW and MVAr, angles in degrees, and the rest per unit. An infinite limit is no limit. Values never change:
`replace(**changes)` gives a validated copy of an element, a network, an outage, a rule, a study or a schedule.
Names are in `ccopf_dsl`, unless their section is a module.
"""
TOPICS = {
    "Networks": "Network Bus Load Branch Generator DCLine Capability cases.ieee14",
    "Costs": "Thermal PVBattery PiecewiseLinear Polynomial",
    "Files": "read_network write_network read_contingencies read_monitored",
    "Outages": "Outage n_minus_1 LoadChange ShuntChange",
    "Rules": "SameDispatch Automatic Redispatch SameVoltages SamePhasors",
    "Limits and objectives": "Limit output reactive_output flow voltage minimize maximize Shedding Penalty",
    "Studies": "Study sweep",
    "Uncertainty": "Uncertainty",
    "Results": "Result Status StateResult Verdict Violation Remedy",
    "Schedules": "Schedule Storage ScheduleResult",
    "Errors": "CcopfError InputError BackendError Notice",
}
MODULES = ("ccopf_dsl.plots", "ccopf_dsl.testing", "ccopf_dsl.extend")
BACKENDS = ("extended.Extended", "ipopt.Ipopt", "gurobi.Gurobi", "pyomo.Pyomo")
READ_ONLY = {"Result", "StateResult", "Remedy", "Violation", "ScheduleResult", "Aftermath", "Nlp", "Qcqp"}
"""Users are given these and never make one, so the page has their fields in place of a signature."""
INNER = {
    "Limit": "findings",
    "Outage": "areas events findings",
    "Penalty": "prices",
    "Result": "edition",
    "Schedule": "backup_hours doubts unit_id",
    "ScheduleResult": "total",
    "StateResult": "operating stored",
    "Storage": "least_final p_range",
    "Uncertainty": "allows doubts findings on",
    "Study": "in_sample locate path sample samples weight_of controlled limits_current prices_balance rule weight",
}
"""Members that serve other parts of the package."""

Sections = dict[str, dict[str, Any]]


def sections() -> Sections:
    def found(module: str, name: str) -> Any:
        value = import_module(module)
        for part in name.split("."):
            value = getattr(value, part)
        return value

    whole = {topic: {name: found("ccopf_dsl", name) for name in names.split()} for topic, names in TOPICS.items()}
    whole |= {module: {name: found(module, name) for name in import_module(module).__all__} for module in MODULES}
    pairs = (name.split(".") for name in BACKENDS)
    whole["ccopf_backends"] = {f"{module}.{name}": found(f"ccopf_backends.{module}", name) for module, name in pairs}
    return whole


def page() -> str:
    whole = sections()
    public = [value for names in whole.values() for value in names.values()]
    contents = " · ".join(f"[{title}](#{title.lower().replace(' ', '-').replace('.', '')})" for title in whole)
    parts = [HEAD, contents]
    for title, names in whole.items():
        parts.append(f"## {title}")
        for name, value in names.items():
            parts += [f"### {name}", *entry(name, value, public)]
    return "\n\n".join(part.strip() for part in parts if part) + "\n"


def entry(name: str, value: Any, public: list[Any]) -> list[str]:
    if isinstance(value, UnionType):
        return ["Any of " + ", ".join(f"`{kind.__name__}`" for kind in get_args(value)) + "."]
    if not inspect.isclass(value):
        return [f"`{name}{signature(value)}`", described(name, value)]
    made = name not in READ_ONLY and not issubclass(value, Enum | BaseException)
    bases = [f"It is a `{base.__name__}`." for base in value.__bases__ if base in public and not made]
    call = f"`{value.__name__}{signature(value)}`" if made else ""
    return [call, " ".join([described(name, value), *bases]), "\n".join(members(value, public, made))]


def members(kind: type, public: list[Any], made: bool) -> Iterator[str]:
    """Those of a public base class stand under that class alone."""
    seen = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    seen |= {"replace", *INNER.get(kind.__name__, "").split()}
    owners = [base for base in reversed(kind.__mro__) if base.__module__.startswith("ccopf")]
    texts = {}
    for name, text in (pair for owner in owners for pair in fields(owner)):
        if name not in seen and not name.startswith("_"):
            texts[name] = text or texts.get(name, "")
    if not made and (bare := [f"`{name}`" for name, text in texts.items() if not text]):
        yield f"- {', '.join(bare)}"
    for name, text in texts.items():
        if text:
            yield f"- `{kind[name].value if issubclass(kind, Enum) else name}`: {one_line(text)}"
    for owner in owners:
        for name, member in vars(owner).items():
            if name in seen or name.startswith("_") or (attrs.has(kind) and name in attrs.fields_dict(kind)):
                continue
            if isinstance(member, property | cached_property):
                yield f"- `{name}`: {one_line(described(f'{kind.__name__}.{name}', member))}"
            elif inspect.isroutine(member) and callable(method := getattr(kind, name)):
                yield f"- `{name}{signature(method)}`: {one_line(described(f'{kind.__name__}.{name}', method))}"


def fields(kind: type) -> Iterator[tuple[str, str]]:
    """Each with the string below it in the source, which Python does not keep."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    for statement, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            yield target.id, following.value.value if isinstance(following, ast.Expr) else ""


def described(name: str, value: Any) -> str:
    if not value.__doc__:
        raise ValueError(f"{name} has no docstring; write one, or list it in INNER")
    return inspect.cleandoc(value.__doc__)


def one_line(text: str) -> str:
    return " ".join(text.split())


def signature(function: Any) -> str:
    """Without types, whose spelling differs between versions of Python."""
    given = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    plain = [one.replace(annotation=one.empty, default=default(one.default)) for one in given]
    return str(inspect.Signature(plain)).replace("Ellipsis", "…").replace("'", '"')


def default(value: Any) -> Any:
    plain = value is inspect.Parameter.empty or isinstance(value, str | int | float | tuple | None)
    return value if plain and value is not attrs.NOTHING else ...


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
