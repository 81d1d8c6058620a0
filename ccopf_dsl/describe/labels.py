"""The labels of a profile's periods: how far apart they are, and where they skip or repeat.

Without `hours`, a period lasts:
- for clock times (00:00, 1:30 PM, 18.15, 0030, 3h, Mon 18:00), the step between them;
- for intervals (00:00-00:15, or the columns `from` and `to`), from start to end, so their lengths may differ;
- for dates (2026-06-01T00:00Z, 1.6.2026, 6/1/2026 0:00, 1 Jun 2026, 202606010030, a spreadsheet's 46174.25), the step
  between them. The time may be in the next column, as hours or as a time such as 0030;
- for the columns Year, Month and Day, with Hour and Minute or with the Period of the day, the step. The highest Period
  tells how many a day has, and part of one day counts hours;
- for numbers that count (1, 2, 3, or HE01), one hour; and for names (night, peak), one hour, with a notice;
- for fractions (0.25, 0.5, or 0.041667 of a day), the step in hours or in days, whichever gives a usual length.

Other numbers (0, 15, 30) need `hours`. So do labels that could show two lengths, such as 18.10, 18.20, or twelve dates
that could be days or months. Months need a column `hours`. Labels that disagree with `hours` are an error.

A day of 23 or 25 hours is read with a notice. With dates, an hour from 00:00 to 03:00 may be skipped or repeated on a
Sunday in March, April, September, October or November. Without dates, a whole day may lack 02:00, or repeat an hour
from 01:00 to 03:00. Times with UTC offsets are exact, so a missing hour is a gap. Z and UTC are the offset 0.
"""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ccopf_dsl.describe.timestamps import DAY, HOUR, Moment, clock_times, intervals, is_timestamp, readings

_NUMBERED = re.compile(r"(\D*?)(-?\d{1,12}(?:[.,]\d+(?:[eE][-+]?\d\d?)?)?)(\D*)")
# The lengths of a period that are in use, which tell what a step such as 0.15 or 0.0417 means.
_USUAL_MINUTES = (1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 45, 60, 120, 180, 240, 360, 480, 720)
# A spreadsheet's count of days, from 2009 to 2064. A year has fewer quarters of an hour.
_SERIAL_DAYS = range(40_000, 60_000)
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_EQUAL = "give each period's length in a column hours"
_TOTALS = ("total", "totals", "sum", "mean", "average", "summe", "gesamt")


class Spacing(NamedTuple):
    hours: float
    faults: list[tuple[int, str]]
    """The position of a label, and what is wrong with it."""
    notices: list[str]
    lengths: Sequence[float] = ()
    """Each period's own hours, if they differ. `hours` is then their mean."""


def stated_spacing(labels: Sequence[str], lengths: Sequence[float], ends: Sequence[str], heading: str) -> Spacing:
    """For periods whose `lengths` a column gives. Labels that are times must agree with it."""
    if len(set(lengths)) == 1:
        return spacing(labels, lengths[0], ends, heading)
    starts, ends = (labels, ends) if ends else intervals(labels) or (labels, ())
    shown, timed = _lengths(starts, ends) if ends else _lengths(starts[:-1], starts[1:])
    # Months may be written day first or month first, so either reading will do.
    monthly = any(all(moments) and _is_monthly([*filter(None, moments)]) for moments in readings(starts))
    faults = [
        (k, f"{labels[k]!r} lasts {length:g} h by the labels, but hours is {lengths[k]:g}; correct one of them")
        for k, length in enumerate(shown if timed and not monthly else ())
        if abs(length - lengths[k]) > 1.01 / 60 and not (length > 12 and _at_change(length, lengths[k]))
    ]
    return Spacing(sum(lengths) / len(lengths), _no_period(labels) or faults, [], lengths)


def _no_period(labels: Sequence[str]) -> list[tuple[int, str]]:
    is_total = labels and labels[-1].casefold().rstrip(":") in _TOTALS
    return [(len(labels) - 1, f"{labels[-1]!r} is no period; delete the row")] if is_total else []


