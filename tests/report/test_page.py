"""The report and the notebook view, as text and in a real browser."""

import re
from functools import cache
from html import unescape

import matplotlib
import pytest
from browser import chromium
from paper_network import thermal

from ccopf_dsl import InputError, Outage, Result, Study, n_minus_1

PHONE, DESK = (360, 740), (1280, 720)
HARMLESS = {
    *("html", "head", "meta", "link", "title", "style", "body", "main", "header", "section", "h2", "div", "p", "span"),
    *("a", "b", "code", "ol", "ul", "li", "dl", "dt", "dd", "table", "thead", "tbody", "tr", "th", "td"),
    *("svg", "defs", "g", "path", "use", "text", "tspan", "clipPath", "rect", "pattern", "image"),
}


@pytest.fixture(scope="module")
def page(request, tmp_path_factory):
    """The report of the fixture with this name, written once."""

    @cache
    def written(name):
        path = tmp_path_factory.mktemp("report") / "page.html"
        request.getfixturevalue(name).write_report(path)
        return path

    return written


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as running:
        yield running


def words(html):
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", html, flags=re.DOTALL)).split())


def text_of(result, folder):
    result.write_report(folder / "page.html")
    return words((folder / "page.html").read_text("utf-8"))


def test_a_secure_page_opens_with_cost_price_and_binding_limits(page):
    opening = words(page("secure").read_text("utf-8")).partition("A closer look")[0]
    assert re.search(
        r"secure .* Cost 5,862\.9\d .* Price of security 491\.4\d .* What binds .* What to do next", opening
    )


@pytest.mark.parametrize("name", ["secure", "insecure"])
def test_page_and_terminal_give_the_same_steps(name, page, request):
    steps = request.getfixturevalue(name).explain().partition("What to do next\n")[2].splitlines()
    text = words(page(name).read_text("utf-8"))
    assert steps
    assert all(re.sub("[ `]", "", step.removeprefix("  - ")) in text.replace(" ", "") for step in steps)


def test_a_loaded_result_gives_the_same_page_in_any_style(secure, page, tmp_path):
    with matplotlib.rc_context({"text.color": "white", "font.size": 30}):
        Result.from_json(secure.to_json()).write_report(tmp_path / "new" / "again.html")
        assert (matplotlib.rcParams["font.size"], matplotlib.rcParams["svg.fonttype"]) == (30, "path")
    assert (tmp_path / "new" / "again.html").read_bytes() == page("secure").read_bytes()


def test_thousands_of_outages_are_counted(page):
    text = words(page("large").read_text("utf-8"))
    assert "fails 2,000 of 2,000 outages" in text
    assert "loss of line 1000a, bus 0 to bus 1000 line 1000b (bus 0 to bus 1000) is at 183% of 6 MVA" in text
    assert "1,980 more are not shown: 1,980 violated" in text
    assert page("large").stat().st_size < 1_000_000


def test_a_check_without_costs_with_collapsed_and_skipped_states(feeder, tmp_path):
    grid = feeder.with_branches("b", x=1).with_branches("a", rating=200)
    text = text_of(Study(grid, n_minus_1(grid), islands="skip").check(), tmp_path)
    for part in (
        "the case has no costs",
        "1 collapsed, 1 skipped",
        "branch:a collapsed loss of line a, bus source to bus town no steady state",
        "branch:spur skipped",
    ):
        assert part in text


def test_an_infeasible_plain_opf_shows_the_nearest_point(tmp_path):
    text = text_of(Study(thermal().with_load_scaled(4)).solve(), tmp_path)
    for part in ("plain OPF infeasible", "the load is 1036 MW", "Violations in the base state"):
        assert part in text
    assert "Price of security" not in text


def test_results_with_no_point_say_why(feeder, tmp_path):
    stopped = Study(thermal(), [Outage(branch=5)]).solve(time_limit=1e-9)
    assert re.search("failed .* Stopped: .*time limit", text_of(stopped, tmp_path))
    assert "found no steady state" in text_of(Study(feeder.with_load_scaled(1e4)).check(), tmp_path)
    with pytest.raises(InputError, match="this is a folder"):
        stopped.write_report(tmp_path)


@pytest.mark.parametrize("size", [PHONE, DESK])
@pytest.mark.parametrize("name", ["secure", "insecure", "oddly_named", "large"])
@pytest.mark.browser
def test_a_page_fits_and_needs_nothing_else(name, size, page, browser):
    browser.open(page(name), *size)
    assert browser.value("document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    assert browser.value("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)")
    assert [url for url in browser.requests() if not url.startswith("data:")] == [page(name).as_uri()]
    assert set(browser.value("[...document.querySelectorAll('*')].map(e => e.localName)")) <= HARMLESS
    assert browser.value("[...document.querySelectorAll('svg')].map(e => e.clientHeight > 200)") == [True] * 6
    ids = browser.value("[...document.querySelectorAll('[id]')].map(e => e.id)")
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:href="|url\()#([^")]+)', page(name).read_text("utf-8"))) <= set(ids)


@pytest.mark.parametrize("size", [PHONE, DESK])
@pytest.mark.parametrize("name", ["secure", "insecure", "large"])
@pytest.mark.browser
def test_the_first_screen_says_what_to_do(name, size, page, browser):
    browser.open(page(name), *size)
    for selector in [".findings li"] if size == PHONE else [".findings li:last-child", ".steps li"]:
        assert 0 < browser.value(f"document.querySelector('{selector}').getBoundingClientRect().bottom") < size[1]


@pytest.mark.browser
def test_names_stay_text_in_the_page_and_its_drawings(page, browser):
    browser.open(page("oddly_named"), *DESK)
    names = {"<script>alert(1)</script>", "=1+1", "$5 or $6"}
    cells, labels = (
        set(browser.value(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent)"))
        for selector in ("td", "svg text")
    )
    assert names <= cells
    # A drawing names an outage together with what it takes out.
    assert {"outage <script>alert(1)</script>", "=1+1: line <b>", "$5 or $6: line ]]>&amp;"} <= labels
    assert browser.value("document.title") == "</title><marquee>: insecure"
    assert browser.value("document.querySelectorAll('style').length") == 1
    assert not re.search("[\x00\x1b\u202e]", page("oddly_named").read_text("utf-8"))


@pytest.mark.browser
def test_the_notebook_view_leaves_the_notebook_alone(oddly_named, browser, tmp_path):
    host = '<div id="host"><p class="caption badge">a <code>b</code></p><ol class="pair"><li>c</ol></div>'
    styles = """[document.body, ...document.querySelectorAll('#host *')].map(getComputedStyle)
        .map(s => [s.font, s.color, s.background, s.margin, s.padding, s.display].join())"""
    looks = []
    for number, view in enumerate(["", oddly_named._repr_html_()]):
        path = tmp_path / f"{number}.html"
        path.write_text(f"<!doctype html><meta charset=utf-8>{host}{view}", "utf-8")
        browser.open(path, *DESK)
        looks.append(browser.value(styles))
    assert looks[0] == looks[1]
    assert "<script>alert(1)</script>" in browser.value("document.body.innerText")
    selectors = """(function all(rules) { return [...rules].flatMap(r => r.selectorText ?? all(r.cssRules)) })
        ([...document.styleSheets].flatMap(sheet => [...sheet.cssRules]))"""
    assert {selector.split()[0] for selector in ",".join(browser.value(selectors)).split(",")} == {".ccopf"}
