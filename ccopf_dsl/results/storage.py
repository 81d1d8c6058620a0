"""The format ccopf-result/1: a result as strict JSON, and back."""

import json
import math
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from attrs import asdict

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.controls import Controlled
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.nodes import BASE, parent_of
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.frames import Frames, Repeats
from ccopf_dsl.results.migration import as_first_solved, with_later_keys
from ccopf_dsl.results.prices import Binding, Congestion, Prices
from ccopf_dsl.results.risk import Risk
from ccopf_dsl.results.state import ACTS_ON, MOST_STORED, Action, Move, Remedy, StateResult, Verdict
from ccopf_dsl.results.stored_study import restored_number, restored_study, stored, stored_study, without_own_rules
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.shortfall import Shortfall
from ccopf_dsl.verify.violation import Violation

FORMAT = "ccopf-result/1"
T = TypeVar("T")

_LOADERS = {"ccopf-result": "Result.load", "ccopf-schedule": "ScheduleResult.load"}
_ID, _MAYBE = (int, str), (float, type(None))
_RESULT: dict[str, tuple[type, ...]] = {
    "cost": _MAYBE,
    "bound": _MAYBE,
    "backend": (str,),
    "seconds": (float,),
    "proven": (bool,),
}
_RESULT |= {"plain_cost": _MAYBE, "tolerance": (float,), "reason": (str,), "proved_by": (str,)}
_RESULT |= {"stopped": (str, type(None)), "edition": (int,), "objective": _MAYBE, "continuous_objective": _MAYBE}
_DERIVED = ("gap", "price_of_security", "total_violation", "base_penalty", "contingency_penalty")
_STATE_IDS = ("branches_out", "generators_out", "dead_buses", "lost_generators", "balancing_buses", "starved_buses")
_LOSSES = ("lost_load", "lost_generation", "shed_load", "penalty")
_EVENTS = ("dc_lines_out", "branches_closed", "load_change", "redispatch_cost")
"""Stored only where they apply."""
_MOVES = ("largest_p_move", "largest_vm_move")
_ALONE = (None, "securable", "not securable", "proven not securable")

Repeater = Callable[[Description, Mapping[str, Operating], float], Repeats]
"""From a study, its stored points by name, and the tolerance."""


def to_json(result: Answer) -> str:
    return json_object(result, {"format": FORMAT}, {"study": stored_study(result.study)}) + "\n"


def json_object(result: Answer, first: dict[str, Any], last: dict[str, Any]) -> str:
    """One line for each key, and for each state. The result's own keys come between the `first` and the `last`."""
    network, controlled = result.study.network, result.study.controlled()
    head = first | {"status": result.status}
    head |= {key: getattr(result, key) for key in (*_RESULT, *_DERIVED, "solvers", "notices")}
    if result.study.uncertainty is not None or result.validation:
        head["curtailed"] = result.curtailed and [one._asdict() for one in result.curtailed]
        head |= {key: (risk := getattr(result, key)) and risk._asdict() for key in ("risk", "validation")}
        head |= {key: getattr(result, key) for key in ("forecast_cost", "price_of_uncertainty")}
    prices = result.prices and asdict(result.prices, value_serializer=_listed)
    tail = {"binding": [one._asdict() for one in result.binding], "prices": prices} | last
    large = len(network.buses) * len(result.states) > MOST_STORED
    states = ",\n".join(_state(state, network, controlled, large) for state in result.states)
    return f'{{{json_members(head)},\n"states": [\n{states}\n],\n{json_members(tail)}}}'


def _listed(_owner: object, _field: object, value: Any) -> Any:
    return json_list(value) if isinstance(value, np.ndarray) else value


def json_members(values: dict[str, Any]) -> str:
    return ",\n".join(f'"{key}": {_dumped(value)}' for key, value in values.items())


def _dumped(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False, check_circular=False)
    except (ValueError, TypeError):  # An infinity or a NumPy scalar: too rare to search every value for.
        return json.dumps(stored(value), allow_nan=False)


def json_list(values: Floats) -> list[float | None]:
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()