def spacing(labels: Sequence[str], hours: float | None, ends: Sequence[str] = (), heading: str = "") -> Spacing:
    """The periods' length: `hours`, with which the labels must agree, or else what they show. Names show nothing.

    `ends` are those of the periods, where a column has them, and `heading` is that of the labels.
    """
    if faults := _no_period(labels):
        return Spacing(1.0, faults, [])
    starts, ends = (labels, ends) if ends else intervals(labels) or (labels, ())
    whole_day = ends and ends[-1] == "24" and all(map(str.isdigit, starts))
    times = [f"{hour}:00" for hour in (*starts, *ends)] if whole_day else clock_times([*starts, *ends])
    if ends and times and all(map(str.__eq__, starts[1:], ends)):
        starts, ends = times[: len(starts)], times[len(starts) :]
    elif starts is not labels and starts[0].isdigit():
        starts, ends = labels, ()  # Such as 1-6, 7-12, which count hours and include both ends.
    found = _of_starts(labels, starts, hours, utc=bool(re.search("utc|gmt", heading, re.IGNORECASE)))
    return _with_ends(labels, starts, ends, found, hours) if ends else found


def _with_ends(
    labels: Sequence[str], starts: Sequence[str], ends: Sequence[str], found: Spacing, hours: float | None
) -> Spacing:
    """Each period must last until the next one starts. Only times can show that lengths differ."""
    lengths, timed = _lengths(starts, ends)
    if not lengths:
        return found
    usual = Counter(lengths).most_common(1)[0][0]
    changed = any("the clocks go" in notice for notice in found.notices)
    for k, length in enumerate(lengths):
        # An end may be a period's last minute, as in 23:00-23:59.
        if abs(length - usual) > (1.01 / 60 if timed else 0.15 * abs(usual)) and not (
            changed and _at_change(length, usual)
        ):
            if timed and hours is None:
                return _unequal(labels, starts, lengths)
            lasts = (
                f"lasts {length:g}{' h' * timed}, and {labels[lengths.index(usual)]!r} lasts {usual:g}{' h' * timed}"
            )
            return found._replace(faults=[(k, f"{labels[k]!r} {lasts}; {'leave hours out' if timed else _EQUAL}")])
    if not timed or found.faults:
        return found
    if len(labels) == 1 and hours is None:
        return found._replace(hours=usual)
    # A date as an end may be a period's last day.
    if not (-1e-9 <= found.hours - usual <= 1.01 / 60 or (found.hours - usual == 24 and ":" not in ends[0])):
        cause = f"the next starts after {found.hours:g} h" if hours is None else f"hours is {hours:g}"
        return found._replace(faults=[(0, f"{labels[0]!r} lasts {usual:g} h, but {cause}; correct one of them")])
    return found


def _unequal(labels: Sequence[str], starts: Sequence[str], lengths: Sequence[float]) -> Spacing:
    # An end may be a period's last minute, as in 23:00-23:59, or its last day.
    steps = _lengths(starts[:-1], starts[1:])[0]
    short = 24.0 if ":" not in starts[0] and steps[0] - lengths[0] == 24 else 0.0
    lengths = [length + short + (round(60 * length) % 5 == 4) / 60 for length in lengths]
    faults = [
        (k, f"{labels[k]!r} lasts {length:g} h, but the next starts after {step:g} h; correct one of them")
        for k, (length, step) in enumerate(zip(lengths, steps, strict=False))
        if abs(length - step) > 1.01 / 60
    ]
    faults += [(k, f"{labels[k]!r} ends before it starts; correct it") for k, one in enumerate(lengths) if one <= 0]
    lengths = [*steps, round(lengths[-1], 9)]
    return Spacing(sum(lengths) / len(lengths), faults, [], lengths)


def _at_change(length: float, usual: float) -> bool:
    return round(length - usual, 6) % 24 in (1, 23)


def _lengths(starts: Sequence[str], ends: Sequence[str]) -> tuple[list[float], bool]:
    """From each start to its end, and whether that is in hours. Plain numbers have no known unit."""
    count, found = len(starts), []
    for moments in readings([*starts, *ends]):
        pairs = [(start, end) for start, end in zip(moments, moments[count:], strict=False) if start and end]
        if len(pairs) == count:
            # An end with no date comes within a day of its start.
            found.append([(a.until(b) if a.day and b.day else a.until(b) % DAY or DAY) / HOUR for a, b in pairs])
    if found:
        return min(found, key=lambda lengths: (len(set(lengths)), abs(lengths[0]))), True
    numbers = [float(match[2].replace(",", ".")) for cell in (*starts, *ends) if (match := _NUMBERED.fullmatch(cell))]
    return [end - start for start, end in zip(numbers, numbers[count:], strict=False)] * (
        len(numbers) == 2 * count
    ), False


