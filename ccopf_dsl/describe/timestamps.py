"""Reads dates and clock times as people and programs write them."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

HOUR, DAY = 3600, 86400
_DATE = r"(?P<a>\d{1,4})[-./](?P<b>\d{1,2})[-./](?P<c>\d{1,4})\.?"
_CLOCK = r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]\.?m))"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?\(?(?P<utc>z\b|utc|gmt)?(?:(?P<sign>[-+])(?P<east>\d\d?)(?::?(?P<more>\d\d))?)?)"
# What else follows a time says which of two it is: "02:00 B", "02:00 (CET)".
_MOMENT = re.compile(rf"(?:{_DATE}(?:[ t,]+|$))?(?:{_CLOCK}{_HALF}{_ZONE}(?![\d.]).*)?", re.IGNORECASE)
_DATED_NUMBER = re.compile(r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}\.?) (\d{1,4})")
_TIME = r"\d\d?[:.h]\d\d(?::\d\d)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
_TO = r"(?: ?[-–—/] ?| to | bis )"
_DAY_AND_TIME = rf"\d{{1,4}}[-./]\d\d?[-./]\d{{1,4}}(?:[ t](?:{_TIME})(?:z|[-+]\d\d:?\d\d)?)?"
_INTERVALS = (
    re.compile(rf"({_DAY_AND_TIME}){_TO}({_DAY_AND_TIME})(?: \D*)?", re.IGNORECASE),
    re.compile(rf"((?:.*[ t])??(?:{_TIME})){_TO}({_TIME})(?: ?h| \D*)?", re.IGNORECASE),
    re.compile(rf"(\d\d?|\d{{4}}){_TO}(\d\d?|\d{{4}})(?: ?h| uhr)?", re.IGNORECASE),
)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = (
    re.compile(rf"(?P<day>\d\d?)\.?[- ]?{_MONTH}[- ,]*(?P<year>\d{{4}}|\d\d)(?![\d:])", re.IGNORECASE),
    re.compile(rf"{_MONTH}[- ](?P<day>\d\d?)[- ,]+(?P<year>\d{{4}})", re.IGNORECASE),
)
_WEEKDAY = re.compile(r"^[^\W\d]{2,10}\.?,? (?=\d+[-.:/])")
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t :_]?([0-2]\d):?(\d\d)?(?::?\d\d)?(z|[-+]\d\d:?\d\d)?)?", re.IGNORECASE
)
_ELAPSED = re.compile(r"(\d{1,4}) days?,? (?=\d\d?:)")
_HOURS = re.compile(r"([01]?\d|2[0-4])(?:([0-5]\d)(?<=\d{4})| ?h| ?[-–] ?\d\d?)", re.IGNORECASE)
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")
_SERIAL_ZERO = datetime(1899, 12, 30)


class Moment(NamedTuple):
    day: date | None
    clock: int
    """Seconds since midnight."""
    offset: int | None
    """Seconds east of UTC."""

    def until(self, later: "Moment") -> float:
        """In seconds. Without dates, a short way back is a row out of order, and a long one passes midnight."""
        step = later.clock - self.clock
        if self.offset is not None and later.offset is not None:
            step -= later.offset - self.offset
        if self.day and later.day:
            return step + DAY * (later.day - self.day).days
        return step + DAY * (step <= -DAY / 2)


def readings(labels: Sequence[str]) -> list[list[Moment | None]]:
    """Each label's moment, if it is one: with dates that begin with the day, and then with the month."""
    dated = [match for label in labels if (match := _DATED_NUMBER.fullmatch(label))]
    if len(dated) == len(labels) and (times := clock_times([match[2] for match in dated])):
        labels = [f"{match[1]} {time}" for match, time in zip(dated, times, strict=True)]
    plain = list(map(_spelled, labels))
    return [[_moment(label, day_first) for label in plain] for day_first in (True, False)]


