"""A short run on files, in this process or in a real one."""

import os
import subprocess
import sys
import time

from tests.data.files import on_folder, write_folder
from tests.support import MICRO, PROJECT, flags, read_lines

STEPS = 60
PATIENCE = 600


def write_data(folder):
    write_folder(folder / "labelled", 4)
    for label in write_folder(folder / "unlabelled", 3).glob("labels/*"):
        label.unlink()
    return folder


def arguments(data, workdir, changes=None):
    """Runs that differ only in what is free to change share one compiled step."""
    settings = on_folder(data / "labelled") | {"target.root": data / "unlabelled"}
    settings |= {"classes": ",".join(f"<b>{i}</b>" for i in range(19)), "batch_size": 4, "steps": STEPS}
    settings |= {"log_every": 1, "checkpoint_every": 10, "eval_every": STEPS}
    settings["optimizer.learning_rate"] = 0.02
    return ["--config", str(MICRO), "--workdir", str(workdir), *flags(settings | (changes or {}))]


def launch(words, devices=1):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    return subprocess.Popen(
        [sys.executable, PROJECT / "launch.py", *words],
        env=os.environ | {"XLA_FLAGS": flags} | ({"JAX_PLATFORMS": "cpu"} if devices > 1 else {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, status=0):
    try:
        printed = process.communicate(timeout=PATIENCE)[0]
    finally:
        process.kill()
    assert process.returncode == status and "Traceback" not in printed, printed
    return printed


def wait_until(happened, process):
    deadline = time.monotonic() + PATIENCE
    while not happened():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.001)


def steps_logged(workdir):
    path = workdir / "metrics.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def logged(workdir):
    return [line | {"seconds_per_step": None} for line in read_lines(workdir / "metrics.jsonl")]
