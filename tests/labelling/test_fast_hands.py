"""The page records what the user meant, all of it and nothing else, however slow the server is."""

import re

import pytest

from t2s_jax.labelling.answers import AnswerLog
from tests.labelling.browsing import drag, expect, open_image, press, question_on
from tests.support import needs

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page"), needs("flask", "waitress")]
DELAY_ACTIONS = """{
  const plain = fetch;
  window.fetch = async (address, options) => {
    if (options?.method === "POST") await new Promise((resume) => setTimeout(resume, 700));
    return plain(address, options);
  };
}"""
PRESS = "(event) => document.body.dispatchEvent(new KeyboardEvent('keydown', { ...event, bubbles: true }))"


def standing(run):
    return AnswerLog(run / "answers.jsonl").standing()


def test_keys_and_strokes_wait_their_turn_on_a_slow_line(address, page, run):
    page.add_init_script(DELAY_ACTIONS)
    page.goto(address)
    first = question_on(page)
    for key in "1z2":
        page.keyboard.press(key)
        page.wait_for_timeout(40)
    expect(page.locator("#slow")).to_be_visible()
    expect(page.locator("#slow")).to_be_hidden()
    (answer,) = standing(run)
    assert answer.name == "sidewalk" and first.endswith("-{}-{}".format(*answer.points[0]))

    open_image(page, address, 1)
    drag(page, (300, 200), (400, 200))
    drag(page, (300, 300), (400, 300))
    expect(page.locator("#counts")).to_contain_text("3 taught")
    assert [each.kind for each in standing(run)] == ["train", "stroke", "stroke"]


def test_unseen_points_are_not_answered_on_any_keyboard(address, page, run):
    page.goto(address)
    question_on(page)
    page.evaluate(f"for (const _ of [1, 2, 3]) ({PRESS})({{ key: '&', code: 'Digit1' }})")  # French
    question_on(page)
    page.evaluate(PRESS, {"key": "1", "code": "Digit1", "repeat": True})
    page.locator("#classes button").nth(1).dblclick()
    expect(page.locator("#counts")).to_contain_text("2 taught")
    page.locator("#save").focus()
    question_on(page)
    page.keyboard.press(" ")
    expect(page.locator("#save")).to_contain_text("Model saved")
    assert [each.name for each in standing(run)] == ["road", "sidewalk"]

    page.evaluate(PRESS, {"key": "я", "code": "KeyZ"})
    expect(page.locator("#counts")).to_contain_text("1 taught")
    page.keyboard.press("e")
    expect(page.locator("#guess")).to_be_empty()
    asked = [press(page, " ", "0 measured") for _ in range(6)]
    assert len({*asked, question_on(page)}) == 7
    expect(page.locator("#estimate")).to_contain_text("No estimate yet")


def test_strokes_are_what_was_drawn_and_can_be_taken_back_in_view(address, page, run):
    open_image(page, address, 1)
    drag(page, (300, 300), (300, 2), (700, 2), (700, 300))
    page.mouse.click(500, 400)
    expect(page.locator("#counts")).to_contain_text("2 taught")
    detour, click = standing(run)
    assert min(y for _, y in detour.points) < 0 and click.radius == detour.radius > 0

    page.keyboard.press("g")
    expect(page.locator("#thumbnails .badge:visible")).to_have_text("2 strokes")
    expect(page.locator("#thumbnails button").first).to_have_attribute("data-mask", re.compile("[1-9]"))
    page.keyboard.press("z")
    expect(page.locator("#toast")).to_contain_text("Took back the stroke")
    assert page.url.endswith("#image/1")
    page.keyboard.press("Shift+Z")
    page.locator("#strokes li", has_text="1.").get_by_role("button").click()
    expect(page.locator("#strokes li")).to_have_count(1)
    page.reload()
    expect(page.locator("#strokes li")).to_have_count(1)
    assert standing(run) == (click,)
    page.go_back()
    expect(page.locator("#gallery")).to_be_visible()


def test_twenty_long_names_can_be_read(address, page):
    page.goto(address)
    question_on(page)
    page.keyboard.press("n")
    page.get_by_text("Cancel").click()
    for number in range(page.locator("#classes button").count(), 20):
        page.keyboard.press("n")
        page.keyboard.type(f"partly hidden traffic sign {number}\n")
        expect(page.locator("#classes button")).to_have_count(number + 1)
    boxes = page.locator("#classes .label").evaluate_all(
        "all => all.map(x => [x.scrollWidth - x.clientWidth, x.scrollHeight - x.clientHeight, "
        "x.getBoundingClientRect().bottom])"
    )
    assert all(wide <= 1 and high <= 1 and bottom <= 625 for wide, high, bottom in boxes)
