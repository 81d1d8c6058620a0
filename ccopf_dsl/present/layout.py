"""Text for a terminal: aligned columns, and sections."""

import re
from collections.abc import Iterable, Sequence

# Control characters, line separators, the marks that reorder text, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object) -> str:
    """One line that a terminal shows as it is: whatever would steer it is spelled out, as in "\\x1b"."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


class Text(str):
    """Text that shows at the prompt as it prints."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def columns(rows: Sequence[Sequence[object]], align: str) -> list[str]:
    """Indented lines, with one "<" or ">" in `align` for each column."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  " + "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)).rstrip()
        for row in cells
    ]


def section(title: str, lines: Sequence[str], more: int = 0, where: str = "") -> list[str]:
    """A title and its lines, then a count of those left out. Nothing, if there are no lines."""
    rest = [f"  ... and {more:,} more{where}"] if more > 0 else []
    return [title, *lines, *rest] if lines else []


def joined(sections: Iterable[Sequence[str]]) -> Text:
    return Text("\n\n".join("\n".join(map(plain, lines)) for lines in sections if lines))
