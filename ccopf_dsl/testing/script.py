"""Writes a study as a scenario script, which is how a counterexample is shown."""

import math
import textwrap
from numbers import Integral, Real
from typing import Any, TypeVar

import attrs
from hypothesis import currently_in_test_context, note

import ccopf_dsl
from ccopf_dsl.describe.conditions import Condition
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.limits import Expression, Magnitude
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import Goal
from ccopf_dsl.describe.profile import Profile
from ccopf_dsl.describe.schemes import Loading
from ccopf_dsl.describe.ties import AllOf
from ccopf_dsl.schedule import Schedule
from ccopf_dsl.study import Study

Subject = TypeVar("Subject", Network, Study, Schedule)

_ENDING = """
if __name__ == "__main__":
    print({}.solve())
"""


def scenario_script(subject: Description | Network | Schedule) -> str:
    """Python source that defines an equal `study`, for `python FILE` or `ccopf solve FILE`; and a `schedule`.

    A rule of your own is imported from its module, so define it at the top level of one.
    """
    study = subject.study if isinstance(subject, Schedule) else subject
    study = Study(study) if isinstance(study, Network) else study
    writer = _Writer()
    network = writer.listing("Network", writer.arguments(study.network))
    described = writer.listing("Study", ["network", *writer.arguments(study, "network")])
    described, name = f"study = {described}", "study"
    if isinstance(subject, Schedule):
        writer.imports["ccopf_dsl"].add("Schedule")
        profile = {"period": [*subject.profile.labels]} | {one.name: [*one.values] for one in subject.profile.columns}
        arguments = ["study", repr(profile), *writer.arguments(subject, "study", "profile")]
        described, name = f"{described}\nschedule = {writer.listing('Schedule', arguments)}", "schedule"
    imports = "".join(
        f"from {module} import {', '.join(sorted(names))}\n" for module, names in sorted(writer.imports.items())
    )
    return f"{imports}\nnetwork = {network}\n{described}\n{_ENDING.format(name)}"


def noted(subject: Subject) -> Subject:
    """Has Hypothesis print the subject's script if this example ends up as the counterexample."""
    if currently_in_test_context():
        note(_Script(subject))
    return subject


class _Script:
    """Written only when shown."""

    def __init__(self, subject: Description | Network | Schedule) -> None:
        self.subject = subject

    def __repr__(self) -> str:
        return f"# ---- scenario script ----\n{scenario_script(self.subject)}# ---- end of script ----"


class _Writer:
    def __init__(self) -> None:
        self.imports: dict[str, set[str]] = {"ccopf_dsl": {"Network", "Study"}}

    def listing(self, name: str, arguments: list[str]) -> str:
        return f"{name}(\n{_lines(arguments)})"

    def arguments(self, value: Any, *skip: str) -> list[str]:
        """Those that differ from their defaults."""
        written = []
        for field in attrs.fields(type(value)):
            if not field.init or field.name in skip:
                continue
            given, default = getattr(value, field.name), field.default
            if default is attrs.NOTHING and not field.kw_only:
                written.append(self.source(given))
            elif default is attrs.NOTHING or not _is_default(given, default):
                written.append(f"{field.alias}={self.source(given, long=isinstance(value, Network | Description))}")
        return written

    def source(self, value: Any, long: bool = False) -> str:
        if isinstance(value, tuple) and long:
            return f"[\n{_lines([self.source(one) for one in value])}]"
        if isinstance(value, tuple):
            return f"({', '.join(map(self.source, value))}{',' * (len(value) == 1)})"
        if isinstance(value, Profile):
            return repr({"label": [*value.labels]} | {one.name: [*one.values] for one in value.columns})
        if isinstance(value, AllOf):
            return " & ".join(map(self.source, value.rules))
        if isinstance(value, Condition):
            return f"{self.source(value.subject)} {'<>'[value.above]} {self._number(value.bound)}"
        if isinstance(value, Loading):
            self.imports["ccopf_dsl"].add("loading")
            return repr(value)
        if isinstance(value, Magnitude):
            return f"abs({self.source(value.expression)})"
        if isinstance(value, Goal):
            self.imports["ccopf_dsl"].add(value.sense)
            return f"{value.sense}({self.source(value.expression)})"
        if isinstance(value, Expression):
            text = " + ".join(self._term(*attrs.astuple(term)) for term in value.terms)
            if value.is_total:
                self.imports["ccopf_dsl"].add("total")
                text = f"total({text} + {value.hourly!r})"
            return text + f" + {self._number(value.constant)}" * bool(value.constant)
        if isinstance(value, Real) and not isinstance(value, bool):
            return self._number(value)
        if attrs.has(type(value)):
            return f"{self._name(type(value))}({', '.join(self.arguments(value))})"
        if type(value).__module__ == "numpy":
            return repr(value.tolist())
        if type(value).__module__ == "builtins":
            return repr(value)
        name = self._name(type(value))
        return f"{name}()" if repr(value).startswith("<") else repr(value)

    def _number(self, value: Any) -> str:
        if math.isinf(value):
            self.imports["math"] = {"inf"}
        return repr(int(value) if isinstance(value, Integral) else float(value))

    def _term(self, factor: float, measure: str, element: Any) -> str:
        name = {"p": "output", "q": "reactive_output", "vm": "voltage"}.get(measure, "flow")
        self.imports["ccopf_dsl"].add(name)
        call = f"{name}({element!r}, end='to')" if measure == "p_to" else f"{name}({element!r})"
        return call if factor == 1 else f"{self._number(factor)} * {call}"

    def _name(self, kind: type) -> str:
        module = "ccopf_dsl" if getattr(ccopf_dsl, kind.__name__, None) is kind else kind.__module__
        self.imports.setdefault(module, set()).add(kind.__name__)
        return kind.__name__


def _is_default(value: Any, default: Any) -> bool:
    made = getattr(default, "factory", None)
    return bool(value == (default if made is None else made()))


def _lines(items: list[str]) -> str:
    return textwrap.indent("".join(f"{item},\n" for item in items), "    ")