def _of_starts(labels: Sequence[str], starts: Sequence[str], hours: float | None, *, utc: bool) -> Spacing:
    numbered = [_NUMBERED.fullmatch(label) for label in starts]
    alike = len({(match[1], match[3]) for match in numbered if match}) == 1
    if alike and all(numbered):
        numbers = [float(match[2].replace(",", ".")) for match in numbered if match]
        counted = _of_numbers(labels, numbers, hours)
        timed = any(map(is_timestamp, starts)) and (len(starts[0]) > 4 or numbers[1:2] != [numbers[0] + 1])
        if not timed and not counted.faults:
            return counted
        # The hours of a day on which the clocks change are numbered with a gap or a repeat.
        if len(labels) in (23, 25) and all(number in range(26) for number in numbers):
            starts = [f"{number:.0f}:00" for number in numbers]
        elif _is_dotted(numbers):
            starts = [f"{number:.2f}" for number in numbers]
        clocked = _of_dates(labels, starts, hours, utc)
        uneven = len(set(_steps(numbers))) > 1
        return clocked if clocked and (timed or (uneven and not clocked.faults)) else counted
    if clocked := _of_dates(labels, starts, hours, utc):
        return clocked
    kinds: list[Sequence[object]] = [*readings(starts), numbered * alike]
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
    if all(re.search(r"\d:\d\d|\d[-./]\d+[-./]\d+ \d", label) for label in labels):
        return Spacing(1.0, [(0, f"{labels[0]!r} is in no known form; write 2026-06-01 18:00, or give hours")], [])
    return Spacing(1.0, [], [f"labels such as {labels[0]!r} show no length, so each period lasts 1 h; else give hours"])


def _of_dates(labels: Sequence[str], texts: Sequence[str], hours: float | None, utc: bool) -> Spacing | None:
    """A date may begin with the day or with the month; fewer faults, or else shorter steps, tell which."""
    whole = [[one for one in moments if one] for moments in readings(texts) if all(moments)]
    if re.match(r"\D*\d\d?\.\d", texts[0]):
        whole = whole[:1]  # With dots, the day comes first wherever it can.
    found = [_of_times(labels, moments, hours, utc) for moments in whole]
    best = min(found, key=lambda one: (len(one.faults), one.hours), default=None)
    if best is None or not any(map(_is_monthly, whole)):
        return best
    if best.faults and best.hours > 24:
        fault = f"{labels[1]!r} is a month after {labels[0]!r}, and months differ in length; {_EQUAL}"
        return best._replace(faults=[(1, fault)])
    if best.faults or best.hours > 24 or hours is not None:
        return best
    doubt = f"{labels[1]!r} may be a day or a month after {labels[0]!r}"
    if len(labels) == 12:
        return Spacing(24.0, [(1, f"{doubt}; for days give hours=24, and for months, {_EQUAL}")], [])
    return best._replace(notices=[f"{doubt}, and is read as a day; write dates such as 2026-01-02"])


def _is_monthly(moments: Sequence[Moment]) -> bool:
    days = [one.day for one in moments if one.day]
    steps = {(12 * (b.year - a.year) + b.month - a.month, b.day - a.day) for a, b in pairwise(days)}
    return steps == {(1, 0)} and len({one.clock for one in moments}) == 1


def _of_times(labels: Sequence[str], moments: Sequence[Moment], hours: float | None, utc: bool) -> Spacing:
    zoned = [one.offset is not None for one in moments]
    if any(zoned) and not all(zoned):
        bare, like = zoned.index(False), labels[zoned.index(True)]
        return Spacing(1.0, [(bare, f"{labels[bare]!r} has no UTC offset, as {like!r} has; give it one")], [])
    steps = [first.until(second) for first, second in pairwise(moments)]
    usual = _usual(steps, hours and hours * HOUR) or HOUR * (hours or 1.0)
    if hours is not None and abs(usual - hours * HOUR) > 1e-3 * usual:
        return Spacing(hours, [_disagreeing(labels, steps.index(usual) + 1, usual / HOUR, "h", hours)], [])
    faults, notices = [], []
    for k in (k for k, step in enumerate(steps, 1) if abs(step - usual) > 1):
        shift = steps[k - 1] - usual
        # A time with its offset from UTC is exact, so an hour that it skips is missing.
        local = abs(shift) == HOUR and not (utc or any(zoned))
        if local and _clocks_change(moments, k, shift, (len(steps) + 1) * usual):
            way, length = ("forward", 23) if shift > 0 else ("back", 25)
            notices.append(
                f"the clocks go {way} between {labels[k - 1]} and {labels[k]}, so that day has {length} hours"
            )
        else:
            hint = "; where the clocks change, give the whole day or dates with their UTC offset"
            faults.append(_uneven(labels, k, steps[k - 1], usual, hint * local))
    return Spacing(hours or usual / HOUR, faults, notices)


