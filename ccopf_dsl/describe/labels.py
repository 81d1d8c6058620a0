"""The labels of a profile's periods: how far apart they are, and where they skip or repeat."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ccopf_dsl.describe.timestamps import is_timestamp, spelled

_DATE = r"(?P<a>\d{1,4})[-./](?P<b>\d{1,2})[-./](?P<c>\d{1,4})\.?"
_CLOCK = r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]\.?m))"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<east>\d\d):?(?P<more>\d\d))?"
# What follows a time says which of two it is, or where its interval ends: "02:00 B", "02:00 (CET)", "02:00 - 03:00".
_MOMENT = re.compile(rf"(?:{_DATE}(?:[ t,]+|$))?(?:{_CLOCK}{_HALF}{_ZONE}(?![\d.]).*)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*?)(-?\d{1,12}(?:[.,]\d+)?)(\D*)")
_HOUR, _DAY = 3600, 86400
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_TOTALS = ("total", "totals", "sum", "mean", "average", "summe", "gesamt")


class Spacing(NamedTuple):
    hours: float
    faults: list[tuple[int, str]]
    """The position of a label, and what is wrong with it."""
    notices: list[str]


class _Moment(NamedTuple):
    day: date | None
    clock: int
    """Seconds since midnight."""
    offset: int | None
    """Seconds east of UTC."""


def spacing(labels: Sequence[str], hours: float | None) -> Spacing:
    """The periods' length: `hours`, with which the labels must agree, or else what they show. Names show nothing."""
    if labels and labels[-1].casefold().rstrip(":") in _TOTALS:
        return Spacing(1.0, [(len(labels) - 1, f"{labels[-1]!r} is no period; delete the row")], [])
    numbered = [_NUMBERED.fullmatch(label) for label in labels]
    alike = len({(match[1], match[3]) for match in numbered if match}) == 1
    if alike and all(numbered):
        numbers = [float(match[2].replace(",", ".")) for match in numbered if match]
        counted = _of_numbers(labels, numbers, hours)
        timed = any(map(is_timestamp, labels)) and (len(labels[0]) > 4 or numbers[1:2] != [numbers[0] + 1])
        if not timed and not counted.faults:
            return counted
        # The hours of a day on which the clocks change are numbered with a gap or a repeat.
        of_a_day = len(labels) in (23, 25) and all(number in range(26) for number in numbers)
        clocked = _of_dates(labels, [f"{number:.0f}:00" for number in numbers] if of_a_day else labels, hours)
        return clocked if clocked and (timed or not clocked.faults) else counted
    if clocked := _of_dates(labels, labels, hours):
        return clocked
    kinds: list[Sequence[object]] = [*_readings(labels), numbered * alike]
    best = max(([one is not None for one in parsed] for parsed in kinds), key=sum)
    if 2 * sum(best) <= len(labels):
        return _of_names(labels, hours)
    like = next(label for label, one in zip(labels, best, strict=True) if one)
    odd = [k for k, one in enumerate(best) if not one]
    return Spacing(
        1.0, [(k, f"{labels[k]!r} is no label like {like!r}; correct it, or delete the row") for k in odd], []
    )


def _of_names(labels: Sequence[str], hours: float | None) -> Spacing:
    if hours is not None or len(labels) == 1:
        return Spacing(hours or 1.0, [], [])
    if all(re.search(r"\d:\d\d", label) for label in labels):
        return Spacing(1.0, [(0, f"{labels[0]!r} is in no known form; write 2026-06-01 18:00, or give hours")], [])
    return Spacing(1.0, [], [f"labels such as {labels[0]!r} show no length, so each period lasts 1 h; else give hours"])


def _readings(labels: Sequence[str]) -> list[list[_Moment | None]]:
    plain = list(map(spelled, labels))
    return [[_moment(label, day_first) for label in plain] for day_first in (True, False)]


def _of_dates(labels: Sequence[str], texts: Sequence[str], hours: float | None) -> Spacing | None:
    """A date may begin with the day or with the month; fewer faults, or else shorter steps, tell which."""
    whole = ([one for one in moments if one] for moments in _readings(texts) if all(moments))
    found = (_of_times(labels, moments, hours) for moments in whole)
    return min(found, key=lambda one: (len(one.faults), one.hours), default=None)


def _moment(label: str, day_first: bool) -> _Moment | None:
    if not label or not (match := _MOMENT.fullmatch(label)):
        return None
    day, (hour, minute, east, more) = None, (int(match[key] or 0) for key in ("hour", "minute", "east", "more"))
    if match["a"]:
        a, b, c = (int(match[key]) for key in "abc")
        year, month, number = (a, b, c) if len(match["a"]) == 4 else (c, b, a) if day_first else (c, a, b)
        try:
            day = date(year + 2000 * (year < 100), month, number)
        except ValueError:
            return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    if minute > 59:
        return None
    # Without a date, "01:00-02:00" is an interval and no offset.
    offset = int(f"{match['sign']}1") * (_HOUR * east + 60 * more) if day and match["sign"] else None
    return _Moment(day, _HOUR * hour + 60 * minute + round(float(match["second"] or 0)), offset)


