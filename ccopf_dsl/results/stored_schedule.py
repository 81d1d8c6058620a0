"""The format ccopf-schedule/1: a schedule's result as strict JSON, and back. Each period is as in ccopf-result/1."""

from itertools import repeat
from typing import Any

from attrs import asdict

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.profile import Column, Profile
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.results import storage
from ccopf_dsl.results.migration import with_scaled_generation
from ccopf_dsl.results.schedule import ScheduleAnswer, StoreResult, Total
from ccopf_dsl.results.storage import Repeater, checked_array, checked_value, checked_values, json_list, json_members
from ccopf_dsl.results.stored_study import restored_number, restored_study, restored_value, stored, stored_study

FORMAT = "ccopf-schedule/1"

_MAYBE = (float, type(None))
_FACTS: dict[str, tuple[type, ...]] = {"bound": _MAYBE, "proven": (bool,), "proved_by": (str,), "backend": (str,)}
_FACTS |= {"seconds": (float,), "tolerance": (float,), "reason": (str,), "stopped": (str, type(None))}
_TOTAL: dict[str, tuple[type, ...]] = {"name": (str,), "value": _MAYBE, "unit": (str,), "price": _MAYBE}
_SERIES, _WORTH = ("p", "q", "energy"), ("value", "saved")


def to_json(result: ScheduleAnswer) -> str:
    schedule, keys = (
        result.schedule,
        ("status", "cost", "objective", "hours", "durations", *_FACTS, "solvers", "notices"),
    )
    head = {"format": FORMAT} | {key: getattr(result, key) for key in keys}
    head["storage"] = [
        {"id": one.id}
        | {key: json_list(getattr(one, key)) for key in _SERIES}
        | {key: getattr(one, key) for key in ("initial", *_WORTH)}
        for one in result.storage
    ]
    head["totals"] = [one._asdict() for one in result.totals]
    periods = (
        storage.json_object(one, {"name": name}, {}) for name, one in zip(result.names, result.periods, strict=True)
    )
    profile = schedule.profile
    described = {
        "hours": stored(schedule.hours),
        "backup_minutes": stored(schedule.backup_minutes),
        "limits": stored(schedule.limits),
        "profile": {
            "labels": profile.labels,
            "ends": profile.ends,
            "columns": [one._asdict() for one in profile.columns],
        },
        "load_scales_embedded": False,
        "storage": [stored(asdict(store)) for store in schedule.storage],
        "study": stored_study(schedule.study),
    }
    lines = ",\n".join(periods)
    return f'{{{json_members(head)},\n"periods": [\n{lines}\n],\n{json_members({"schedule": described})}}}\n'


def from_json(
    text: str | bytes, source: str, kinds: tuple[type[ScheduleDescription], type[Description]], repeater: Repeater
) -> ScheduleAnswer:
    """The result in `text`, with its schedule and its study built as these `kinds`."""
    return storage.parsed(
        text,
        source,
        FORMAT,
        lambda data: _result(
            data, _schedule(data["schedule"], checked_value(data, "hours", (float,)), *kinds), repeater
        ),
    )


def _schedule(
    data: dict[str, Any], hours: float, kind: type[ScheduleDescription], study: type[Description]
) -> ScheduleDescription:
    columns = tuple(
        Column(checked_value(one, "kind", (str,)), checked_value(one, "element", (str,)), tuple(one["values"]))
        for one in data["profile"]["columns"]
    )
    stores = [
        Storage(**{key: value if key in ("id", "bus") else restored_number(value) for key, value in one.items()})
        for one in data["storage"]
    ]
    labels, ends = (checked_values({"ends": []} | data["profile"], key, (str,)) for key in ("labels", "ends"))
    profile, limits = Profile(labels, columns, ends=ends, solved_hours=hours), restored_value(data.get("limits", []))
    described = restored_study(data["study"], study)
    if data.get("load_scales_embedded", True):
        profile = with_scaled_generation(profile, described.network)
    return kind(described, profile, stores, data["hours"], backup_minutes=data["backup_minutes"], limits=limits)


def _result(data: dict[str, Any], schedule: ScheduleDescription, repeater: Repeater) -> ScheduleAnswer:
    if tuple(period["name"] for period in data["periods"]) != schedule.profile.labels:
        raise ValueError("its periods are not those of its profile")
    if [one["id"] for one in data["storage"]] != [store.id for store in schedule.stores]:
        raise ValueError("its stores are not those of its schedule")
    return ScheduleAnswer(
        periods=tuple(map(storage.restored, data["periods"], schedule.periods, repeat(repeater))),
        storage=tuple(
            _store({"initial": float(store.initial or 0)} | one, len(schedule.profile))
            for one, store in zip(data["storage"], schedule.stores, strict=True)
        ),
        totals=tuple(Total(*(checked_value(one, *pair) for pair in _TOTAL.items())) for one in data.get("totals", [])),
        notices=checked_values(data, "notices", (str,)),
        solvers=checked_values(data, "solvers", (str,)),
        schedule=schedule,
        **{key: checked_value(data, key, kinds) for key, kinds in _FACTS.items()},
    )


def _store(data: dict[str, Any], periods: int) -> StoreResult:
    series: dict[str, Any] = {key: checked_array(data, key, periods) for key in _SERIES}
    series["initial"] = checked_value(data, "initial", (float,))
    return StoreResult(id=data["id"], **series, **{key: checked_value(data, key, _MAYBE) for key in _WORTH})
