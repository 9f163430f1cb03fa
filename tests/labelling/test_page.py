"""The server, and its page in a real Chromium."""

import http.client
import json
import re
import resource
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

import t2s_jax
from t2s_jax.labelling.answers import AnswerLog
from tests.labelling.browsing import MARKUP, expect, press, question_on
from tests.support import PROJECT, needs, read_lines

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page"), needs("flask", "waitress")]


def test_a_whole_sitting(address, page, run):
    page.goto(address)
    first = press(page, "1", "1 taught")
    second = press(page, " ", "2 taught")
    press(page, "z", "1 taught")
    page.reload()
    assert question_on(page) == second != first
    assert [(each["kind"], each.get("class")) for each in read_lines(run / "answers.jsonl")] == [
        ("train", "road"), ("train", None), ("undo", None),
    ]  # fmt: skip
    assert first.endswith("-{x}-{y}".format(**read_lines(run / "answers.jsonl")[0]))
    expect(page.locator("#picture")).to_have_attribute("data-mask", re.compile("."))

    page.keyboard.press("e")
    press(page, "1", "1 measured")
    assert page.get_attribute("#picture", "data-mask") == ""
    expect(page.locator("#estimate")).to_contain_text("from 1 test point.")

    page.keyboard.press("n")
    page.keyboard.type(f"{MARKUP}\n")
    expect(page.locator("#classes .label").last).to_have_text(MARKUP)
    page.keyboard.press("g")
    page.locator("#thumbnails button", has_text=MARKUP).click()
    expect(page.locator("#picture")).to_have_attribute("data-mask", re.compile("."))
    page.mouse.move(300, 200)
    page.mouse.down()
    page.mouse.move(420, 200, steps=4)
    page.mouse.up()
    expect(page.locator("#counts")).to_contain_text("2 taught")
    page.keyboard.press("s")
    expect(page.locator("#save")).to_contain_text("Model saved")
    page.mouse.move(360, 200)
    expect(page.locator("#guess")).to_have_text(f"The mask says: {MARKUP}")
    assert page.locator("img[src=x]").count() == 0 and MARKUP not in (run / "report.html").read_text()
    x, y = read_lines(run / "answers.jsonl")[-1]["points"][2]
    segmenter = t2s_jax.load(run)
    assert segmenter.classes[segmenter.segment(f"scenes/target/images/{MARKUP}.png")[y, x]] == MARKUP


def test_a_full_disk_and_a_second_tab_lose_nothing(address, page, run):
    page.goto(address)
    question = question_on(page)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))  # the answer's line is torn
    try:
        page.keyboard.press("1")
        expect(page.locator("#alarm")).to_contain_text("That was not kept")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert question_on(page) == question
    press(page, "2", "1 taught")
    late = {"kind": "train", "question": question, "class": "sky"}
    assert (
        fetch(address, "/api/answer", body=late) == 409
        and len(AnswerLog(run / "answers.jsonl").standing()) == 1
    )


def fetch(address, path, headers=None, body=None, token=True):
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.hostname, parts.port)
    headers = {"Content-Type": "application/json"} | (headers or {})
    target = f"{path}?{parts.query}" if token else path
    connection.request("POST" if body else "GET", target, body and json.dumps(body), headers)
    status = connection.getresponse().status
    connection.close()
    return status


def test_strangers_are_refused(address, run):
    assert address.startswith("http://127.0.0.1:")
    for path in ("/", "/api/state", "/api/images/0"):
        assert fetch(address, path) == fetch(address, path, {"Host": "localhost:9000"}) == 200
        assert fetch(address, path, token=False) == fetch(address, f"{path}?token=%C3%A9", token=False) == 403
        assert fetch(address, path, {"Host": "other.example"}) == 403
    assert fetch(address, "/api/class", {"Origin": "http://other.example"}, {"name": "a"}) == 403
    for path in ("/api/images/10", "/api/images/-1", "/api/images/0.png", "/static/../app.py"):
        assert fetch(address, path) == 404
    for points in ([[1]], [["a", 1]], [], [[-5, 2]]):
        assert (
            fetch(address, "/api/stroke", body={"image": 0, "points": points, "class": "sky", "radius": 1})
            == 400
        )
    assert not (run / "answers.jsonl").exists()


def test_a_killed_server_is_noticed_and_its_answers_are_kept(page, run, t2s):
    command = [sys.executable, PROJECT / "launch.py", "label", run, "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page.goto(server.stdout.readline())
            press(page, "3", "1 taught")
            assert "in use by another process" in t2s("label", run, "--no-browser", status=2)
        finally:
            server.send_signal(signal.SIGKILL)
    expect(page.locator("#alarm")).to_contain_text("The server is gone")
    expect(page.locator("#classes button").first).to_be_disabled()
    assert [answer.name for _, answer in t2s_jax.label(run).standing().teaching] == ["building"]
