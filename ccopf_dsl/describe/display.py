"""How values show at the prompt and in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import attrs

MOST_ROWS = 10


def given(value: Any) -> dict[str, Any]:
    """The arguments that differ from their defaults."""
    found = {}
    for field in attrs.fields(type(value)):
        default: Any = field.default
        default = default.factory() if hasattr(default, "factory") else default
        default = field.converter(default) if field.converter and default is not attrs.NOTHING else default
        own = getattr(value, field.name)
        if field.init and not (type(own) in (type(default), int, float) and own == default):
            found[field.alias] = own
    return found


def call_text(value: Any) -> str:
    """The shortest call that makes this value. A user's own rule may be a plain class."""
    arguments = given(value) if attrs.has(type(value)) else getattr(value, "__dict__", {})
    return f"{type(value).__name__}({', '.join(f'{name}={own!r}' for name, own in arguments.items())})"


def html_table(caption: str, headings: Sequence[str], rows: Iterable[Sequence[object]], count: int = 0) -> str:
    """With every cell as text. `count` is the number of rows in all, of which these are the first."""
    lines = [_html_row("td", row) for row in rows]
    caption += f": the first {len(lines)} of {count:,}" * (count > len(lines))
    head = _html_row("th", headings) if headings else ""
    title = f'<caption style="caption-side: top; text-align: left">{escape(caption)}</caption>'
    return f"<table>{title}<thead>{head}</thead><tbody>{''.join(lines)}</tbody></table>" if lines else ""


def values_table(caption: str, values: Sequence[Any]) -> str:
    """The first few, with a column for each argument that any of them gives."""
    shown = values[:MOST_ROWS]
    used = {name for value in shown for name in given(value)}
    fields = [field for field in attrs.fields(type(shown[0])) if field.alias in used] if shown else []
    rows = ([getattr(value, field.name) for field in fields] for value in shown)
    return html_table(caption, [field.alias for field in fields], rows, len(values))


def _html_row(tag: str, cells: Sequence[object]) -> str:
    texts = (f"{cell:.6g}" if isinstance(cell, float) else "" if cell is None else str(cell) for cell in cells)
    return f"<tr>{''.join(f'<{tag}>{escape(text[:300])}</{tag}>' for text in texts)}</tr>"
