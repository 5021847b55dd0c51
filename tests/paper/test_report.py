"""The report, as text and in a browser."""

import re
from dataclasses import replace
from types import SimpleNamespace

import pytest

from replicate.paper.claims import Claim
from replicate.paper.figures import FIGURES
from replicate.paper.report import page, write_report

MARKUP = "<b id='injected'>mu* < 1 & more</b>"
CLAIMS = [
    Claim(MARKUP, "0.96", "1.10", "coarse", "0.01"),
    Claim(
        "tau", "below 1e-5 " * 9, "-2.6e-04 at N = 25 " * 9, "differs", "± 15%", f"1e-3 {MARKUP}"
    ),
]


@pytest.fixture(scope="module")
def report(quick_results, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(quick_results, CLAIMS, None, path, 12.0)
    return path


@pytest.fixture
def text_of(quick_results, tmp_path, monkeypatch):
    """The text of a report without its figures, which take most of the time."""
    monkeypatch.setattr(page, "FIGURES", {})

    def text(comparison=None, **runs):
        found = {name: run for name, run in {**quick_results.runs, **runs}.items() if run}
        path = tmp_path / "report.html"
        write_report(replace(quick_results, runs=found), CLAIMS, comparison, path, 1.0)
        return " ".join(path.read_text(encoding="utf-8").split())

    return text


@pytest.fixture
def browser(chromium, report):
    chromium.get(report.as_uri())
    return chromium


def find(browser, selector):
    return browser.find_element("css selector", selector)


def shown(browser):
    cells = browser.find_elements("css selector", "[data-shows]")
    return {cell.get_attribute("data-shows"): cell.text for cell in cells}


def click(browser, branch, mu):
    from selenium.webdriver import ActionChains

    browser.execute_script("document.getElementById('diagram').scrollIntoView({block: 'center'})")
    point = find(browser, f".point[data-branch='{branch}'][data-mu='{mu}']")
    ActionChains(browser, duration=0).click(point).perform()


def jet_height(browser):
    """Where the shown flow is brightest at x = 20, as a share of the channel's height."""
    return browser.execute_script("""
        const flow = document.getElementById("flow");
        return flow.decode().then(() => {
            const [width, height] = [flow.naturalWidth, flow.naturalHeight];
            const canvas = new OffscreenCanvas(width, height).getContext("2d");
            canvas.drawImage(flow, 0, 0);
            const column = canvas.getImageData(0.4 * width, 0, 1, height).data;
            const green = column.filter((_, k) => k % 4 === 1).map((g) => (g < 255 ? g : 0));
            const top = Math.max(...green);
            return 1 - (green.indexOf(top) + green.lastIndexOf(top)) / 2 / height;
        });
    """)


def test_the_report_is_small_and_refers_to_nothing_outside_itself(report):
    text = report.read_text(encoding="utf-8")
    targets = re.findall(r'(?:src|href|data-flow)="([^"]*)"', text)
    assert len(targets) > len(FIGURES)
    assert all(target.startswith(("data:image/png;", "#")) for target in targets)
    assert not re.search(r"://|url\(|@import", text)
    assert len(text) < 5e6


def test_mismatches_and_skipped_comparisons_are_listed(text_of):
    text = text_of(SimpleNamespace(checked=1234, mismatches=["beta < tau"], skipped=["the step"]))
    assert "Checked: 1,234. Mismatches: 1." in text
    assert "<li>beta &lt; tau</li>" in text
    assert "<li>the step</li>" in text


def test_the_crosscheck_is_shown_beside_ours_or_said_to_be_missing(text_of, quick_results):
    errors = {"velocity": 1e-4, "pressure": 2e-4, "seconds": 0.5}
    summary = {
        "n": 1,
        "agree": False,
        "offline_seconds": {"ours": 1, "rbnics": 2},
        "tolerances": {"velocity": 1e-8},
        "differences": {"velocity": 3e-4},
        "eigenvalues": {"velocity": {"ours": [5.0], "rbnics": [6.0]}},
        "points": [{"mu": 1.5, "ours": errors, "rbnics": errors | {"velocity": 4e-4}}],
    }
    text = text_of(crosscheck=replace(quick_results["pod"], summary=summary))
    assert "The two do not agree." in text
    assert "<td>1.0000e-04</td><td>4.0000e-04</td>" in text
    assert "<td>5.00000000e+00</td><td>6.00000000e+00</td>" in text
    assert "RBniCS is not installed" in text_of(crosscheck=None)


@pytest.mark.browser
def test_the_page_shows_its_banner_its_claims_as_text_and_every_figure(browser):
    assert find(browser, "#coarse").text.startswith("Coarse mesh, not the paper's size.")
    assert find(browser, "#verdicts td").text == MARKUP
    assert "not compared" in find(browser, "#comparison").text
    for spec in FIGURES.values():
        assert find(browser, f"#{spec.stem} img").get_property("naturalWidth") > 500
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


@pytest.mark.browser
def test_a_difference_has_its_cause_and_no_number_breaks_at_any_width(browser):
    assert find(browser, "#verdicts .cause").text == f"Cause. 1e-3 {MARKUP}"
    checked, broken = browser.execute_script(r"""
        const main = document.querySelector("main"), numbers = [], broken = new Set();
        const texts = document.createTreeWalker(main, NodeFilter.SHOW_TEXT);
        while (texts.nextNode())
            for (const match of texts.currentNode.data.matchAll(/-?\d[\d.,]*(e[-+]?\d+)?/g)) {
                numbers.push(new Range());
                numbers.at(-1).setStart(texts.currentNode, match.index);
                numbers.at(-1).setEnd(texts.currentNode, match.index + match[0].length);
            }
        for (let width = 300; width < 900; width += 13) {
            main.style.width = `${width}px`;
            for (const number of numbers)
                if (number.getClientRects().length > 1) broken.add(number.toString());
        }
        return [numbers.length, [...broken]];
    """)
    assert (checked > 100, broken) == (True, [])


@pytest.mark.browser
def test_clicking_a_point_shows_its_flow_and_its_numbers(browser, quick_results):
    heights = {}
    for branch in ("upper", "symmetric", "lower"):
        click(browser, branch, 0.6)
        (solve,) = quick_results.store.solves(run=quick_results["sweep"], mu=0.6, branch=branch)
        numbers, heights[branch] = shown(browser), jet_height(browser)
        assert (numbers["branch"], numbers["mu"]) == (branch, "0.6")
        assert float(numbers["vy"]) == pytest.approx(solve.outputs["vy"], abs=1e-5)
        assert float(numbers["pressure"]) == pytest.approx(solve.outputs["p_inlet"], abs=1e-4)
    assert heights["upper"] > 0.6 > heights["symmetric"] > 0.4 > heights["lower"]


@pytest.mark.browser
def test_the_arrow_keys_follow_a_branch_and_change_it(browser):
    from selenium.webdriver import Keys

    click(browser, "lower", 0.5)
    flows = set()
    for key, expected in [
        (Keys.LEFT, ("lower", "0.5")),
        (Keys.RIGHT, ("lower", "0.55")),
        (Keys.UP, ("symmetric", "0.55")),
        (Keys.UP, ("upper", "0.55")),
        (Keys.RIGHT * 15, ("symmetric", "1.3")),
    ]:
        browser.switch_to.active_element.send_keys(key)
        numbers = shown(browser)
        assert (numbers["branch"], numbers["mu"]) == expected
        flows.add(find(browser, "#flow").get_attribute("src"))
    assert len(flows) == 5