def _state(state: StateResult, network: Network, controlled: list[Controlled], large: bool) -> str:
    data = {
        key: getattr(state, key)
        for key in ("name", "parent", "verdict", "cost", *_STATE_IDS, *_LOSSES, "worst_loading", "alone")
    }
    data |= {key: value for key in _EVENTS if (value := getattr(state, key))}
    data |= {key: (move := getattr(state, key)) and move._asdict() for key in _MOVES}
    data |= {"shortfall": state.shortfall._asdict()} if state.shortfall else {}
    if state.stored is not None:
        data |= _arrays(state.stored, network) | _settings(state.stored, network, controlled)
    elif not state.solved and (not large or state.parent is None):
        data |= _arrays(_unknown(state, network), network)
    if isinstance(state, Remedy):
        data |= {"kind": state.kind, "text": state.text}
    data |= {"actions": [one._asdict() for one in state.actions]} if state.actions else {}
    data |= {"tried": state.tried} if state.tried else {}
    remedy = "null" if state.remedy is None else _state(state.remedy, network, controlled, large)
    violations = ", ".join(map(_violation, state.violations))
    return f'{_dumped(data)[:-1]}, "violations": [{violations}], "remedy": {remedy}}}'


def _violation(violation: Violation) -> str:
    """A large result has a million of these, and few distinct limits; this is twice as fast as the encoder."""
    kind, element, amount, unit, id, value, limit, per_unit = violation
    if not math.isfinite(amount + value + per_unit):
        return _dumped(violation._asdict())
    opening = _opening(kind, element, id, unit, limit)
    return f'{opening}, "amount": {amount!s}, "value": {value!s}, "per_unit": {per_unit!s}}}'


@lru_cache(maxsize=65_536)
def _opening(kind: str, element: str, id: Id, unit: str, limit: float) -> str:
    return _dumped({"kind": kind, "element": element, "id": id, "unit": unit, "limit": limit + 0.0})[:-1]


def _unknown(state: StateResult, network: Network) -> Operating:
    """A state with no point keeps its arrays, so that readers find every key: all null, but 0 for what is out."""
    buses, _, generators, lines = network.tables
    outputs = np.r_[np.where(generators.flags("in_service"), np.nan, 0), np.full(2 * len(lines), np.nan)]
    outputs[generators.rows(state.generators_out)] = 0
    return Operating(np.full(len(buses), np.nan), np.full(len(buses), np.nan), outputs, outputs)


def _arrays(at: Operating, network: Network) -> dict[str, Any]:
    buses, _, generators, lines = network.tables
    cuts = [len(generators), len(generators) + len(lines)]
    (p, p_from, p_to), (q, q_from, q_to) = np.split(at.p, cuts), np.split(at.q, cuts)
    data = {"buses": {"id": buses.ids, "vm": json_list(at.vm), "va": json_list(at.va)}}
    for key, rows in _unit_rows(network).items():
        data[key] = {
            "id": [generators.ids[row] for row in rows.tolist()],
            "p": json_list(p[rows]),
            "q": json_list(q[rows]),
        }
    if len(lines):
        ends = {"p_from": 0.0 - p_from, "p_to": p_to, "q_from": q_from, "q_to": q_to}
        data["dc_lines"] = {"id": lines.ids} | {key: json_list(values) for key, values in ends.items()}
    return data


def _unit_rows(network: Network) -> dict[str, Ints]:
    """The stores of a schedule's period stand apart from its generators."""
    stores = network.tables.generators.flags("scheduled")
    return {"generators": np.flatnonzero(~stores)} | ({"storage": np.flatnonzero(stores)} if stores.any() else {})


