"""Profiles as people keep them: text with any separator, a workbook, or a DataFrame."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, product
from os import PathLike
from typing import Any

from ccopf_dsl.describe.profile import Column, Origin, Profile
from ccopf_dsl.describe.timestamps import clock_times
from ccopf_dsl.describe.values import suggestion
from ccopf_dsl.errors import InputError, Notice, refuse
from ccopf_dsl.files.lists.delimited import MOST_CHARACTERS, SEPARATORS, text_rows
from ccopf_dsl.files.lists.rows import MOST_TITLE_ROWS, Row, cell_text, clean
from ccopf_dsl.files.lists.workbook import read_sheets
from ccopf_dsl.files.numerals import decimal_mark, read_numbers
from ccopf_dsl.files.text import FilePath, as_path, briefly, read_text, shorten

_COLUMNS = "load and embedded (factors), load:BUS (MW), gen:ID (available MW), price:ID ($/MWh) and hours"
_NO_HEADER = f"there is no header; name the columns: a label, then any of {_COLUMNS}"
_HEADING = re.compile(r"(load|embedded|weight)(?: ?factor)?(?: ?[(\[](?:p\.?u\.?|factor|-)[)\]])?", re.IGNORECASE)
_OF_ELEMENT = re.compile(r"(load|gen)(?:erator)? ?: ?(.+?)(?: ?[(\[]MW[)\]])?", re.IGNORECASE)
_PRICE = re.compile(r"price ?: ?(.+?)(?: ?[(\[]\S{1,3} ?/ ?MWh[)\]])?", re.IGNORECASE)
_LENGTH = re.compile(r"hours(?: ?[(\[]h[)\]])?|(?:duration|length) ?[(\[]h(?:ours)?[)\]]", re.IGNORECASE)
_LABEL = ("sample", "scenario", "period", "label", "timestamp", "datetime")
_DATE = ("date", "day", "datum", "fecha", "data")
_TIME = ("time", "hour", "hour ending", "he", "zeit", "uhrzeit", "stunde", "heure", "hora", "ora")
_ENDS = (("from", "to"), ("start", "end"), ("von", "bis"))
# A column of lengths is no label, and must not be read as one.
_LENGTHS = ("hours", "duration", "length", "dauer")
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?$")
_SECONDS = re.compile(r"(?<=\d:\d\d):00(?=$|[-+])")


def as_profile(given: Any) -> Profile:
    """From the path of a .csv or .xlsx file, a DataFrame, or columns by name."""
    if isinstance(given, Profile):
        return given
    records = isinstance(given, list) and all(isinstance(row, Mapping) for row in given)
    if isinstance(given, Mapping) or hasattr(given, "to_csv") or records:
        return _from_frame(given)
    if not isinstance(given, str | PathLike):
        raise InputError(
            f"the profile is {given!r:.60}; give a file's path, a DataFrame, or columns such as {{'load': [0.8, 1.0]}}"
        )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        workbook = as_path(given).suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")
        profile = _from_workbook(given) if workbook else _from_text(given)
    notices = (*profile.notices, *(str(one.message) for one in said if issubclass(one.category, Notice)))
    return profile.replace(notices=tuple(briefly(given, notice) for notice in notices))


def as_samples(given: Any) -> Profile:
    """Samples are read as a profile is. Only the words of the messages differ."""

    def reworded(text: str) -> str:
        text = text.replace(_COLUMNS, "weight, load (a factor), load:BUS (MW) and gen:ID (available MW)")
        return re.sub(r"\b(a|the) profile\b(?![./\\])", r"\1 table of samples", text).replace(
            "each period", "each sample"
        )

    try:
        table = as_profile(given)
    except InputError as error:
        raise InputError(reworded(finding.message) for finding in error.findings) from None
    return table.replace(origin=table.origin._replace(source=reworded(table.origin.source)))


def _from_text(path: FilePath) -> Profile:
    text = read_text(path)
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{path}: the profile passes the limit of {MOST_CHARACTERS >> 20} MB")

    def fit(separator: str) -> tuple[int, int]:
        """Blanks also part the words of a title or a heading, so any other separator that works comes first."""
        head: list[Row] = []
        with suppress(InputError):  # With the right separator the same fault comes again, and is reported.
            head.extend(islice(text_rows(path, text[:100_000], separator), MOST_TITLE_ROWS))
        score, start = _header(head)
        return (score if separator != " " else min(score, 1), len(head[start][1]) * (separator != " ") if score else 0)

    separator = max(SEPARATORS, key=fit)
    return _from_rows(str(path), list(text_rows(path, text, separator)), lambda line: f"line {line}", separator)


def _from_workbook(path: FilePath) -> Profile:
    sheets = {title: rows for title, rows in read_sheets(path).items() if rows}
    title = next((title for title, rows in sheets.items() if _header(rows)[0]), None)
    if title is None:
        raise InputError(f"{path}: {_NO_HEADER}")
    profile = _from_rows(f"{path}, sheet {shorten(title)}", sheets.pop(title), lambda row: f"row {row}")
    unread = f"{path}: only sheet {shorten(title)} is read, and not {shorten(', '.join(sheets), 200)}"
    return profile.replace(
        labels=tuple(map(_plain_time, profile.labels)), notices=(*profile.notices, *[unread] * bool(sheets))
    )


def _from_frame(given: Any) -> Profile:
    """The index has the labels, unless the first column does."""
    import pandas as pd

    try:
        frame = pd.DataFrame(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"the profile is no table ({error}); give each column a value for each period") from None
    index = frame.index.tolist()
    levels = [str(name).lower() for name in frame.index.names]
    if len(_labels(levels)) == len(levels) == 2 or {"year", "month", "day"} <= {*levels}:
        frame = frame.reset_index(allow_duplicates=True)
    header = [clean(str(name)) for name in frame.columns]
    cells = [["" if pd.isna(cell) is True else cell_text(cell) for cell in row] for row in frame.astype(object).values]
    counted = frame.index.name is None and frame.index.dtype.kind in "iu"
    if not (counted and _labels(header)):
        labels = (" ".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in frame.index)
        header = [str(frame.index.name or "index"), *header]
        cells = [[label, *row] for label, row in zip(labels, cells, strict=True)]
    if not any(map(_column, header)):
        raise InputError(
            f"the profile's columns are {shorten(', '.join(header[1:])) or 'none'}; give any of {_COLUMNS}"
        )
    profile = _from_rows(
        "the profile", [(-1, header), *enumerate(cells)], lambda k: f"row {index[k]}" if k >= 0 else ""
    )
    return profile.replace(labels=tuple(map(_plain_time, profile.labels)))


def _plain_time(label: str) -> str:
    return _SECONDS.sub("", label)


def _column(heading: str) -> tuple[str, str] | None:
    if match := _OF_ELEMENT.fullmatch(heading):
        return match[1].lower(), match[2]
    if match := _PRICE.fullmatch(heading):
        return "price", match[1]
    if _LENGTH.fullmatch(heading):
        return "hours", ""
    return (match[1].lower(), "") if (match := _HEADING.fullmatch(heading)) else None


def _header(rows: Sequence[Row]) -> tuple[int, int]:
    """How many columns it names, and its position. A title may name one too, so of equals the last counts."""
    scores = [sum(_column(cell) is not None for cell in cells[:100_000]) for _, cells in rows[:MOST_TITLE_ROWS]]
    return max(((score, k) for k, score in enumerate(scores)), default=(0, 0))


def _from_rows(source: str, rows: Sequence[Row], place: Callable[[int], str], separator: str = "") -> Profile:
    score, start = _header(rows)
    if not score:
        first = next((cells for _, cells in rows if len(cells) > 1), [])
        raise InputError(f"{source}: {_NO_HEADER}" + f", and not {shorten(', '.join(first))}" * bool(first))
    rows, width = rows[start:], max(len(cells) for _, cells in rows[start:])
    columns = [*filter(any, zip(*(cells + [""] * (width - len(cells)) for _, cells in rows), strict=True))]
    if len(columns) > 2 and not columns[0][0] and not _column(columns[1][0]) and columns[0][1:3] == ("0", "1"):
        del columns[0]  # The row numbers that pandas writes.
    columns = _with_one_date(columns)
    # Under a first heading "hours", cells such as 0, 1, 2 or 00:00 are labels.
    if columns[0][0].lower() == "hours" and _counts_up(columns[0][1:]) and not _labels([one[0] for one in columns]):
        columns[0] = ("hour", *columns[0][1:])
    places = _labels([column[0] for column in columns])
    own, columns = [columns[k] for k in places], [column for k, column in enumerate(columns) if k not in places]
    ends: tuple[str, ...] = ()
    if len(own) == 2 and own[0][0].lower() in _DATE:
        own = _date_and_time(*own)
    elif len(own) == 2:
        ends = own.pop()[1:]
    counted = [("", *map(str, range(1, len(rows))))]
    heading, *labels = (" ".join(parts).strip() for parts in zip(*own or counted, strict=True))
    origin = Origin(source, tuple(place(line) for line, _ in rows), shorten(heading))

    faults = [f"{origin.cell(k, heading)}: the label is missing; give one" for k, one in enumerate(labels) if not one]
    faults += [fault for column in columns if not _column(column[0]) for fault in _unknown(origin, column)]
    known = [(named, cells) for name, *cells in columns if (named := _column(name))]
    decimal, read, notices = decimal_mark([cell for _, cells in known for cell in cells]), [], []
    for (kind, element), cells in known:
        if kind == "price":
            cells = [cell.strip("$€£ ") if set(cell) & set("$€£") else cell for cell in cells]
        numbers = read_numbers(cells, decimal, separator, factors=not element)
        read.append(Column(kind, element, tuple(value or 0.0 for value in numbers.values)))
        for k in (k for k, value in enumerate(numbers.values) if value is None):
            fault = f"has {shorten(cells[k])!r}, which is no number" if cells[k] else "has no value"
            faults.append(f"{origin.cell(k, read[-1].name)}: {shorten(labels[k]) or 'the row'} {fault}; give a number")
        faults += [f"{origin.cell(k, read[-1].name)}: {fault}" for k, fault in numbers.faults]
        notices += [f"{source}: {notice}" for notice in numbers.notices]
    faults += [f"{origin.cell(k, heading)}: the period has no end; give one" for k, end in enumerate(ends) if not end]
    refuse(faults)
    return Profile(tuple(labels), tuple(read), origin, tuple(notices[:1]), ends)


def _counts_up(cells: Sequence[str]) -> bool:
    return not all(re.fullmatch(r"[\d.,]*", cell) for cell in cells) or (
        len(cells) > 2 and (cells[0] == "0" or list(cells) == [str(k + 1) for k in range(len(cells))])
    )


def _with_one_date(columns: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Year, Month and Day become one column. So do Hour and Minute, and a Period of the day becomes its time."""
    named = {column[0].lower(): column for column in columns}

    def merge(heading: str, parts: Sequence[str], cells: Iterable[str]) -> None:
        named[heading] = (heading, *cells)
        columns[:] = [named[heading], *(one for one in columns if all(one is not named[part] for part in parts))]

    for heading, parts, mark in (("date", ("year", "month", "day"), "-"), ("time", ("hour", "minute"), ":")):
        if heading not in named and named.keys() >= set(parts):
            rows = zip(*(named[part][1:] for part in parts), strict=True)
            merge(heading, parts, (mark.join(cell.removesuffix(".0").zfill(2) for cell in row) for row in rows))
    cells = [cell.removesuffix(".0") for cell in named.get("period", ())[1:]]
    if "date" in named and cells and all(re.fullmatch("[0-9]{1,4}", cell) for cell in cells):
        first = min(*map(int, cells), 1)
        count, days = max(map(int, cells)) + 1 - first, len(set(named["date"][1:]))
        # Part of a single day does not show how many periods a day has. Up to 24 are then hours.
        count = 24 if days == 1 and count < 24 else count
        if 1440 % count == 0 and (days > 1 or count % 24 == 0):
            cells = ["{:02}:{:02}".format(*divmod((int(cell) - first) * 1440 // count, 60)) for cell in cells]
        merge("time", ["period"], cells)
    return columns


def _date_and_time(dates: tuple[str, ...], times: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The two parts of each label. A spreadsheet's date has a time of its own, at midnight."""
    return [tuple(_MIDNIGHT.sub("", cell) for cell in dates), (times[0], *(clock_times(times[1:]) or times[1:]))]


def _labels(headings: Sequence[str]) -> list[int]:
    """The label's columns: a date and a time, or a start and an end; one that is named so; or else the first."""
    words = [heading.lower() for heading in headings]
    for first, second in (*product(_DATE, _TIME), *_ENDS):
        if first in words and second in words:
            return [words.index(first), words.index(second)]
    named = [k for k, word in enumerate(words) if word in (*_LABEL, *_DATE, *_TIME)]
    return named[:1] or [0] * bool(
        words and not words[0].startswith(("load", "gen", "price", "embedded", "weight", *_LENGTHS))
    )


def _unknown(origin: Origin, column: Sequence[str]) -> Iterator[str]:
    if heading := shorten(column[0]):
        hint = suggestion(
            heading.lower(), ["load", f"gen:{heading[3:].strip('_ :')}", f"load:{heading[4:].strip('_ :')}"]
        )
        guess = f" ({hint})" if hint.startswith("did") and heading[:1].lower() in "lg" else ""
        yield f"{origin.cell(-1, heading)}: this column is unknown{guess}; a profile has a label, then {_COLUMNS}"
    else:
        k = next(k for k, cell in enumerate(column[1:]) if cell)
        way_out = "name its column; with decimal commas, separate the columns by semicolons"
        yield f"{origin.cell(k, '')}: {shorten(column[k + 1])!r} stands under no heading; {way_out}"
