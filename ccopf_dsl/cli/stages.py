"""The flags for stages, as changes to a study."""

import operator
import re
from functools import reduce
from typing import Any

from ccopf_dsl.cli import spelling
from ccopf_dsl.describe.limits import flow, voltage
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.schemes import Scheme, loading
from ccopf_dsl.describe.stages import Stage
from ccopf_dsl.errors import InputError, refuse

_CONDITION = re.compile(r"\s*(loading|flow|voltage):(.+?)([<>])([^<>]+)")


def staged(given: list[list[str]], schemes: list[list[str]], network: Network) -> list[Stage]:
    """Each stage is given as its name, its rules, and last any options."""
    stages = []
    for name, *words in given:
        flag = f"--stage {name!r}"
        limits = [word for word in words if "=" in word.partition(":")[0]]
        rules = [part for word in words if word not in limits for part in word.split("&")]
        if not rules:
            raise InputError(f"{flag}: give a rule after the name, as in --stage '1 min' automatic rating=1.3")
        rule = reduce(operator.and_, [spelling.rule(text, network, flag) for text in rules])
        own = [_scheme(words, network) for words in schemes if words[0] == name]
        with spelling.blaming(flag):
            texts = spelling.options("a stage", ",".join(limits), ("rating", "voltage", "corrective"))
            values: dict[str, Any] = {key: spelling.number_or_word(text) for key, text in texts.items()}
            values |= {"rating": texts["rating"].upper()} if texts.get("rating") in ("b", "c") else {}
            values["corrective"] = re.split("[,+]", texts["corrective"]) if "corrective" in texts else ()
            stages.append(Stage(name, rule, schemes=own, **values))
    return stages


def need_stages(schemes: list[list[str]], stages: list[list[str]]) -> None:
    names = [words[0] for words in stages]
    refuse(
        f"--scheme {name!r}: there is no stage {stage!r}; add it with --stage"
        for stage, name, *_ in schemes
        if stage not in names
    )


def _scheme(words: list[str], network: Network) -> Scheme:
    """Its stage, its name, its condition and its events."""
    with spelling.blaming(f"--scheme {words[1]!r}"):
        if not (match := _CONDITION.fullmatch(words[2])):
            raise InputError(f"the condition is {words[2]}; write loading:5>100, flow:5>80 or voltage:4<0.95")
        kind, id, sign, bound = match.groups()
        table = network.tables.buses if kind == "voltage" else network.tables.branches
        subject: Any = {"loading": loading, "flow": flow, "voltage": voltage}[kind](spelling.element_id(id, table))  # type: ignore[operator]
        when = (operator.gt if sign == ">" else operator.lt)(subject, spelling.number_or_word(bound))
        return Scheme(words[1], when, spelling.outage(words[3], network))
