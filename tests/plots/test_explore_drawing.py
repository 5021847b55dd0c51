"""What the page of `explore` has on the screen, measured there and not asked of Plotly."""

from itertools import pairwise

import pytest

import replicate
from replicate.plots.explore import page
from tests.plots.pages import boxes, click, find, settle, texts, type_value

PHONE = 340
"""Pixels. No window can be so narrow, so the page is put into a frame."""


class Fold(replicate.Problem):
    """u = ±√(8 - mu), over a logarithmic range. Its two outputs have no value in common."""

    size, parameter_range, degree = 1, (0.5, 12.0), 2

    def residual(self, u, mu):
        return u**2 + mu - 8

    def guess(self, mu):
        return [1.0]

    def outputs(self, u, mu):
        return {"u": u[0], "far": 1000 + 10 * u[0]}


@pytest.fixture(scope="module")
def fold(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fold")
    study = replicate.Study(Fold(), folder / "store", effort=0)
    study.reduce(training=9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "STOPS", 61)
        return study.explore(folder / "fold.html")


def dots(browser):
    """The outputs at which the solutions' dots are drawn, read off the axis's labels."""
    labels = boxes(browser, "#diagram .ytick text")
    first, last = labels[0], labels[-1]
    slope = (number(last) - number(first)) / (last["y"] - first["y"])
    drawn = boxes(browser, "#diagram .scatterlayer .trace:last-child .point")
    filled = [dot for dot in drawn if dot["fill"] != "rgb(255, 255, 255)"]  # Not the fold's mark.
    return sorted(number(first) + slope * (dot["y"] - first["y"]) for dot in filled)


def number(label):
    return float(label["text"].replace("−", "-"))


def ticks(browser, axis="y"):
    return [number(label) for label in boxes(browser, f"#diagram .{axis}tick text")]


def choose(browser, output):
    from selenium.webdriver.support.select import Select

    Select(find(browser, "#output")).select_by_visible_text(output)
    settle(browser)


def drag_a_box(browser):
    from selenium.webdriver import ActionChains

    actions = ActionChains(browser, duration=0)
    actions.move_to_element_with_offset(find(browser, "#diagram .nsewdrag"), -60, -60)
    actions.click_and_hold().move_by_offset(40, 40).move_by_offset(40, 40).release().perform()
    settle(browser)


def test_the_dots_are_the_solutions_on_either_side_of_a_fold(browser, fold):
    browser.get(fold.as_uri())
    for mu, roots in ((4, [-2, 2]), (11, []), (7, [-1, 1]), (12, [])):
        type_value(browser, mu)
        assert dots(browser) == pytest.approx(roots, abs=0.05)
        assert texts(browser, "#count") == [f"{len(roots) or 'No'} solutions"]
    browser.execute_script("""
        const slider = document.getElementById("slider");
        for (const stop of [0, 1, 2, slider.max]) {  // Faster than the screen follows.
            slider.value = stop;
            slider.dispatchEvent(new Event("input"));
        }
    """)
    settle(browser)
    assert dots(browser) == []


def test_each_output_gets_its_whole_range_back_after_a_zoom(browser, fold):
    browser.get(fold.as_uri())
    type_value(browser, 4)
    whole = ticks(browser, "x"), ticks(browser)
    drag_a_box(browser)
    assert (ticks(browser, "x"), ticks(browser)) == whole  # Zoom is off.

    click(browser, "#zoom")
    drag_a_box(browser)
    zoomed = ticks(browser)
    assert max(zoomed) - min(zoomed) < 2
    click(browser, "#zoom")
    type_value(browser, 7)
    assert ticks(browser) == zoomed

    choose(browser, "far")
    click(browser, "#reset")
    assert dots(browser) == pytest.approx([990, 1010], abs=0.5)
    assert min(ticks(browser)) <= 980 < 1020 <= max(ticks(browser))
    choose(browser, "u")
    assert (ticks(browser, "x"), ticks(browser)) == whole

    click(browser, "#zoom")
    drag_a_box(browser)
    click(browser, "#reset")
    assert (ticks(browser, "x"), ticks(browser)) == whole


def test_a_typed_value_is_shown_or_else_the_page_says_what_it_shows(browser, fold):
    browser.get(fold.as_uri())
    for typed, shown, said in (
        ("0,5", "0.5", ""),
        ("4.001", "4", "This page lacks μ = 4.001. The nearest value that it has is 4."),
        ("four", "4", '"four" is no number.'),
        ("1e300", "12", "This page lacks μ = 1e+300. The nearest value that it has is 12."),
        ("11", "11", ""),
    ):
        type_value(browser, typed)
        assert find(browser, "#value").get_property("value") == shown
        assert texts(browser, "#typed") == [said]


def test_a_selection_can_be_cleared_where_its_branch_has_no_solution(browser, fold):
    from selenium.webdriver import Keys

    def widths():
        settle(browser)
        return sorted(line["width"] for line in boxes(browser, "#diagram .scatterlayer .js-line"))

    browser.get(fold.as_uri())
    plain = widths()
    for clear in (
        lambda: click(browser, "#clear"),
        lambda: find(browser, "#slider").send_keys(Keys.ESCAPE),
    ):
        type_value(browser, 4)
        click(browser, ".solution")
        type_value(browser, 11)
        assert widths()[-1] > plain[-1]
        clear()
        assert widths() == plain


def test_on_a_phone_the_labels_of_a_logarithmic_axis_stand_apart(browser, fold):
    frame = fold.with_name("phone.html")
    frame.write_text(f'<iframe src="{fold.name}" width="{PHONE}" height="700"></iframe>')
    browser.get(frame.as_uri())
    browser.switch_to.frame(0)
    for _ in range(2):
        settle(browser)
        labels = boxes(browser, "#diagram .xtick text")
        assert {1, 2, 5, 10} <= set(map(number, labels))
        assert all(a["right"] < b["left"] for a, b in pairwise(labels))
        choose(browser, "far")
    assert browser.execute_script("return document.documentElement.scrollWidth") <= PHONE


@pytest.mark.browser
def test_on_a_phone_a_swipe_scrolls_unless_zoom_is_on(chromium, fold):
    def scrolled():
        chromium.execute_script("scrollTo(0, 0)")
        (plot,) = boxes(chromium, "#diagram .nsewdrag")
        for kind, rise in (("Start", 0), *(("Move", 20 * k) for k in range(1, 5)), ("End", None)):
            fingers = [] if rise is None else [{"x": plot["x"], "y": plot["y"] - rise}]
            touch = {"type": f"touch{kind}", "touchPoints": fingers}
            chromium.execute_cdp_cmd("Input.dispatchTouchEvent", touch)
        settle(chromium)
        return chromium.execute_script("return scrollY") > 0

    screen = {"width": PHONE, "height": 560, "deviceScaleFactor": 1, "mobile": True}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    chromium.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    try:
        chromium.get(fold.as_uri())
        click(chromium, "#zoom")
        assert not scrolled()
        click(chromium, "#zoom")
        assert scrolled()
    finally:
        chromium.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
        chromium.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.mark.parametrize(
    ("interval", "is_logarithmic", "wanted"),
    [
        ((0.5, 12.0), True, [*range(1, 13), 0.55, 2.3, 8.7]),
        ((0.5, 2.0), False, [k / 100 for k in range(50, 201)]),
        ((-0.999, 7.3), False, [k / 10 for k in range(-9, 74)]),
        ((1e-9, 1e3), True, [1e-8, 2e-5, 3.0, 500.0]),
        ((1e6, 1e6 + 1), False, [1000000.37]),
    ],
)
def test_the_slider_stops_at_every_round_number(interval, is_logarithmic, wanted):
    values = page.slider_values(interval, is_logarithmic)
    assert (values[0], values[-1]) == interval
    assert len(values) == pytest.approx(page.STOPS, abs=2)
    assert set(wanted) <= set(values)
