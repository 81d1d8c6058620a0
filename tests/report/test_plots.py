"""What the plots draw, read back from their axes."""

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from ccopf_dsl import Bus, Generator, InputError, Network, Outage, Study, cases, n_minus_1, plots
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.present.plots.layout import layout

OF_ONE_RESULT = [plots.voltages, plots.dispatch, plots.loading, plots.severity, plots.network]


def line(figure, label):
    (found,) = (one for one in figure.axes[0].lines if one.get_label() == label)
    return found


def bars(figure, label):
    (found,) = (one for one in figure.axes[0].containers if one.get_label() == label)
    return list(found.datavalues)


def rows(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def notes(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_matplotlib_is_loaded_only_for_plots_and_pyplot_never():
    script = """
import sys, ccopf_dsl
result = ccopf_dsl.Study(ccopf_dsl.cases.ieee14()).check()
result._repr_html_()
assert "matplotlib" not in sys.modules
import matplotlib
before = dict(dict.items(matplotlib.rcParams))
assert ccopf_dsl.plots.voltages(result)._repr_png_().startswith(b"\\x89PNG")
assert dict(dict.items(matplotlib.rcParams)) == before
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("plot", OF_ONE_RESULT)
def test_a_plot_draws_on_the_given_axes_alone(plot, secure):
    figure = Figure()
    mine, other = figure.subfigures(1, 2)[0].subplots(1, 2)
    assert plot(secure, ax=mine) is figure
    assert mine.has_data()
    assert not other.has_data()


def test_voltages_are_those_of_both_states(secure):
    figure = plots.voltages(secure, Outage(branch=16))
    assert list(line(figure, "before").get_ydata()) == list(secure.base.operating.vm)
    assert list(line(figure, "after").get_ydata()) == list(secure.state("branch:16").operating.vm)
    assert list(line(figure, "limit").get_ydata()) == [0.94, 0.94]


def test_a_low_voltage_has_a_mark_of_its_own(feeder):
    weak = feeder.with_branches("spur", r=1.5)
    figure = plots.voltages(Study(weak).check())
    # v (1 − v) = r p on a resistive spur.
    assert line(figure, "violated").get_xydata() == pytest.approx(np.array([[2, 0.5 + 0.1**0.5]]), abs=1e-3)


def test_dispatch_is_the_papers(secure):
    figure = plots.dispatch(secure, "branch:10")
    assert bars(figure, "before") == pytest.approx([129.99, 113.80, 0, 24.68, 0], abs=0.02)
    assert bars(figure, "after")[1:] == pytest.approx([113.80, 0, 24.68, 0], abs=0.02)
    assert bars(plots.dispatch(secure, "branch:10", quantity="q"), "after")[3] == pytest.approx(24, abs=0.01)


def test_of_many_generators_the_one_past_its_limit_comes_first(feeder):
    units = [Generator(k, "town", p=k / 10, p_max=0.05 if k == 1 else 9, holds_voltage=False) for k in range(1, 30)]
    figure = plots.dispatch(Study(feeder.replace(generators=[*feeder.generators, *units])).check())
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()][:3] == ["1", "plant", "29"]
    assert "12 most affected or largest of 30" in figure.axes[0].get_xlabel()


@pytest.mark.parametrize("emergency", [1, 1.5])
def test_loading_is_a_share_of_the_normal_rating(feeder, emergency):
    figure = plots.loading(Study(feeder, [Outage(branch="a")], emergency_rating=emergency).check())
    assert rows(figure) == ["b (source–town)", "a (source–town)"]
    assert bars(figure, "before") == pytest.approx([100 * 50 / 60] * 2, rel=1e-3)
    assert bars(figure, "after") == pytest.approx([100 * 100 / 60, 0], rel=1e-3)
    assert list(line(figure, "violated").get_xdata()) == pytest.approx([100 * 100 / 60], rel=1e-3)
    assert notes(figure) == ["out"]
    limits_after = [marks.get_segments()[0][0, 0] for marks in figure.axes[0].collections]
    assert limits_after == pytest.approx([150] if emergency == 1.5 else [])


def test_without_ratings_loading_is_in_mva(feeder):
    figure = plots.loading(Study(feeder.with_branches(["a", "b"], rating=None)).check())
    assert bars(figure, "base state") == pytest.approx([50, 50, 10], rel=1e-3)
    assert "MVA" in figure.axes[0].get_xlabel()


def test_severity_puts_a_collapse_first_and_leaves_out_what_passes(feeder):
    figure = plots.severity(
        Study(feeder.with_branches("b", x=1, rating=6).with_branches("a", rating=99.5), n_minus_1(feeder)).check()
    )
    assert rows(figure) == ["branch:a", "branch:b"]
    assert notes(figure) == ["collapsed", "branch a: 100.51%"]
    assert figure.axes[0].get_title("left") == "Outages that fail: 2 of 3"


def test_severity_shows_the_worst_of_thousands(large):
    figure = plots.severity(large)
    assert [name[:-1] for name in rows(figure)] == [f"branch:{k}" for k in range(1000, 994, -1) for _ in "ab"]


def test_the_diagram_names_the_outage_and_what_it_breaks(feeder):
    result = Study(feeder, n_minus_1(feeder)).check()
    figure = plots.network(result, "branch:a")
    assert {"branch a\nout", "branch b\n40 MVA over"} <= set(notes(figure))
    assert len(line(plots.network(result, "branch:spur"), "dead").get_xdata()) == 1


def test_costs_are_grouped_and_say_what_is_not_secure(secure, insecure, feeder):
    figure = plots.costs({"one": {"x": secure, "y": insecure}, "two": {"y": Study(feeder).check()}})
    assert rows(figure) == ["one", "two"]
    first, second, third = notes(figure)
    assert (first[:7], second[-10:], third) == ("5,862.9", ", insecure", "no cost")
    assert len({patch.get_hatch() for patch in figure.axes[0].patches}) == 2


@pytest.mark.filterwarnings("ignore:Glyph")
def test_dollars_are_not_mathtext(oddly_named):
    file = io.BytesIO()
    plots.costs({r"$\oops{$": {r"$\oops{$": oddly_named}}).savefig(file, format="svg")
    assert file.getvalue().count(rb"\oops{") == 2


def test_a_single_bus_can_be_drawn():
    result = Study(Network(buses=[Bus(1, p_load=5, reference=True)], generators=[Generator(1, 1)])).check()
    assert bars(plots.dispatch(result), "base state") == pytest.approx([5])
    for plot in (plots.voltages, plots.loading, plots.network):
        assert plot(result)._repr_png_()


def test_mistakes_are_explained(secure, feeder):
    for call, words in [
        (lambda: plots.voltages(secure.study), "needs a Result, not a Study"),
        (lambda: plots.voltages(secure, "branch:55"), "the states are base, branch:5"),
        (lambda: plots.voltages(secure, ax=Figure()), "give one matplotlib Axes"),
        (lambda: plots.dispatch(secure, quantity="s"), "choose from p, q"),
        (lambda: plots.severity(Study(feeder).check()), "no solved outages"),
        (lambda: plots.loading(Study(feeder.with_load_scaled(1e4)).check()), "no voltages or outputs to plot"),
        (lambda: plots.costs([secure]), "give results by label"),
        (lambda: plots.costs({"one": 5862.94}), "'one' holds a float"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_the_layout_repeats_and_keeps_buses_apart():
    topology = Topology.of(cases.ieee14())
    z = layout(14, topology.f, topology.t)
    assert np.array_equal(z, layout(14, topology.f, topology.t))
    assert pdist(np.c_[z.real, z.imag]).min() > 0.5


def test_a_lattice_of_3000_buses_unfolds():
    bus = np.arange(3000).reshape(50, 60)
    z = layout(3000, np.r_[bus[:-1].ravel(), bus[:, :-1].ravel()], np.r_[bus[1:].ravel(), bus[:, 1:].ravel()])[bus]
    turn = ((z[1:, :-1] - z[:-1, :-1]).conj() * (z[:-1, 1:] - z[:-1, :-1])).imag
    assert abs(np.sign(turn).mean()) > 0.99


@pytest.mark.parametrize(("size", "f", "t"), [(5, [], []), (6, [0, 1, 3], [1, 2, 4]), (4, [0, 1, 2], [1, 2, 3])])
def test_islands_and_chains_get_distinct_places(size, f, t):
    z = layout(size, np.array(f, int), np.array(t, int))
    assert pdist(np.c_[z.real, z.imag]).min() > 0.5