def _of_times(labels: Sequence[str], moments: Sequence[_Moment], hours: float | None) -> Spacing:
    offsets = {one.offset for one in moments}
    # More than two offsets are the ends of intervals.
    zoned = None not in offsets and len(offsets) <= 2 and len(moments) > len(offsets)
    steps = [_apart(first, second, zoned) for first, second in pairwise(moments)]
    usual = _usual(steps, hours and hours * _HOUR) or _HOUR * (hours or 1.0)
    if hours is not None and abs(usual - hours * _HOUR) > 1e-3 * usual:
        return Spacing(hours, [_disagreeing(labels, steps.index(usual) + 1, usual / _HOUR, "h", hours)], [])
    faults, notices = [], []
    for k in (k for k, step in enumerate(steps, 1) if abs(step - usual) > 1):
        shift = steps[k - 1] - usual
        if abs(shift) == _HOUR and len(offsets) == 1 and _clocks_change(moments, k, shift, (len(steps) + 1) * usual):
            way, length = ("forward", 23) if shift > 0 else ("back", 25)
            notices.append(
                f"the clocks go {way} between {labels[k - 1]} and {labels[k]}, so that day has {length} hours"
            )
        else:
            hint = "; where the clocks change, give the whole day or dates with their UTC offset"
            faults.append(_uneven(labels, k, steps[k - 1], usual, hint * (abs(shift) == _HOUR)))
    return Spacing(hours or usual / _HOUR, faults, notices)


def _apart(first: _Moment, second: _Moment, zoned: bool) -> float:
    step = second.clock - first.clock
    if first.day and second.day:
        step += _DAY * (second.day - first.day).days
        return step - ((second.offset or 0) - (first.offset or 0)) * zoned
    return step + _DAY * (step <= -_DAY / 2)  # A shorter way back is a row out of order, and not midnight.


def _clocks_change(moments: Sequence[_Moment], k: int, shift: float, covered: float) -> bool:
    """Whether an hour that is skipped or repeated at label k is the change to or from summer time, and not a slip."""
    day, clock, _ = moments[k]
    hour = round(clock - max(shift, 0)) // _HOUR
    if day is not None:
        when = datetime(day.year, day.month, day.day) + timedelta(seconds=clock)
        return when.weekday() == 6 and when.month in _CHANGE_MONTHS and 0 <= hour <= 3
    # Labels that start after midnight name the ends of their periods.
    late = moments[0].clock == _HOUR
    return covered == _DAY - shift and hour in ((2, 2 + late) if shift > 0 else (1, 2, 3))


def _of_numbers(labels: Sequence[str], numbers: Sequence[float], hours: float | None) -> Spacing:
    """They count the periods, or else hours, minutes or seconds."""
    steps = [round(second - first, 6) for first, second in pairwise(numbers)]
    usual = _usual(steps, 1.0) or 1.0
    faults = [_uneven(labels, k, step, usual) for k, step in enumerate(steps, 1) if abs(step - usual) > 0.15 * usual]
    if usual == 1 or faults:
        return Spacing(hours or 1.0, faults, [])
    usual = (numbers[-1] - numbers[0]) / len(steps)
    if hours is None and usual > 1:
        return Spacing(1.0, [(1, f"{labels[1]!r} is {usual:g} after {labels[0]!r}, in no known unit; give hours")], [])
    if hours is None:
        return Spacing(round(60 * usual) / 60 or usual, [], [])
    agrees = any(abs(usual - hours * unit) <= 0.03 * usual for unit in (1, 60, _HOUR))
    return Spacing(hours, [] if agrees else [_disagreeing(labels, 1, usual, "", hours)], [])


def _usual(steps: Sequence[float], expected: float | None) -> float | None:
    """The commonest step forward. Of equally common ones it is the expected one, or else the shortest."""
    counts = Counter(step for step in steps if step > 0)
    return min(counts, key=lambda step: (-counts[step], step != expected, step), default=None)


def _disagreeing(labels: Sequence[str], k: int, step: float, unit: str, hours: float) -> tuple[int, str]:
    way_out = f"give hours={step:g}, or leave hours out" if unit else "correct hours, or number the periods 1, 2, 3"
    return (
        k,
        f"{labels[k]!r} is {f'{step:g} {unit}'.strip()} after {labels[k - 1]!r}, but hours is {hours:g}; {way_out}",
    )


def _uneven(labels: Sequence[str], k: int, step: float, usual: float, hint: str = "") -> tuple[int, str]:
    if step == 0:
        fault = "repeats the label before it; give each period once"
    elif step > usual and abs(step / usual - round(step / usual)) < 0.05:
        fault = f"leaves a gap after {labels[k - 1]!r}; add a row for each missing period"
    else:
        fault = f"does not follow {labels[k - 1]!r} as the other labels do; give periods of one length, in order"
    return k, f"{labels[k]!r} {fault}{hint}"
