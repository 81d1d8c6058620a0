"""Objectives, controls, shedding and penalties, in plots and in the report."""

import re

import pytest
from priced_samples import compensator, corrected, hosting, priced, priced_in_base, shed_twice, tapped
from pytest import approx
from result_samples import MARKUP, overloaded, pair, secured

from ccopf_dsl import InputError, Penalty, Study, plots
from ccopf_dsl.present import report
from ccopf_dsl.present.view import View


def page(result):
    return report.page(View(result))


def marks(figure):
    return {line.get_label(): list(line.get_xdata()) for line in figure.axes[0].lines}


def bars(figure):
    return [bar.get_width() for bar in figure.axes[0].patches]


def test_controls_are_placed_in_their_ranges():
    assert marks(plots.controls(tapped()))["case's own"] == approx([39, 34.5, 16, 47.5])
    moved = marks(plots.controls(corrected()))
    assert (moved["case's own"], moved["after"]) == ([75], [approx(50, abs=0.25)])
    assert "after" not in marks(plots.controls(corrected(), "base"))


def test_shed_load_and_objectives_are_bars():
    assert bars(plots.shedding(shed_twice())) == approx([100, 100], abs=0.01)
    figure = plots.costs({"shed": shed_twice(), "priced": priced()}, quantity="objective")
    assert bars(figure) == approx([153_000, 1100], rel=1e-4)
    assert "sheds load" in figure.axes[0].texts[0].get_text()


def test_priced_outages_have_a_key_of_their_own():
    assert [text.get_text() for text in plots.severity(priced()).axes[0].get_legend().texts] == ["priced"]


def test_a_plot_with_nothing_to_show_says_so():
    with pytest.raises(InputError, match="no controls"):
        plots.controls(secured())
    with pytest.raises(InputError, match="sheds no load"):
        plots.shedding(secured())
    with pytest.raises(InputError, match="one unit"):
        plots.costs({"a": secured(), "b": hosting()}, quantity="objective")


@pytest.mark.parametrize(
    ("sample", "opening", "below"),
    [
        (shed_twice, ["It sheds 100 MW", "for shed load"], ["100 MW at bus 2", 'aria-label="Shed load"']),
        (
            priced_in_base,
            ["What to fix first", "(priced)</b> in the base state"],
            ["priced violations in the base state</td>", "Priced limits"],
        ),
        (hosting, ["greatest output(1)", "objective above"], ["Gain (MW)", "Price (MW per MW)", "Proof by"]),
        (tapped, ["least losses", "Without steps"], ["0.9 to 1.1", "tap (3), on steps"]),
        (corrected, ["secure"], ["shift of branch 1 moves from", 'aria-label="Controls, outage branch:3"']),
    ],
)
def test_the_page_and_the_notebook_show_them(sample, opening, below):
    fragment, whole = sample()._repr_html_(), page(sample())
    assert [words for words in opening if words not in fragment] == []
    assert [words for words in [*opening, *below] if words not in whole] == []


def test_a_hatched_bar_keeps_its_pattern_in_the_page():
    whole = page(overloaded().study.replace(penalty=Penalty(flow=5)).solve())
    patterns = set(re.findall(r"fill: url\(#([^)]+)\)", whole))
    assert patterns
    assert patterns <= set(re.findall(r'<pattern id="([^"]+)"', whole))
    assert 'fill="#e69f00"' in whole


def test_a_users_control_stays_text():
    whole = page(Study(pair(), controls=[compensator(MARKUP, r"$\oops{$<b>")]).solve())
    assert "<script" not in whole
    assert "$<b>" not in whole
    assert "&lt;script&gt;alert(1)" in whole
