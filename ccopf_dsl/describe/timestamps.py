"""Dates and clock times as people and programs write them, put into one spelling."""

import re
from datetime import datetime, timedelta

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = (
    re.compile(rf"(?P<day>\d\d?)\.?[- ]?{_MONTH}[- ,]*(?P<year>\d{{4}}|\d\d)(?![\d:])", re.IGNORECASE),
    re.compile(rf"{_MONTH}[- ](?P<day>\d\d?)[- ,]+(?P<year>\d{{4}})", re.IGNORECASE),
)
_WEEKDAY = re.compile(r"^[^\W\d]{2,10}\.?,? (?=\d+[-.:/])")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t :_]?([0-2]\d):?(\d\d)?(?::?\d\d)?z?)?", re.IGNORECASE)
_ELAPSED = re.compile(r"(\d{1,4}) days?,? (?=\d\d?:)")
_HOURS = re.compile(r"([01]?\d|2[0-4])(?:([0-5]\d)(?<=\d{4})| ?h| ?[-–] ?\d\d?)", re.IGNORECASE)
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")
_SERIAL_ZERO = datetime(1899, 12, 30)


def spelled(label: str) -> str:
    """With numbers for the date and a colon in the time. What is neither comes back as it is."""
    for pattern in _NAMED:
        if match := pattern.search(label):
            year, month = int(match["year"]), _MONTHS.index(match["month"].lower()) + 1
            return f"{year + 2000 * (year < 100)}-{month}-{match['day']}{label[match.end() :]}"
    if match := _COMPACT.fullmatch(label):
        return f"{match[1]}-{match[2]}-{match[3]} {match[4] or 0}:{match[5] or '00'}"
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
