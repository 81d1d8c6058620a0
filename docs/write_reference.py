"""Writes reference.md from the docstrings of the public names. `make reference` runs it."""

import ast
import inspect
from collections.abc import Iterator
from enum import Enum
from importlib import import_module
from pathlib import Path
from types import UnionType
from typing import Any, get_args

import attrs

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

Every public name and attribute; all else may change. `make reference` writes this page from the docstrings.

Powers are in MW and MVAr, angles in degrees, and the rest per unit. Impedances are on the network's base.
Tolerances and violations are on 100 MVA, or on the total load if that is less. An infinite limit is no limit.
Values never change: each argument can be read back as an attribute, and `replace(**changes)` gives a validated copy.
Names are in `ccopf_dsl`, unless their section is a module.
"""
TOPICS = {
    "Networks": "Network Bus Load Branch Generator DCLine Capability cases.ieee14",
    "Costs": "Thermal PVBattery PiecewiseLinear Polynomial",
    "Files": "read_network write_network read_contingencies read_monitored",
    "Outages": "Outage n_minus_1 LoadChange ShuntChange GeneratorChange",
    "Rules": "SameDispatch Automatic Redispatch SameVoltages SamePhasors Switching",
    "Stages": "Stage Scheme loading",
    "Limits and objectives": "Limit output reactive_output flow voltage minimize maximize Shedding Penalty",
    "Studies": "Study Uncertainty sweep",
    "Results": "Result Status StateResult Verdict Violation Remedy",
    "Schedules": "Schedule Storage total ScheduleResult",
    "Transfers": "transfer area Transfer",
    "Errors": "CcopfError InputError BackendError Notice",
}
PARTS = {
    "results.prices": "Binding Prices",
    "describe.nodes": "Action",
    "verify.check": "Move",
    "verify.shortfall": "Shortfall",
    "results.risk": "Risk",
    "results.schedule": "StoreResult Total",
    "present.comparison": "Comparison",
    "formulate.exports.matrices": "Matrices",
}
"""Users find these inside results, and never import them."""
MODULES = ("ccopf_dsl.plots", "ccopf_dsl.testing", "ccopf_dsl.extend")
BACKENDS = ("extended.Extended", "ipopt.Ipopt", "gurobi.Gurobi", "pyomo.Pyomo")
READ_ONLY = {"Result", "StateResult", "Remedy", "Violation", "ScheduleResult", "Transfer", "Aftermath", "Nlp", "Qcqp"}
"""Users are given these and never make one, so the page has their fields in place of a signature."""
READ_ONLY |= {name for names in PARTS.values() for name in names.split()}
INNER = {
    "Generator": "follows_voltage",
    "GeneratorChange": "added highest",
    "Limit": "findings own_unit",
    "Network": "tables",
    "Outage": "areas events findings generator_changes",
    "Penalty": "prices",
    "Prices": "at congestion",
    "Result": "edition",
    "Schedule": "backup_hours doubts unit_id lengths",
    "ScheduleResult": "total",
    "Scheme": "findings follows",
    "StateResult": "operating stored",
    "Storage": "least_final p_range",
    "Uncertainty": "allows doubts findings on",
    "Study": "in_sample locate path sample samples weight_of controlled limits_current prices_balance rule weight "
    "current_scale stops_device",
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
    parts = [(module, name) for module, names in PARTS.items() for name in names.split()]
    whole["Parts of results"] = {name: found(f"ccopf_dsl.{module}", name) for module, name in parts}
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
    """Those of a public base class stand under that class alone. Of two classes that share some, the first has them."""
    seen = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    seen |= {"replace", *INNER.get(kind.__name__, "").split()}
    arguments = inspect.signature(kind).parameters if made else ()
    earlier = [one for one in public[: public.index(kind)] if inspect.isclass(one)]
    texts, first = {}, {}
    for owner in (base for base in reversed(kind.__mro__) if base.__module__.startswith("ccopf")):
        heirs = [one.__name__ for one in earlier if owner in one.__mro__ and owner not in public]
        for name, text in attributes(owner):
            if name not in seen and not name.startswith("_"):
                texts[name] = text or texts.get(name, "")
                first[name] = heirs[0] if heirs else None
    if bare := [f"`{name}`" for name, text in texts.items() if not text and name not in arguments]:
        yield f"- {', '.join(bare)}"
    for other in dict.fromkeys(filter(None, first.values())):
        yield f"- As in `{other}`: " + ", ".join(f"`{name}`" for name in texts if first[name] == other)
    for name, text in texts.items():
        if text and not first[name]:
            method = getattr(kind, name, None)
            call = signature(method) if inspect.isroutine(method) and callable(method) else ""
            yield f"- `{kind[name].value if issubclass(kind, Enum) else name}{call}`: {one_line(text)}"


def attributes(kind: type) -> Iterator[tuple[str, str]]:
    """Each with its text. Python keeps neither the string below a field, nor a slotted class's cached properties."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    for statement, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(statement, ast.FunctionDef):
            yield statement.name, ast.get_docstring(statement) or ""
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            for name in getattr(target, "elts", [target]):
                yield name.id, following.value.value if isinstance(following, ast.Expr) else ""


def described(name: str, value: Any) -> str:
    if not value.__doc__:
        raise ValueError(f"{name} has no docstring")
    return inspect.cleandoc(value.__doc__)


def one_line(text: str) -> str:
    return " ".join(text.split())


def signature(function: Any) -> str:
    """Without types, whose spelling differs between versions of Python."""
    given = [one for one in inspect.signature(function).parameters.values() if one.name not in ("self", "_options")]
    plain = [one.replace(annotation=one.empty, default=default(one.default)) for one in given]
    return str(inspect.Signature(plain)).replace("Ellipsis", "…").replace("'", '"')


def default(value: Any) -> Any:
    plain = value is inspect.Parameter.empty or isinstance(value, str | int | float | tuple | None)
    return value if plain and value is not attrs.NOTHING else ...


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
