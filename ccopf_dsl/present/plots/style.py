"""What the plots share. Each meaning has a colour that colour-blind readers can tell, and also a shape."""

import io
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import InputError

# From Okabe and Ito's palette.
BLUE, SKY, ORANGE, RED, GREEN, PINK = "#0072b2", "#56b4e9", "#e69f00", "#c44400", "#009e73", "#cc79a7"
INK, GREY, PALE = "#1f2933", "#66727f", "#c9d1d9"

Look: TypeAlias = dict[str, Any]
Words: TypeAlias = str | tuple[str, ...]
"""One line or several."""
BEFORE: Look = {"facecolor": PALE, "edgecolor": GREY, "linewidth": 0.6}
AFTER: Look = {"facecolor": BLUE, "edgecolor": BLUE, "linewidth": 0.6}
LIMIT: Look = {"color": INK, "linewidth": 1.0, "linestyle": (0, (4, 2))}
BROKEN: Look = {"marker": "X", "markersize": 9, "color": RED, "markeredgecolor": "white", "linestyle": ""}
SMALL = 9
MOST_MARKS = 1000
"""More marks than this go into a vector file as one picture, which bounds its size."""
_ORDER: dict[object, int] = {"limit": 1, "limit after": 2, "violated": 3}


class _Figure(Figure):
    """Shows itself in a notebook, which a figure made without pyplot does not."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def axes(ax: Axes | None, height: float = 3.8, width: float = 6.8) -> Axes:
    """The caller's axes, or else those of a new figure that pyplot knows nothing of."""
    if ax is None:
        return _Figure(figsize=(width, height), layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}; give one matplotlib Axes, or leave it out")
    return ax


def stacked_axes(heights: Sequence[float]) -> list[Axes]:
    """Those of a new figure, one above another, with these heights in inches."""
    figure = _Figure(figsize=(6.8, sum(heights) + 0.6 * len(heights)), layout="constrained")
    return list(figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0])


def short(name: object, most: int) -> str:
    """One printable line of at most `most` letters. Long names often differ only at the end, so that is kept."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return line if len(line) <= most else f"{line[: most - most // 3 - 1]}…{line[-(most // 3) :]}"


def text(words: object, most: int = 200) -> str:
    """Words that matplotlib draws as they are written: a pair of $ would start mathtext."""
    return short(words, most).replace("$", r"\$")


def lines(words: Words, most: int = 200) -> str:
    return "\n".join(text(line, most) for line in ([words] if isinstance(words, str) else words) if line)


def note(ax: Axes, words: Words, at: tuple[Any, Any], offset: tuple[float, float], **look: Any) -> None:
    """Writes `words` a few points from a mark."""
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.8}
    usual: Look = {"fontsize": SMALL - 0.5, "color": INK, "va": "center", "bbox": backing, "zorder": 8}
    ax.annotate(lines(words), at, offset, textcoords="offset points", **usual | look)


def mark_broken(ax: Axes, x: Floats, y: Floats) -> None:
    if len(x):
        crowded: Look = {"markersize": 5, "markeredgewidth": 0.3} if len(x) > 30 else {}
        ax.plot(x, y, label="violated", zorder=5, rasterized=len(x) > MOST_MARKS, **BROKEN | crowded)


def name_ticks(ax: Axes, ids: Iterable[object]) -> None:
    names = [text(id, 18) for id in ids]
    upright = len(names) * (max(map(len, names), default=0) + 1) <= 56
    ax.set_xticks(range(len(names)), names, rotation=0 if upright else 90)
    if isinstance(figure := ax.figure, _Figure) and not upright:
        figure.set_figheight(max(figure.get_figheight(), 3.3 + 0.08 * max(map(len, names))))


def name_rows(ax: Axes, names: Sequence[Words]) -> None:
    """Names horizontal bars from the top down. A few bars stay as slim as several would be."""
    labels = [lines(name, 26 if isinstance(name, str) else 30) for name in names]
    ax.set_yticks(range(len(names)), labels, linespacing=0.95)
    if isinstance(figure := ax.figure, _Figure) and any("\n" in label for label in labels):
        figure.set_figheight(max(figure.get_figheight(), 1.3 + 0.38 * len(names)))
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def frame(ax: Axes, *, x: str = "", y: str = "", grid: Any = "y") -> None:
    ax.set_xlabel("\n".join(map(text, x.splitlines())), fontsize=SMALL)
    ax.set_ylabel(text(y), fontsize=SMALL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=SMALL, color=GREY)
    ax.grid(axis=grid, color=PALE, linewidth=0.5, alpha=0.6)
    ax.set_axisbelow(True)


def finish(ax: Axes, title: str, keys: Sequence[Artist] = (), columns: int = 4) -> Figure:
    """Puts the title and the legend above the data, where they hide nothing, and returns the whole figure."""
    figure = ax.figure.figure
    keys = keys or sorted(ax.get_legend_handles_labels()[0], key=lambda key: _ORDER.get(key.get_label(), 0))
    rows = -(-len(keys) // columns)
    if keys:
        above = offset_copy(ax.transAxes, figure, y=2, units="points")
        tight = {"borderaxespad": 0, "borderpad": 0.2, "columnspacing": 1.1, "handletextpad": 0.4, "handlelength": 1.6}
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "bbox_transform": above} | tight
        ax.legend(handles=keys, ncols=columns, frameon=False, fontsize=SMALL, **place)
    ax.set_title(lines(tuple(title.splitlines())), loc="left", fontsize=10.5, fontweight="bold", pad=8 + 13.5 * rows)
    return figure
