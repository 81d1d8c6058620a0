"""MATLAB text as tokens, with a short cut for the plain rows that make up nearly all of a case."""

import re
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.files.text import shorten

MOST_TOKENS = 1_000_000
"""Outside plain rows of numbers or names, which cost far less."""
MOST_ROWS = 3_000_000
MOST_SINGLE_ROWS = 1_000_000
"""Those that are read one by one: with a comment, commas or a name, or several to a line."""
MOST_NUMBERS = 30_000_000

# Python 3.11.0 to 3.11.4 match possessive groups wrongly. A plain group takes memory for each repeat, so it is bounded.
_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]*+(?:\.\.\.[^\n]*+\n?[^\S\n]*+){0,100000}(?:[%\#][^\n]*+)?)
    (?:(?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)(?!\w|\.[0-9])
      |(?P<name>[A-Za-z][A-Za-z0-9_]*+)
      |(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^<>=&|~!:;,.()\[\]{}'"\n])
      |(?P<other>[\w.]++|.)
      |(?P<stop>\Z))""",
    re.VERBOSE,
)
_STRING_BODY = r"([^'\n]*+(?:''[^'\n]*+){0,100000})'(?!')"
_STRINGS = {quote: re.compile(_STRING_BODY.replace("'", quote)) for quote in "'\""}
_ROW_END = r"(?:;?[ \t]*+(?:[%#][^\n]*+)?(\n)|;|(?=[\]}]))"
_NUMBER_ROW = re.compile(r"([-+0-9.eE \t,InfNa]{0,1000000}+)" + _ROW_END)
_NUMBER_LINES = re.compile(r"(?:[ \t]*+[-+0-9.][-+0-9.eE \t]{0,2000}+;?[ \t]*+\n){8,4096}")
_NAME_ROW = re.compile(rf"[ \t]*+'{_STRING_BODY}[ \t]*+{_ROW_END}")
_UNPLAIN = re.compile(r"^[ \t]*+,|,[ \t]*+,|[InfNa](?<!\bI)(?<!\bIn)(?<!\bInf)(?<!\bN)(?<!\bNa)(?<!\bNaN)")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)


class Refusal(Exception):
    """Something outside the subset. Reading goes on, to find the other faults."""

    def __init__(self, message: str, line: int = 0) -> None:
        self.message, self.line = message, line


class Excess(Exception):
    """A limit on size or nesting is passed. Reading stops."""


class Token(NamedTuple):
    kind: str
    text: str
    spaced: bool
    line: int
    start: int

    def __str__(self) -> str:
        if self.kind == "stop":
            return "the end of the file"
        return "the end of the line" if self.text == "\n" else f'"{shorten(self.text, 30)}"'


class Scanner:
    """`token` is the next token; `position` and `line` are just past it."""

    def __init__(self, text: str) -> None:
        if max(text.count("\n"), text.count(";")) > MOST_ROWS:
            raise Excess(f"the file passes the limit of {MOST_ROWS:,} lines or rows")
        self.text = _without_block_comments(text)
        self.position, self.line = 0, 1
        self._tokens = self._numbers = self._single_rows = self._unlike_until = 0
        self.token = Token("symbol", "\n", False, 1, 0)

    def at(self, *symbols: str) -> bool:
        return self.token.text in symbols and self.token.kind != "string"

    def advance(self) -> Token:
        """Move on, and return the token that was next."""
        previous, self.token = self.token, self._scan()
        return previous

    def skip_line(self) -> None:
        """Give up on a line, so that its end is next."""
        if not self.at("\n"):
            end = self.text.find("\n", self.position)
            self.position = len(self.text) if end < 0 else end
            self.advance()

    def source(self, token: Token) -> str:
        """The line from `token` on, for a message."""
        return shorten(self.text[token.start : token.start + 100].partition("\n")[0].strip())

    def plain_rows(self, cells: bool) -> tuple[list[Floats | str], list[int]]:
        """The rows from here on that hold only numbers, or one name in a cell array, and their lines."""
        rows: list[Floats | str] = []
        lines: list[int] = []
        pattern = _NAME_ROW if cells else _NUMBER_ROW
        while True:
            if not cells and (block := self._block()) is not None:
                rows.extend(block)
                lines.extend(range(self.line - len(block), self.line))
                continue
            match = pattern.match(self.text, self.position)
            if not match or match.end() == self.position:
                return rows, lines
            row = match[1].replace("''", "'") if cells else _numbers(match[1])
            if row is None:
                return rows, lines
            if cells or len(row):
                rows.append(row)
                lines.append(self.line)
            self.position = match.end()
            self.line += bool(match[2])
            self._count(len(row))
            self._single_rows += 1
            if self._single_rows > MOST_SINGLE_ROWS:
                raise Excess(f"the tables pass the limit of {MOST_SINGLE_ROWS:,} rows that are not numbers and blanks")

    def _block(self) -> Floats | None:
        """Many lines of numbers at once. If they are not all alike, they are left to be read one by one."""
        match = self.position >= self._unlike_until and _NUMBER_LINES.match(self.text, self.position)
        if not match:
            return None
        try:
            block = np.loadtxt(match[0].replace(";", " ").splitlines(), comments=None, ndmin=2)
        except ValueError:
            self._unlike_until = match.end()
            return None
        self.position, self.line = match.end(), self.line + len(block)
        self._count(block.size)
        return block

    def _count(self, numbers: int) -> None:
        self._numbers += numbers
        if self._numbers > MOST_NUMBERS:
            raise Excess(f"the tables pass the limit of {MOST_NUMBERS:,} numbers")

    def _scan(self) -> Token:
        self._tokens += 1
        if self._tokens > MOST_TOKENS:
            raise Excess(f"the statements pass the limit of {MOST_TOKENS:,} words and symbols")
        match = _TOKEN.match(self.text, self.position)
        assert match and match.lastgroup
        kind, space = match.lastgroup, match["space"]
        text, start, line = match[kind], match.start(kind), self.line + space.count("\n")
        self.position, self.line = match.end(), line + (text == "\n")
        transposes = text == "'" and not space and (self.token.kind in ("name", "number") or self.at(")", "]", "}"))
        if text in _STRINGS and not transposes:
            if string := _STRINGS[text].match(self.text, self.position):
                kind, text, self.position = "string", string[1].replace(text * 2, text), string.end()
            else:
                kind, text = "other", text + self.text[self.position : self.position + 30].partition("\n")[0]
        return Token(kind, text, bool(space), line, start)


def _numbers(row: str) -> Floats | None:
    if ("," in row or "n" in row or "N" in row) and _UNPLAIN.search(row):
        return None
    try:
        return np.array([float(cell) for cell in row.replace(",", " ").split()])
    except ValueError:
        return None


def _without_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise Refusal("this block comment is never closed; end it with %}", text.count("\n", 0, start) + 1)
    return "".join([*kept, text[start:]])
