"""Outage lists as text with a separator."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lists.rows import MOST_ROWS, MOST_TITLE_ROWS, NO_HEADER, Row, clean, find_header, read_rows
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.text import FilePath, read_text

MOST_CHARACTERS = 32 * 2**20
SEPARATORS = ",;\t| "


def read_csv(path: FilePath, network: Network, *, skip_invalid: bool = False) -> tuple[Outage, ...]:
    text = read_text(path)
    if len(text) > MOST_CHARACTERS or text.count("\n") > MOST_ROWS:
        raise InputError(
            at(path, None, f"the list passes the limit of {MOST_CHARACTERS >> 20} MB or {MOST_ROWS:,} lines")
        )
    scores = {separator: _score(path, text, separator) for separator in SEPARATORS}
    separator = max(scores, key=scores.__getitem__)
    if not scores[separator]:
        raise InputError(at(path, None, NO_HEADER))
    return read_rows(str(path), list(text_rows(path, text, separator)), network, skip=skip_invalid)


def _score(path: FilePath, text: str, separator: str) -> int:
    """The separator is the one under which the header names the most columns."""
    head: list[Row] = []
    with suppress(InputError):  # With the right separator the same fault comes again, and is reported.
        head.extend(islice(text_rows(path, text[:100_000], separator), MOST_TITLE_ROWS))
    score, start = find_header(head)
    # Blanks also part the words of a title, so there every word must be a column.
    return 0 if score and separator == " " and score < sum(map(bool, head[start][1])) else score


def text_rows(path: FilePath, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text + "\n\0"), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # The text holds no NUL, so the one added above marks its end, and shows a quote that ran into it.
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                raise csv.Error
            if any(cleaned := list(map(clean, cells))):
                yield line, cleaned
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(at(path, line, "a quotation mark is never closed, or a value is far too long")) from None
