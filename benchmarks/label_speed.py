"""How long `label`'s page keeps its user waiting, in a real Chromium. Run it on a quiet machine.

    python -m benchmarks.label_speed WORKDIR [--answers 2000] [--images 10000] [--megapixels 50]

It works on a copy of the workdir and, without `--answers`, with nothing stored or compiled. `--images` and
`--megapixels` make a target of the workdir's own images, repeated or enlarged. The earlier answers follow the
model, but a fifth of them are random.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from playwright.sync_api import Page, sync_playwright

import t2s_jax
from benchmarks.label_study import opened_copy
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.loop import question_about
from t2s_jax.runtime.files import cache_folder

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
PRESSES = 40
SECONDS_A_PRESS = 1.0
TIME_A_PRESS = """async (key) => {
  const shown = document.querySelector("#picture").dataset, before = { ...shown }, start = performance.now();
  const until = async (holds) => {
    while (!holds()) await new Promise(requestAnimationFrame);
    return (performance.now() - start) / 1000;
  };
  document.dispatchEvent(new KeyboardEvent("keydown", { key, code: `Digit${key}` }));
  const question = await until(() => shown.question && shown.question !== before.question);
  return [question, await until(() => Number(shown.mask) > Number(before.mask))];
}"""


def made_target(originals: list[Path], folder: Path, count: int, megapixels: float) -> Path:
    folder.mkdir()
    for number in range(count):
        original = originals[number % len(originals)]
        path = folder / f"{number}.jpg"
        if megapixels:
            image = Image.open(original).convert("RGB")
            factor = (megapixels * 1e6 / image.width / image.height) ** 0.5
            image.resize((round(image.width * factor), round(image.height * factor))).save(path)
        else:
            path.with_suffix(original.suffix).write_bytes(original.read_bytes() + str(number).encode())
    return folder


def give_answers(labeller: Labeller, count: int) -> None:
    points = labeller.loop.pool.candidates(len(labeller.loop.pool.taught))
    rng = np.random.default_rng(0)
    for row in rng.choice(len(points.xy), count, replace=False):
        index = points.logits[row].argmax() if rng.random() > 0.2 else rng.integers(len(labeller.classes))
        question = question_about(labeller.target, "train", int(points.image[row]), points.xy[row], 1.0)
        labeller.answer(question, labeller.classes[index])


def time_presses(page: Page) -> dict[str, float]:
    times = []
    for number in range(PRESSES):
        page.wait_for_selector("#picture:not([data-mask=''])")
        times.append(page.evaluate(TIME_A_PRESS, "12"[number % 3 == 0]))
        time.sleep(max(SECONDS_A_PRESS - times[-1][1], 0))
    questions, masks = np.percentile(times, 95, axis=0).tolist()
    return {
        "next question, 95%": questions,
        "mask, median": float(np.median(times, 0)[1]),
        "mask, 95%": masks,
    }


def measure(workdir: Path, target: Path, cache: str) -> dict[str, Any]:
    command = [
        sys.executable,
        "launch.py",
        "label",
        str(workdir),
        "--no-browser",
        f"--config.target.root={target}",
    ]
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET).new_page()
        page.set_default_timeout(600_000)
        start = time.perf_counter()
        server = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | {"T2S_CACHE_DIR": cache}
        )
        try:
            assert server.stdout is not None
            page.goto(server.stdout.readline())
            page.wait_for_selector("#picture[data-question*='-']")
            figures = {"first question": time.perf_counter() - start} | time_presses(page)
        finally:
            server.terminate()
    return figures | {"peak GB": os.wait4(server.pid, 0)[2].ru_maxrss * 1024 / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--answers", type=int, default=0)
    parser.add_argument("--images", type=int, default=0)
    parser.add_argument("--megapixels", type=float, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        target = Path(t2s_jax.load_config(arguments.workdir / "config.json").target.root)
        if arguments.images or arguments.megapixels:
            originals = t2s_jax.label(arguments.workdir).images
            target = made_target(
                originals, Path(folder, "target"), arguments.images or 1, arguments.megapixels
            )
        labeller = opened_copy(arguments.workdir, folder, 0, target)
        if arguments.answers:  # whoever gave them has filled the store
            give_answers(labeller, arguments.answers)
        cache = str(cache_folder()) if arguments.answers else folder
        print(json.dumps({name: round(x, 3) for name, x in measure(labeller.workdir, target, cache).items()}))


if __name__ == "__main__":
    main()
