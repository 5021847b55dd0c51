"""Using the page of `explore` as a reader would, and measuring what it has drawn."""

BOXES = """
    const shown = (element) => getComputedStyle(element).visibility !== "hidden";
    return [...document.querySelectorAll(arguments[0])].filter(shown).map((element) => {
        const { left, right, top, bottom } = element.getBoundingClientRect();
        const style = getComputedStyle(element);
        return {
            left, right, x: (left + right) / 2, y: (top + bottom) / 2,
            text: element.textContent, fill: style.fill, width: parseFloat(style.strokeWidth),
        };
    });
"""
FRAMES = """
    const frame = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    return frame().then(frame);
"""


def find(browser, selector):
    return browser.find_element("css selector", selector)


def find_all(browser, selector):
    return browser.find_elements("css selector", selector)


def texts(browser, selector):
    return [element.text for element in find_all(browser, selector)]


def boxes(browser, selector):
    """Of each visible element: its sides and its centre on the screen, its text and its look."""
    return browser.execute_script(BOXES, selector)


def settle(browser):
    """Wait until all that was asked for has been painted."""
    browser.execute_script(FRAMES)


def click(browser, selector):
    find(browser, selector).click()
    settle(browser)


def type_value(browser, value):
    from selenium.webdriver import Keys

    field = find(browser, "#value")
    field.send_keys(Keys.CONTROL, "a")
    field.send_keys(str(value), Keys.ENTER)
    settle(browser)
