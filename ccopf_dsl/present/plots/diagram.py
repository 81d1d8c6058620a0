"""A schematic of the network, with an outage and what it breaks marked on it."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf_dsl.arrays import Complexes, Ints, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import chosen, place, unmarked, view_of
from ccopf_dsl.present.plots.layout import layout, spaced
from ccopf_dsl.present.threshold import Given
from ccopf_dsl.present.view import Node
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult, Verdict
from ccopf_dsl.verify.violation import EQUATIONS, Violation

_NAMED_BUSES = 40
# Callouts stand in fixed places above and below the drawing, so they never cover it or each other.
_PLACES = np.array([x + 1j * y for y in (1.17, -0.17) for x in (0.13, 0.5, 0.87)])
_OUT: style.Look = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.8, "linestyle": ""}
_BINDING: style.Look = {"marker": "D", "markersize": 6.5, "color": style.ORANGE, "mec": style.INK, "linestyle": ""}
_SYMBOLS = {"p_min": "Pmin", "p_max": "Pmax", "q_min": "Qmin", "q_max": "Qmax", "vm_min": "Vmin", "vm_max": "Vmax"}


class _Mark(NamedTuple):
    at: complex
    words: str
    colour: str


class _Sheet:
    """Where each element lies, in a unit square."""

    def __init__(self, network: Network, names: Names) -> None:
        self.names = names
        self.tables, self.topology = network.tables, Topology.of(network)
        buses, lines, closed = self.tables.buses, self.tables.dc_lines, self.topology.closed
        self.dc_f, self.dc_t = buses.rows(lines.values("from_bus")), buses.rows(lines.values("to_bus"))
        self.generator_bus = buses.rows(self.tables.generators.values("bus"))
        f, t = np.r_[self.topology.f[closed], self.dc_f], np.r_[self.topology.t[closed], self.dc_t]
        z = layout(len(buses), f, t)
        width = max(np.ptp(z.real), 1e-9)
        x, y = z.real - (z.real.max() + z.real.min()) / 2, z.imag - (z.imag.max() + z.imag.min()) / 2
        self.z: Complexes = 0.5 + x / width + 1j * (0.5 + y / max(np.ptp(y), 0.3 * width))
        self.named = len(buses) <= _NAMED_BUSES
        if self.named:
            self.z = spaced(self.z, width=0.075, height=0.11)

    def place(self, element: str, id: Id) -> complex | None:
        """None for an element with no one place, such as a user's own limit."""
        buses, branches, generators, lines = self.tables
        # Beside a named bus, so as not to cover the name.
        aside = 0.028 + 0.045j if self.named else 0
        for table, f, t, shift in (
            (buses, None, None, aside),
            (generators, self.generator_bus, self.generator_bus, -aside.conjugate()),
            (branches, self.topology.f, self.topology.t, 0),
            (lines, self.dc_f, self.dc_t, 0),
        ):
            if element == f"{table.noun} {id}" and id in table:
                row = table.position[id]
                return complex(self.z[row] if f is None or t is None else (self.z[f[row]] + self.z[t[row]]) / 2) + shift
        return None

    def lines(self, ax: Axes, f: Ints, t: Ints, **look: Any) -> None:
        if len(f):
            path = np.c_[self.z[f], self.z[t], np.full(len(f), complex(np.nan, np.nan))].ravel()
            ax.plot(path.real, path.imag, rasterized=len(f) > 5 * style.MOST_MARKS, **look)

    def branches(self, ax: Axes, rows: Ints | Mask, **look: Any) -> None:
        self.lines(ax, self.topology.f[rows], self.topology.t[rows], **look)


def network(
    result: Answer, state: str | Outage | None = None, *, ax: Axes | None = None, threshold: Given = None
) -> Figure:
    """The network after an outage, by default the most severe: what is out, what is violated and what binds.

    The layout is a schematic, not a map. The outage and the worst few violations are named.
    """
    node = chosen(view_of(result, threshold), state)
    after = node.state
    sheet, ax = _Sheet(result.study.network, node.tree.names), style.axes(ax, 5.0)
    _branches(ax, sheet, node)
    _buses(ax, sheet, after)
    out, violated, binding = _outage(sheet, after), _violations(sheet, node), _binding(sheet, result, after)
    _points(ax, [mark.at for mark in out], label="out", color=style.INK, zorder=7, **_OUT)
    _points(ax, [mark.at for mark in binding], label="binding", zorder=5, **_BINDING)
    style.mark_broken(ax, *_xy([mark.at for mark in violated]))
    callouts = [*out[:2], *violated, *binding][: len(_PLACES)]
    _call_out(ax, callouts)

    margin = 0.27 if callouts else 0.08
    ax.set(xlim=(-0.06, 1.06), ylim=(-margin, 1 + margin))
    ax.set_axis_off()
    title = "Base state" if after.parent is None else f"Outage {style.short(after.name, 28)}"
    count = len(after.violations)
    verdict = f"{count:,} violation{'s' * (count != 1)}" if after.verdict == Verdict.VIOLATED else after.verdict
    return style.finish(ax, f"{title}: {verdict}{unmarked([node])}", columns=5)


