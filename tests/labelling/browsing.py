"""What the tests of the page do in a browser."""

import re

import pytest

MARKUP = "<img src=x onerror=alert(1)>"
SEEING_MILLISECONDS = 300


def expect(locator):
    return pytest.importorskip("playwright.sync_api").expect(locator)


def question_on(page):
    """It returns once a person could have seen the point."""
    expect(page.locator("#picture")).to_have_attribute("data-question", re.compile("."))
    page.wait_for_timeout(SEEING_MILLISECONDS)
    return page.get_attribute("#picture", "data-question")


def press(page, key, counts):
    question = question_on(page)
    page.keyboard.press(key)
    expect(page.locator("#counts")).to_contain_text(counts)
    return question


def drag(page, first, *later):
    page.mouse.move(*first)
    page.mouse.down()
    for place in later:
        page.mouse.move(*place, steps=4)
    page.mouse.up()


def open_image(page, address, number):
    page.goto(f"{address}#image/{number}")
    expect(page.locator("#picture")).to_have_attribute("data-mask", re.compile("."))
