"""The page of `explore`, driven in a browser."""

import json

import numpy as np
import pytest

import replicate
from replicate.cli.app import main
from replicate.plots.explore import page
from replicate.plots.explore.fields import FieldBasis
from tests.plots.pages import boxes, find, find_all, settle, texts, type_value

MARKUP = "</script><b>"


class Cusp(replicate.Problem):
    """Three solutions for load > 0, and no mesh."""

    name, size = MARKUP, 1
    parameters = {"load": (-1.0, 1.0), MARKUP: (1.0, 5.0)}

    def residual(self, u, load, stiffness):
        return stiffness * u**3 - load * u

    def outputs(self, u, load, stiffness):
        return {f"{MARKUP}u</b>": u[0]}

    def fields(self, u):
        return {MARKUP: (("node",), u)}

    def state(self, fields):
        return fields[MARKUP][1]


@pytest.fixture(scope="module", autouse=True)
def _few_stops():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "STOPS", 31)
        yield


@pytest.fixture(scope="module")
def coanda(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explore")
    assert main(["explore", "coanda", "--out", str(folder), "--store", str(folder / "store")]) == 0
    assert not (folder / "store").exists()
    return folder / "explore-coanda.html"


def shown_value(browser):
    return float(find(browser, "#value").get_property("value"))


def move_to(browser, value):
    """With the keyboard, as a user would."""
    from selenium.webdriver import Keys

    (slider,) = find_all(browser, "#slider")
    slider.send_keys(Keys.END)
    while shown_value(browser) > value:
        slider.send_keys(Keys.LEFT)
    assert shown_value(browser) == value


def jet_heights(browser):
    """Where each flow is brightest at x = 20, as a share of the channel's height."""
    return browser.execute_script("""
        return [...document.querySelectorAll(".solution canvas")].map((canvas) => {
            const {width, height} = canvas;
            const column = canvas.getContext("2d").getImageData(0.4 * width, 0, 1, height).data;
            const warmth = [...Array(height).keys()].map((y) => column[4*y+1] - column[4*y+2]);
            return 1 - warmth.indexOf(Math.max(...warmth)) / height;
        });
    """)


def test_one_flow_becomes_three_with_the_numbers_and_bounds_of_predict(browser, coanda):
    browser.get(coanda.as_uri())
    study = replicate.Study("coanda")
    for mu, stabilities in ((1.0, ["stable"]), (0.6, ["stable", "unstable", "stable"])):
        type_value(browser, mu)
        roots = study.predict(mu, certify=True)
        assert texts(browser, ".solution .name") == [root.branch for root in roots]
        assert texts(browser, ".solution .stability") == stabilities
        for card, root in zip(find_all(browser, ".solution"), roots, strict=True):
            outputs = list(root.outputs.values())
            exact = [float(cell.get_attribute("title")) for cell in find_all(card, ".output")]
            assert exact == pytest.approx(outputs, rel=1e-12, abs=1e-12)
            shown = [float(text) for text in texts(card, ".output")]
            assert shown == pytest.approx(outputs, rel=1e-5)
            margins = [float(text.removeprefix("±")) for text in texts(card, ".output-bound")]
            for name, value, margin in zip(root.outputs, shown, margins, strict=True):
                bound = root.output_bounds[name]
                assert bound + abs(value - root.outputs[name]) <= margin < 1.2 * bound
            (bound,) = texts(card, ".bound")
            assert root.bound <= float(bound.removeprefix("≤")) < 1.11 * root.bound
    lower, symmetric, upper = jet_heights(browser)
    assert lower < 0.4 < symmetric < 0.6 < upper


@pytest.mark.browser
def test_the_page_requests_nothing(chromium, coanda):
    chromium.get("about:blank")
    chromium.get_log("performance")
    chromium.get(coanda.as_uri())
    move_to(chromium, 1.9)
    events = [json.loads(entry["message"])["message"] for entry in chromium.get_log("performance")]
    requests = [event for event in events if event["method"] == "Network.requestWillBeSent"]
    urls = {event["params"]["request"]["url"] for event in requests}
    assert {url for url in urls if not url.startswith("data:")} == {coanda.as_uri()}
    assert chromium.get_log("browser") == []  # A request that the page's policy blocked shows here.


def test_a_click_on_a_branch_selects_it_and_moves_the_slider(browser, coanda):
    from selenium.webdriver import ActionChains

    browser.get(coanda.as_uri())
    type_value(browser, 0.6)
    highest = min(boxes(browser, "#diagram .scatterlayer .point"), key=lambda dot: dot["y"])
    move_to(browser, 2.0)
    settle(browser)
    actions = ActionChains(browser, duration=0)
    actions.w3c_actions.pointer_action.move_to_location(highest["x"], highest["y"])
    actions.pause(0.2).click().pause(0.4).perform()
    assert texts(browser, ".selected .name") == ["upper"]
    assert shown_value(browser) == 0.6


@pytest.mark.browser
def test_names_stay_text_and_a_problem_without_a_mesh_shows_its_unknowns(chromium, tmp_path):
    study = replicate.Study(Cusp(), effort=0.2, at={MARKUP: 4.0})
    study.reduce()
    chromium.get(study.explore(tmp_path / "cusp.html").as_uri())
    move_to(chromium, 1.0)
    assert (chromium.title, texts(chromium, "h1"), find_all(chromium, "b")) == (
        MARKUP,
        [MARKUP],
        [],
    )
    assert texts(chromium, "header p")[0].startswith(f"{MARKUP} = 4.")
    assert texts(chromium, ".ytitle") == [f"{MARKUP}u</b>", MARKUP]
    drawn = chromium.execute_script(
        "return document.querySelector('#curves > div').data.map((trace) => trace.y[0])"
    )
    assert sorted(drawn) == pytest.approx([-0.5, 0, 0.5], abs=1e-5)
    labels = {label["text"]: label["y"] for label in boxes(chromium, "#curves .ytick text")}
    heights = sorted(dot["y"] for dot in boxes(chromium, "#curves .point"))
    assert heights == pytest.approx([labels["0.5"], labels["0"], labels["−0.5"]], abs=2)
    assert sorted(texts(chromium, ".stability")) == ["stable", "stable", "unstable"]
    assert (texts(chromium, ".bound"), chromium.get_log("browser")) == ([], [])


def test_without_a_model_it_says_how_to_build_one(tmp_path, capsys):
    assert main(["explore", "bratu", "--out", str(tmp_path / "page.html")]) == 1
    assert "Build one with `reduce" in capsys.readouterr().err
    assert main(["explore", "coanda", "--out", str(tmp_path / "page.png")]) == 2
    assert list(tmp_path.iterdir()) == []


def test_the_modes_of_a_field_add_up_to_each_solution():
    random = np.random.default_rng(0)
    fields = random.normal(size=(9, 3)) @ (random.normal(size=(3, 20)) + 1j)
    fields[0] = 0
    fields[:, 7] = np.nan
    span = FieldBasis(("node",), fields[0])
    for field in fields:
        span.add(field)
    weights, modes = span.principal()
    assert len(modes) == 3
    np.testing.assert_allclose(weights @ [values for _, values in modes], fields, atol=1e-12)