def _settings(at: Operating, network: Network, controlled: list[Controlled]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    if controlled:
        names = {one.control.name: one.ids for one in controlled}
        data["controls"] = {name: {"id": ids, "value": json_list(at.controls[name])} for name, ids in names.items()}
    if len(at.shed):
        rows = np.flatnonzero(at.shed)
        data["shed"] = {"id": [network.tables.buses.ids[row] for row in rows], "p": json_list(at.shed[rows])}
    return data


def load(file: Path, kind: type[Description], repeater: Repeater) -> Answer:
    return from_json(saved_bytes(file), str(file), kind, repeater)


def saved_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: the file cannot be read ({error.strerror}); give a saved result") from None


def from_json(text: str | bytes, source: str, kind: type[Description], repeater: Repeater) -> Answer:
    """The result in `text`. Its study is built as a `kind`. Every message starts with `source`."""
    return parsed(text, source, FORMAT, lambda data: restored(data, restored_study(data["study"], kind), repeater))


def parsed(text: str | bytes, source: str, wanted: str, build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of JSON in the `wanted` format. Whatever it stumbles on is damage."""
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        fault = f"line {error.lineno}: this is not complete JSON ({error.msg})"
        raise InputError(f"{source}, {fault}; give a file written by save() or --json") from None
    except (ValueError, RecursionError, TypeError):
        raise InputError(f"{source}: this is not JSON text; give a file written by save() or --json") from None
    found = data.get("format") if isinstance(data, dict) else None
    if found != wanted:
        family = found.partition("/")[0] if isinstance(found, str) else ""
        if wanted.startswith(f"{family}/"):
            raise InputError(f"{source}: its format is {found!r} and this release reads {wanted!r}; upgrade ccopf-dsl")
        if family in _LOADERS:
            raise InputError(f"{source}: its format is {found!r}; open it with {_LOADERS[family]}")
        raise InputError(f'{source}: this is no saved result, since it lacks "format": "{wanted}"')
    try:
        return build(data)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        fault = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{source}: the result is damaged, or from a newer release ({fault}); solve again") from None


def restored(data: dict[str, Any], study: Description, repeater: Repeater) -> Answer:
    data = data if "edition" in data else with_later_keys(data)
    network, states = study.network, data["states"]
    tree = [(BASE, None), *((outage.label, parent_of(outage)) for outage in study.nodes)]
    names, sampled = {state["name"] for state in states}, states[len(tree) :]
    strays = any(study.locate(one["name"])[0] is None or _parent(one) not in names for one in sampled)
    if strays or [(state["name"], _parent(state)) for state in states[: len(tree)]] != tree:
        raise ValueError("its states are not those of its study")
    facts = {key: checked_value(data, key, kinds) for key, kinds in _RESULT.items()}
    if "validation" in data:
        facts["curtailed"] = None if data["curtailed"] is None else tuple(_record(Move, v) for v in data["curtailed"])
        facts["validation"] = data["validation"] and _record(Risk, data["validation"])
        facts["forecast_cost"] = checked_value(data, "forecast_cost", _MAYBE)
    given, controlled = data["prices"], study.controlled()
    prices = None if given is None else _prices(given, len(network.buses))
    base = _operating(states[0], study, controlled)
    if base is None and any(Verdict(state["verdict"]) in (Verdict.SECURE, Verdict.VIOLATED) for state in states):
        raise ValueError("the base state has no voltages")
    repeated = without_own_rules(study)
    if facts["edition"] == 1 and not all("buses" in state for state in states):
        repeated = as_first_solved(repeated, states)
    points: dict[str, Operating] = {}
    taken = {state["name"]: _steps(state, study) for state in states if "actions" in state}
    frames = Frames(study, prices, repeater(repeated, points, facts["tolerance"]), taken)
    held = tuple(_restored_state(state, controlled, frames) for state in states)
    points |= {state.name: state.stored for state in held if state.stored}
    return Answer(
        status=Status(data["status"]),
        notices=checked_values(data, "notices", (str,)),
        solvers=checked_values(data, "solvers", (str,)),
        states=held,
        prices=prices,
        binding=tuple(_record(Binding, one) for one in data["binding"]),
        study=study,
        **facts,
    )


def _prices(data: dict[str, Any], buses: int) -> Prices:
    congestion = []
    for one in data.get("congestion", ()):
        state, kind, element = (checked_value(one, key, (str,)) for key in ("state", "kind", "element"))
        id, shares = checked_value(one, "id", _ID), checked_array(one, "shares", buses)
        congestion.append(Congestion(state, kind, element, id, shares))
    energy = checked_array(data, "energy", buses) if data.get("energy") else np.zeros(0)
    return Prices(checked_array(data, "p", buses), checked_array(data, "q", buses), energy, tuple(congestion))


def _parent(state: dict[str, Any]) -> Any:
    """Older files name none, and hold only a base state and its outages."""
    return state.get("parent", None if state["name"] == BASE else BASE)


def _restored_state(
    data: dict[str, Any], controlled: list[Controlled], frames: Frames, kind: type[StateResult] = StateResult
) -> StateResult:
    if data["alone"] not in _ALONE:
        raise ValueError(f"alone is {data['alone']!r}")
    facts: dict[str, Any] = {key: checked_values(data, key, _ID) for key in _STATE_IDS}
    facts |= {key: None if data[key] is None else _record(Move, data[key]) for key in _MOVES}
    facts |= {key: checked_value(data, key, (float,)) for key in _LOSSES}
    facts |= {key: checked_values(data, key, _ID) for key in _EVENTS[:2] if key in data}
    facts |= {key: checked_value(data, key, (float,)) for key in _EVENTS[2:] if key in data}
    facts |= {"tried": checked_values(data, "tried", (str,))} if "tried" in data else {}
    facts |= {"shortfall": _record(Shortfall, data["shortfall"])} if "shortfall" in data else {}
    facts |= {"parent": _parent(data), "actions": _steps(data, frames.study) if "actions" in data else ()}
    if kind is Remedy:
        facts |= _of_remedy(data) | {"parent": data["name"]}
    elif data.get("remedy") is not None:
        facts["remedy"] = _restored_state(data["remedy"], controlled, frames, Remedy)
    return kind(
        name=data["name"],
        verdict=Verdict(data["verdict"]),
        violations=tuple(_record(Violation, one) for one in data["violations"]),
        cost=checked_value(data, "cost", _MAYBE),
        worst_loading=checked_value(data, "worst_loading", _MAYBE) if "worst_loading" in data else None,
        alone=data["alone"],
        stored=_operating(data, frames.study, controlled),
        frames=frames,
        **facts,
    )


def _of_remedy(remedy: dict[str, Any]) -> dict[str, Any]:
    if remedy["kind"] not in ("switch", "redispatch", "shed") or "buses" not in remedy or not remedy["actions"]:
        raise ValueError(f"the remedy of state {remedy['name']} has no known kind, or no voltages")
    return {"kind": remedy["kind"], "text": checked_value(remedy, "text", (str,))}


def _steps(state: dict[str, Any], study: Description) -> tuple[Action, ...]:
    known: dict[str, Any] = {action: getattr(study.network.tables, table) for action, table in ACTS_ON.items()}
    known |= {"fire": study.schemes} | {one.control.name: one.ids for one in study.controlled()}
    actions = tuple(_record(Action, one) for one in state["actions"])
    if unknown := [one for one in actions if one.id not in known[one.action]]:
        raise ValueError(f"state {state['name']} acts on {unknown[0].id!r}, which its study lacks")
    return actions


def _operating(state: dict[str, Any], study: Description, controlled: list[Controlled]) -> Operating | None:
    network = study.network
    if state["verdict"] not in (Verdict.SECURE, Verdict.VIOLATED) or "buses" not in state:
        return None

    def column(table: str, key: str, ids: list[Id] | None = None) -> Floats:
        ids = getattr(network.tables, table).ids if ids is None else ids
        if ids and state[table]["id"] != ids:
            raise ValueError(f"the {table} of state {state['name']} are not those of its network")
        return checked_array(state[table], key, len(ids)) if ids else np.zeros(0)

    outputs = np.zeros((2, len(network.generators)))
    for table, at in _unit_rows(network).items():
        outputs[:, at] = [column(table, key, [network.generators[row].id for row in at.tolist()]) for key in "pq"]
    p = np.r_[outputs[0], -column("dc_lines", "p_from"), column("dc_lines", "p_to")]
    q = np.r_[outputs[1], column("dc_lines", "q_from"), column("dc_lines", "q_to")]
    controls = {}
    for one in controlled:
        given = state["controls"][one.control.name]
        if tuple(given["id"]) != one.ids:
            raise ValueError(f"the controls of state {state['name']} are not those of its study")
        controls[one.control.name] = checked_array(given, "value", len(one.ids))
    shed = np.zeros(len(network.buses) if study.shedding or state.get("kind") == "shed" else 0)
    if len(shed):
        rows = [network.tables.buses.position[id] for id in state["shed"]["id"]]
        shed[rows] = checked_array(state["shed"], "p", len(rows))
    return Operating(column("buses", "vm"), column("buses", "va"), p, q, controls, shed)


def checked_array(data: dict[str, Any], key: str, size: int) -> Floats:
    values = np.array(
        [math.nan if value is None else value for value in checked_values(data, key, (int, *_MAYBE))], float
    )
    if len(values) != size:
        raise ValueError(f"{key} has {len(values)} values in place of {size}")
    return values


def _record(kind: Any, data: dict[str, Any]) -> Any:
    return kind(*[checked_value(data, key, types) for key, types in _field_types(kind)])


@cache
def _field_types(kind: Any) -> list[tuple[str, tuple[type, ...]]]:
    return [(key, get_args(hint) or (hint,)) for key, hint in kind.__annotations__.items()]


def checked_value(data: dict[str, Any], key: str, kinds: tuple[type, ...]) -> Any:
    value = data[key]
    if type(value) in kinds:
        return value
    # Other JSON tools write 5.0 as 5.
    if float in kinds and type(value := restored_number(value)) in (int, float):
        return float(value)
    raise ValueError(f"{key} is {value!r:.40}")


def checked_values(data: dict[str, Any], key: str, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    if not isinstance(data[key], list) or not set(map(type, data[key])) <= set(kinds):
        raise ValueError(f"{key} is {data[key]!r:.40}")
    return tuple(data[key])
