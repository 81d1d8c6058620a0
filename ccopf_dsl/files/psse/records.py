"""The free format that .raw, .rop and .inl files share: one record a line, sections that end in a 0."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NoReturn, TypeAlias

from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.remarks import Remarks
from ccopf_dsl.files.text import FilePath, briefly, read_text, shorten

Layout: TypeAlias = Mapping[str, int]

# A quote closes only before a separator, so that a name may hold an apostrophe.
_FIELD = re.compile(r"""\s*+('.*?'(?![^\s,/])|".*?"(?![^\s,/])|['"/].*|[^\s,/]*)\s*+,?""")
# For a name with an apostrophe before a blank, which only a comma can end.
_COMMA_FIELD = re.compile(r"""\s*+('.*?'(?=\s*+(?:,|$))|".*?"(?=\s*+(?:,|$))|['"/].*|[^\s,/]*)\s*+,?""")
_QUOTED_OR_SEMICOLON = re.compile(r"""('[^']*+'|"[^"]*+")|;""")
_MOST_FINDINGS = 1000


def layout(names: str) -> Layout:
    return {name: position for position, name in enumerate(names.split())}


def _is_unclosed(field: str) -> bool:
    return field[:1] in ("'", '"') and (len(field) == 1 or field[-1] != field[0])


def with_commas(text: str) -> str:
    """Spreadsheets in much of the world separate with semicolons."""
    return _QUOTED_OR_SEMICOLON.sub(lambda found: found[1] or ",", text) if ";" in text else text


def field_spans(text: str) -> list[tuple[int, int]]:
    """Where each field of a `Record` stands in its line."""
    text = with_commas(text)
    pattern = _COMMA_FIELD if any(map(_is_unclosed, _FIELD.findall(text)[-2:])) else _FIELD
    return [found.span(1) for found in pattern.finditer(text)]


class Record:
    """One line. A faulty field becomes a finding and a harmless placeholder, so that reading goes on."""

    __slots__ = ("comment", "fields", "file", "layout", "line", "noun")

    def __init__(self, file: "File", line: int, text: str) -> None:
        self.file, self.line, self.noun = file, line, "the record"
        self.layout: Layout = {}
        self.fields: list[str] = _FIELD.findall(text := with_commas(text))
        if len(self.fields) > 1 and _is_unclosed(self.fields[-2]):
            self.fields = _COMMA_FIELD.findall(text)
        self.comment = ""
        while self.fields and self.fields[-1][:1] in ("", "/"):
            self.comment += self.fields.pop()

    def named(self, noun: str, fields: Layout) -> "Record":
        self.noun, self.layout = noun, fields
        if self.fields and _is_unclosed(self.fields[-1]):
            self.fault(f"has a quote that is never closed, at {shorten(self.fields.pop(), 20)}")
        return self

    @property
    def ends_section(self) -> bool:
        """A 0 before a name is a zone or an owner of that number."""
        named = len(self.fields) > 1 and self.fields[1].startswith(("'", '"'))
        return self.fields[:1] in (["0"], ["'0'"]) and not named

    @property
    def ends_file(self) -> bool:
        return self.fields in (["Q"], ["q"])

    def fault(self, cause: str) -> None:
        self.file.fault(self.line, f"{self.noun} {cause}")

    def raw(self, name: str) -> str:
        position = self.layout.get(name, len(self.fields))
        return self.fields[position] if position < len(self.fields) else ""

    def text(self, name: str, default: str = "") -> str:
        field = self.raw(name)
        return (field[1:-1] if field.startswith(("'", '"')) else field).strip() or default

    def number(self, name: str, default: float | None = None) -> float:
        field = self.raw(name)
        if not field and default is not None:
            return default
        value = as_number(field)
        if math.isfinite(value):
            return value
        self.fault(f"has {name} {shorten(field)}; give a number" if field else f"has no {name}; give a number")
        return 1.0

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) > 0:
            return value
        self.fault(f"has {name} {value:g}; give a number above 0")
        return 1.0

    def whole(self, name: str, default: int | None = None) -> int:
        value = float(self.number(name, default))
        if value.is_integer() and abs(value) < 1e15:
            return int(value)
        self.fault(f"has {name} {value:g}; give a whole number")
        return 1

    def code(self, name: str, choices: range, default: int = 1) -> int:
        if (value := self.whole(name, default)) in choices:
            return value
        self.fault(f"has {name} {value}; choose from {', '.join(map(str, choices))}")
        return default

    def flag(self, name: str, default: int = 1) -> bool:
        return self.code(name, range(2), default) == 1


def as_number(field: str) -> float:
    """The value of a field, in Fortran's spelling too, or NaN."""
    try:
        return math.nan if "_" in field else float(field.replace("D", "E").replace("d", "e"))
    except ValueError:
        return math.nan


class File:
    """The lines of a file, with everything that is found wrong or approximated in it."""

    def __init__(self, path: FilePath, lines: list[str] | None = None) -> None:
        self.path = path
        self._guesses: list[str] = []
        self.lines = read_text(path, self._guesses).split("\n") if lines is None else lines
        self._findings: dict[tuple[int, str], None] = {}
        self.faulty_lines: set[int] = set()
        self._remarks = Remarks()
        self.lines_read = 0
        self._next: Record | None = None

    def peek(self) -> Record | None:
        while self._next is None and self.lines_read < len(self.lines):
            text = self.lines[self.lines_read]
            self.lines_read += 1
            if not text.lstrip().startswith("@!") and (record := Record(self, self.lines_read, text)).fields:
                self._next = record
        return self._next

    def take(self, noun: str, fields: Layout) -> Record:
        record, self._next = self.peek(), None
        if record is None or record.ends_file:
            last = record.line if record else len(self.lines) - (not self.lines[-1])
            self.stop(last, f"the file ends in the middle of {noun}; it may have been cut short")
        return record.named(noun, fields)

    def skip_lines(self, count: int) -> None:
        """Pass over free text."""
        self.lines_read += count

    def take_defaults(self, noun: str, fields: Layout, line: int) -> Record | None:
        """This line if it holds only commas, and so leaves every field to its default."""
        if line > len(self.lines) or set("".join(self.lines[line - 1].split())) != {","}:
            return None
        self.lines_read, self._next = line, None
        return Record(self, line, "").named(noun, fields)

    @property
    def finished(self) -> bool:
        return (record := self.peek()) is None or record.ends_file

    def section(self, noun: str, fields: Layout) -> Iterator[Record]:
        """The first record of each element, up to the 0 that ends the section. A Q ends every section."""
        if self.finished:
            return
        while (record := self.peek()) is None or not record.ends_file:
            if record is None:
                self.take(f"the {noun} data, with no closing 0", {})
            elif self.take(f"the {noun}", fields).ends_section:
                return
            else:
                yield record

    def fault(self, line: int, cause: str) -> None:
        self._findings[line, cause] = None
        self.faulty_lines.add(line)
        if len(self._findings) >= _MOST_FINDINGS:
            raise InputError([*self.findings, at(self.path, None, f"reading stopped after {_MOST_FINDINGS} findings")])

    def stop(self, line: int, cause: str) -> NoReturn:
        self.fault(line, cause)
        raise InputError(self.findings)

    @property
    def findings(self) -> list[str]:
        return [at(self.path, line, cause) for line, cause in sorted(self._findings, key=lambda found: found[0])]

    def refuse_faults(self) -> None:
        refuse(self.findings)

    def note(self, remark: str, record: Record | str) -> None:
        self._remarks.add(remark, record if isinstance(record, str) else f"line {record.line}")

    @property
    def notices(self) -> list[str]:
        return [*self._guesses, *(briefly(self.path, at(self.path, None, notice)) for notice in self._remarks.notices)]