def _clocks_change(moments: Sequence[Moment], k: int, shift: float, covered: float) -> bool:
    """Whether an hour that is skipped or repeated at label k is the change to or from summer time, and not a slip."""
    day, clock, _ = moments[k]
    hour = round(clock - max(shift, 0)) // HOUR
    if day is not None:
        when = datetime(day.year, day.month, day.day) + timedelta(seconds=clock)
        return when.weekday() == 6 and when.month in _CHANGE_MONTHS and 0 <= hour <= 3
    # Labels that start after midnight name the ends of their periods.
    late = moments[0].clock == HOUR
    return covered == DAY - shift and hour in ((2, 2 + late) if shift > 0 else (1, 2, 3))


def _of_numbers(labels: Sequence[str], numbers: Sequence[float], hours: float | None) -> Spacing:
    """They count the periods, or else hours, minutes or seconds."""
    steps = _steps(numbers)
    usual = _usual(steps, 1.0) or 1.0
    faults = [_uneven(labels, k, step, usual) for k, step in enumerate(steps, 1) if abs(step - usual) > 0.15 * usual]
    if usual == 1 or faults:
        days = usual == 1 and len(numbers) > 1 and int(numbers[0]) in _SERIAL_DAYS
        return Spacing(hours or (24.0 if days else 1.0), faults, [])
    usual = (numbers[-1] - numbers[0]) / len(steps)
    # The hours that the step would be in each unit. As a clock's, 0.15 is 15 minutes.
    units = {"hours": usual, "days": 24 * usual, "minutes": usual / 60, "seconds": usual / HOUR}
    if _is_dotted(numbers) and len({int(number) for number in numbers}) == 1:
        units["clock"] = usual * 100 / 60
    if hours is not None:
        agrees = any(abs(length - hours) <= 0.03 * length for length in units.values())
        return Spacing(hours, [] if agrees else [_disagreeing(labels, 1, usual, "", hours)], [])
    lengths = {
        unit: minutes / 60
        for unit in (("hours", "clock", "days") if usual < 1 else ())
        for minutes in _USUAL_MINUTES
        if abs(60 * units.get(unit, 0) - minutes) <= 0.025 * minutes
    }
    # A quarter and a half are of an hour, and so is whatever may be, if it runs on beyond the end of a day.
    if "hours" in lengths and (usual in (0.25, 0.5) or numbers[-1] > 1):
        as_days = lengths.pop("days", None)
        if as_days and numbers[0] == 0 and numbers[-1] == 1 - usual:
            notice = f"labels such as {labels[1]!r} are read as hours; for fractions of a day, give hours={as_days:g}"
            return Spacing(usual, [], [notice])
    if len(lengths) == 1:
        return Spacing(lengths.popitem()[1], [], [])
    meant = " or ".join(f"{60 * length:g}" for length in lengths.values())
    doubt = f"which may be {meant} minutes" if lengths else "in no known unit"
    return Spacing(1.0, [(1, f"{labels[1]!r} is {usual:g} after {labels[0]!r}, {doubt}; give hours")], [])


def _steps(numbers: Sequence[float]) -> list[float]:
    return [round(second - first, 6) for first, second in pairwise(numbers)]


def _is_dotted(numbers: Sequence[float]) -> bool:
    """Whether they could be times such as 18.00, 18.15 and 18.30, which a spreadsheet makes 18, 18.15 and 18.3."""
    minutes = [round(100 * (number % 1), 6) for number in numbers]
    return any(minutes) and all(0 <= number <= 24 for number in numbers) and all(m in range(0, 60, 5) for m in minutes)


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
        fault = f"does not follow {labels[k - 1]!r} as the other labels do; put them in order, or {_EQUAL}"
    return k, f"{labels[k]!r} {fault}{hint}"