def _branches(ax: Axes, sheet: _Sheet, node: Node) -> None:
    state, table, closed = node.state, sheet.tables.branches, sheet.topology.closed.copy()
    out = table.rows(state.branches_out)
    closed[out], closed[table.rows(state.branches_closed)] = False, True
    width = float(np.clip(14 / np.sqrt(len(sheet.z)), 0.3, 1.2))
    sheet.branches(ax, closed, color="#97a3af", linewidth=width)
    on = sheet.tables.dc_lines.flags("in_service")
    on[sheet.tables.dc_lines.rows(state.dc_lines_out)] = False
    sheet.lines(ax, sheet.dc_f[on], sheet.dc_t[on], color=style.GREEN, linestyle="-.", linewidth=1.2, label="DC")
    sheet.branches(ax, out, color=style.INK, linewidth=1.8, linestyle=(0, (1, 1.5)), zorder=3)
    overloaded = table.rows(v.id for v in node.shown if v.element == f"branch {v.id}")
    sheet.branches(ax, overloaded, color=style.RED, linewidth=2.8, zorder=3)


def _buses(ax: Axes, sheet: _Sheet, state: StateResult) -> None:
    buses = sheet.tables.buses
    dead, generating = ~buses.flags("in_service"), np.zeros(len(buses), bool)
    dead[buses.rows(state.dead_buses)] = True
    generating[sheet.generator_bus[sheet.tables.generators.flags("in_service")]] = True
    size = float(np.clip(50 / np.sqrt(len(buses)), 1.2, 5))
    if sheet.named:
        for id, z, source, off in zip(buses.ids, sheet.z, generating, dead, strict=True):
            box = {"boxstyle": "square,pad=0.3" if source else "round,pad=0.25,rounding_size=0.7", "lw": 0.9}
            box |= {"fc": "#d6ebf8" if source else "white", "ec": style.BLUE if source else style.GREY}
            look: style.Look = {"ha": "center", "va": "center_baseline", "fontsize": 8, "color": style.INK, "zorder": 4}
            name = style.text(id, 9)
            name = f"\N{THIN SPACE}{name}\N{THIN SPACE}" if len(name) == 1 else name
            ax.text(z.real, z.imag, name, bbox=box | ({"ls": ":"} if off else {}), **look)
        ax.plot([], [], "s", markersize=8, color="#d6ebf8", markeredgecolor=style.BLUE, label="generator")
    else:
        if len(buses) <= 400:
            _points(ax, sheet.z[~generating], marker="o", ms=0.7 * size, mew=0, color=style.GREY, linestyle="")
        _points(ax, sheet.z[generating], marker="s", ms=size + 0.6, mew=0, color=style.BLUE, ls="", label="generator")
    beside = sheet.z[dead] + (0.028 - 0.045j if sheet.named else 0)
    _points(ax, beside, marker="v", markersize=6, color=style.INK, linestyle="", label="dead", zorder=5)


def _outage(sheet: _Sheet, state: StateResult) -> list[_Mark]:
    named = [("branch", id) for id in state.branches_out] + [("generator", id) for id in state.generators_out]
    closed = [(f"branch {id}", id, "closed") for id in state.branches_closed]
    return _marks(sheet, [*((f"{noun} {id}", id, "out") for noun, id in named), *closed], style.INK)


def _violations(sheet: _Sheet, node: Node) -> list[_Mark]:
    return _marks(
        sheet, [(v.element, v.id, _excess(v) + ", priced" * node.is_priced(v)) for v in node.shown], style.RED
    )


def _excess(violation: Violation) -> str:
    off = violation.kind in EQUATIONS or violation.kind.endswith("_step")
    side = "off" if off else "under" if violation.kind.endswith("_min") else "over"
    amount = f"{violation.amount:,.0f}" if violation.amount >= 100 else f"{violation.amount:.3g}"
    return f"{amount} {violation.unit.removesuffix(' at 1 p.u.')} {side}"


def _binding(sheet: _Sheet, result: Answer, state: StateResult) -> list[_Mark]:
    limits = (limit for limit in result.binding if limit.state == state.name and limit.kind != "coupling")
    found = [(limit.element, limit.id, f"at {_SYMBOLS.get(limit.kind, 'its limit')}") for limit in limits]
    return _marks(sheet, found[: len(_PLACES)], style.INK)


def _marks(sheet: _Sheet, found: list[tuple[str, Id, str]], colour: str) -> list[_Mark]:
    """One mark for each element that has a place, with the first words given for it."""
    marks: dict[str, _Mark] = {}
    for element, id, words in found:
        if element not in marks and (at := sheet.place(element, id)) is not None:
            named = getattr(sheet.names, element.partition(" ")[0], str)(id)
            marks[element] = _Mark(at, style.lines((style.short(element, 20), place(named), words), 21), colour)
    return list(marks.values())


def _call_out(ax: Axes, marks: list[_Mark]) -> None:
    """Leaders of the least total length never cross."""
    distance = abs(np.array([mark.at for mark in marks])[:, None] - _PLACES)
    places = min(permutations(range(len(_PLACES)), len(marks)), key=lambda to: distance[range(len(to)), to].sum())
    for mark, spot in zip(marks, _PLACES[list(places)], strict=True):
        foot = spot - (0.04 + 0.035 * mark.words.count("\n")) * 1j * np.sign(spot.imag)
        ax.plot(*_xy([mark.at, foot]), color=mark.colour, linewidth=0.5, zorder=3.5)
        ax.text(spot.real, spot.imag, mark.words, ha="center", va="center", fontsize=style.SMALL, color=mark.colour)


def _points(ax: Axes, z: Any, **look: Any) -> None:
    if len(z):
        ax.plot(*_xy(z), rasterized=len(z) > style.MOST_MARKS, **look)


def _xy(z: Any) -> tuple[Any, Any]:
    return np.real(z), np.imag(z)
