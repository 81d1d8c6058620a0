"""An answer that is a headline and a few small tables, shown alike as text, in a notebook and on a page."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

from attrs import evolve

from ccopf_dsl.describe.display import html_table
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import FilePath, as_path
from ccopf_dsl.present.layout import columns, joined, section
from ccopf_dsl.present.threshold import Given, Threshold

_ROWS, _ROWS_ON_A_PAGE = 5, 50


class Part(NamedTuple):
    title: str
    head: Sequence[str]
    rows: Sequence[Sequence[object]]
    total: int = 0
    """The number of rows in all, of which these are the first."""
    words: int = 1
    """The columns of words, which come before those of figures."""


class Brief:
    """A subclass has a field `threshold`."""

    __slots__ = ()

    def _headline(self) -> str:
        raise NotImplementedError

    def _parts(self, most: int) -> Iterator[Part]:
        raise NotImplementedError

    def _with(self: Any, threshold: Given) -> "Brief":
        return self if threshold is None else evolve(self, threshold=Threshold.of(threshold))

    def summary(self, *, threshold: Given = None) -> str:
        """In one screen."""
        brief = self._with(threshold)
        sections = [[brief._headline()]]
        for title, head, rows, total, words in brief._parts(_ROWS):
            align = ("<" * words).ljust(len(head), ">")
            sections.append(
                section(title, columns([head] * any(head) + [*rows], align) if rows else [], total - len(rows))
            )
        return joined(sections)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>" + "".join(html_table(*part[:4]) for part in self._parts(_ROWS))

    def write_report(self, path: FilePath, *, threshold: Given = None) -> None:
        """Write one self-contained HTML page, with longer lists than the summary's."""
        from ccopf_dsl.present.report import environment

        brief = self._with(threshold)
        content = {"headline": brief._headline(), "parts": list(brief._parts(_ROWS_ON_A_PAGE))}
        write_atomically(as_path(path), environment().get_template("brief.html").render(content))