def clock_times(cells: Sequence[str]) -> list[str] | None:
    """Whole numbers beside a date as times, if they are hours such as 1, 2, 3, or times such as 0030, 0100."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) <= 4 for cell in cells):
        return None
    numbers = list(map(int, cells))
    steps = {second - first for first, second in pairwise(numbers) if second > first}
    if all(len(cell) <= 2 for cell in cells):
        # Steps of 5, 10 or 15 would not fill a day with hours, and are more likely minutes.
        hourly = max(numbers, default=0) <= 25 and 24 % min(steps, default=1) == 0
        return [f"{hour:02}:00" for hour in numbers] if hourly else None
    timed = all(number <= 2400 and number % 100 in range(0, 60, 5) for number in numbers)
    return [f"{number // 100:02}:{number % 100:02}" for number in numbers] if timed else None


def intervals(labels: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """The starts and the ends, if every label is an interval such as "06:00-12:00"."""
    for pattern in _INTERVALS:
        found = [match for label in labels if (match := pattern.fullmatch(label))]
        if found and len(found) == len(labels):
            starts, ends = [match[1] for match in found], [match[2] for match in found]
            if pattern is _INTERVALS[2] and len({len(cell) > 2 for cell in starts + ends}) > 1:
                return None  # Years and months, such as 2026-01.
            return None if _are_offsets(labels, starts, ends) else (starts, ends)
    return None


def _are_offsets(labels: Sequence[str], starts: Sequence[str], ends: Sequence[str]) -> bool:
    """Whether "2026-06-01 00:00-05:00" is a time west of Greenwich. The end of an interval moves with its start."""
    if not all(re.fullmatch(r".*\d[ t]\d\d?:\d\d(:\d\d)?-[01]\d:\d\d", label, re.IGNORECASE) for label in labels):
        return False
    chained = all(start.endswith((end, f"{end}:00")) for start, end in zip(starts[1:], ends, strict=False))
    return len(set(ends)) == 1 or not chained


def _moment(label: str, day_first: bool) -> Moment | None:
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
    zoned = match["utc"] or (match["sign"] and (day or match["sign"] == "+"))
    offset = int(f"{match['sign'] or '+'}1") * (HOUR * east + 60 * more) if zoned else None
    return Moment(day, HOUR * hour + 60 * minute + round(float(match["second"] or 0)), offset)


def _spelled(label: str) -> str:
    """With numbers for the date and a colon in the time. What is neither comes back as it is."""
    for pattern in _NAMED:
        if match := pattern.search(label):
            year, month = int(match["year"]), _MONTHS.index(match["month"].lower()) + 1
            return f"{year + 2000 * (year < 100)}-{month}-{match['day']}{label[match.end() :]}"
    if match := _COMPACT.fullmatch(label):
        return f"{match[1]}-{match[2]}-{match[3]} {match[4] or 0}:{match[5] or '00'}{match[6] or ''}"
    if match := _HOURS.fullmatch(label):
        return f"{match[1]}:{match[2] or '00'}"
    if match := _ELAPSED.match(label):
        return f"{_SERIAL_ZERO + timedelta(days=int(match[1])):%Y-%m-%d} {label[match.end() :]}"
    if _SERIAL.fullmatch(label):  # A spreadsheet's count of days, which is seldom saved to the second.
        minutes = round(float(label.replace(",", ".")) * 24 * 60)
        return f"{_SERIAL_ZERO + timedelta(minutes=minutes):%Y-%m-%d %H:%M}"
    return _WEEKDAY.sub("", label)


def is_timestamp(number: str) -> bool:
    """Whether a label that reads as a number is rather a date or a time: 202606010030, 46174.25, 0030, 00.15 or 3h."""
    if _SERIAL.fullmatch(number):
        return not number.isdigit()
    return bool(_COMPACT.fullmatch(number) or re.fullmatch(r"0\d\.?[0-5][05]|\d\d? ?h", number, re.IGNORECASE))
