"""The report's plots, as SVG that can sit side by side in one page."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from xml.etree import ElementTree

import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

from ccopf_dsl.errors import InputError
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.diagram import network
from ccopf_dsl.present.plots.focus import chosen
from ccopf_dsl.present.plots.profiles import dispatch, loading, voltages
from ccopf_dsl.present.plots.rankings import severity
from ccopf_dsl.present.plots.risk import spread
from ccopf_dsl.present.plots.settings import controls, shedding
from ccopf_dsl.present.plots.timeline import timeline
from ccopf_dsl.present.schedule.plot import panels
from ccopf_dsl.present.shedding import shedding_nodes
from ccopf_dsl.present.view import View
from ccopf_dsl.results.state import Verdict

# Small in inches, so that the lettering is still legible when a phone shrinks the drawing.
_SIZE = {"width": 5.2, "height": 3.7}
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "ccopf"}


class Figures(NamedTuple):
    drawings: list[Markup]
    missing: list[str]
    """Why some could not be drawn."""


def figures(view: View) -> Figures:
    found = Figures([], [])
    # A page looks the same whatever style its author's own plots have.
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        # The browser draws the letters, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        for name, plot in _plots(view).items():
            ax = style.axes(None, **_SIZE)
            try:
                found.drawings.append(
                    _inline(plot(ax=ax), name, ax.get_title("left").replace(r"\$", "$").replace("\n", " "))
                )
            except InputError as error:
                found.missing.append(f"No {name} plot: {error}.")
    return found


def _plots(view: View) -> dict[str, Callable[..., Figure]]:
    if schedule := view.schedule:
        day = panels(schedule, view.threshold)
        return {name: panel for name, panel in day.items() if schedule.storage or name != "energy"}
    if not (result := view.worst.result).base.solved:
        return {}
    state, threshold = chosen(view, None).name, view.threshold

    def of_state(plot: Callable[..., Figure], **options: str) -> Callable[..., Figure]:
        return partial(plot, result, state, threshold=threshold, **options)

    plots = {"network": of_state(network)}
    if sum(node.state.verdict != Verdict.SKIPPED for node in view.outages) > 1:
        plots["severity"] = partial(severity, result, threshold=threshold)
    if result.samples:
        plots["spread"] = partial(spread, result)
    if result.study.stages and view.outages:
        plots["timeline"] = partial(timeline, result)
    if shedding_nodes(view):
        plots["shedding"] = partial(shedding, result)
    if result.study.controls:
        plots["controls"] = partial(controls, result)
    plots["voltage"] = of_state(voltages)
    if result.study.network.branches:
        plots["loading"] = of_state(loading)
    return plots | {"dispatch": of_state(dispatch), "reactive": of_state(dispatch, quantity="q")}


def _inline(figure: Figure, prefix: str, title: str) -> Markup:
    """The SVG without what would reach the rest of the page: its global style, and ids that others use too."""
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=200)
    root = ElementTree.fromstring(file.getvalue())
    for element in root.iter():
        element[:] = [child for child in element if _local(child.tag) not in ("style", "metadata")]
        element.tag = _local(element.tag)
        element.attrib = {_local(key): _relinked(_local(key), value, prefix) for key, value in element.items()}
        if "id" in element.attrib:
            element.set("id", f"{prefix}-{element.get('id')}")
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": title}
    # The serialiser escapes all text and attributes.
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def _relinked(key: str, value: str, prefix: str) -> str:
    """A hatch is linked from inside a style, and a colour starts with # too."""
    link = "#" if key == "href" else "url(#"
    return value.replace(link, f"{link}{prefix}-")


def _local(name: str) -> str:
    return name.rpartition("}")[2]
