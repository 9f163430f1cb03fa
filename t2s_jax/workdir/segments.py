"""segments.jsonl: a line for each stretch of a run, with the devices, precision and versions that ran it."""

import platform
from importlib import metadata
from typing import Any

from t2s_jax.runtime.devices import Devices
from t2s_jax.runtime.lines import read_lines, write_lines
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.migrate import first_segment

PACKAGES = (
    "t2s-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "ml-collections", "numpy",
    "tensorflow", "tensorflow-cpu", "tensorflow-datasets", "pillow", "opencv-python-headless",
)  # fmt: skip


def read_segments(workdir: Workdir) -> list[dict[str, Any]]:
    return read_lines(workdir.segments) or first_segment(workdir)


def add_segment(workdir: Workdir, step: int, devices: Devices, precision: str, is_new: bool) -> None:
    """A new run forgets the starts that saved nothing."""
    versions = {"python": platform.python_version()}
    versions |= {name: found.version for name in PACKAGES for found in metadata.distributions(name=name)}
    segment = {"step": step, "devices": {"kind": devices.kind, "count": devices.count}}
    segment |= {"precision": precision, "versions": versions}
    write_lines(workdir.segments, [*([] if is_new else read_segments(workdir)), segment])


def as_environment(segment: dict[str, Any]) -> dict[str, Any]:
    """As config.json has the run's first."""
    devices = {f"device_{key}": value for key, value in segment["devices"].items()}
    return segment["versions"] | devices | {"precision": segment["precision"]}
