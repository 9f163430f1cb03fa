"""What earlier releases stored, in today's form. Nothing else knows of releases."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from t2s_jax.inference.predict.journal import JOURNAL, Entry
from t2s_jax.inference.predict.measuring import Measured
from t2s_jax.inference.predict.tables import SUMMARY
from t2s_jax.runtime import buckets
from t2s_jax.runtime.lines import read_lines, write_lines


def migrate_journal(output: Path, classes: Sequence[str]) -> None:
    """86c9369 kept lists, without an input's place or its classes. Its summary's headings name those."""
    lines = read_lines(output / JOURNAL)
    earlier = {line[0]: line for line in lines if isinstance(line, list) and len(line) == 6}
    if not earlier:
        return
    headings = []
    if (output / SUMMARY).is_file():
        with (output / SUMMARY).open(encoding="utf-8-sig", errors="replace", newline="") as file:
            headings = [each for each in next(csv.reader(file), [])[2:] if not each.endswith(" area")]
    entries = []
    for stem, name, _, content, files, frames in (line for line in earlier.values() if line[5]):
        count = len(frames[0][2])
        options = (headings, classes, [f"class {index}" for index in range(count)])
        measured = [
            Measured(
                frame, confidence, pixels, area and [each * area for each in pixels], area and "map units²"
            )
            for frame, confidence, pixels, area in frames
        ]
        named = next(each for each in options if len(each) == count)
        entries.append(
            Entry(stem, name, content, name, classes=named, files=files, frames=measured)._asdict()
        )
    write_lines(output / JOURNAL, entries + [line for line in lines if isinstance(line, dict)])


def first_segment(workdir: Path) -> list[dict[str, Any]]:
    """Before segments.jsonl, config.json alone told what had run a workdir. Empty if it does not."""
    try:
        versions = json.loads(buckets.located(workdir / "config.json").read_bytes())["environment"]
        devices = {"kind": versions.pop("device_kind"), "count": versions.pop("device_count")}
        return [{"step": 0, "devices": devices, "precision": versions.pop("precision"), "versions": versions}]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def comparable_digests(stored: Mapping[str, list[str]], now: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """`now`, as far as `stored` goes. 86c9369 kept no image's entry in an annotation file of many."""
    parts = max(map(len, stored.values()), default=0)
    return {name: digests[:parts] if parts else digests for name, digests in now.items()}
