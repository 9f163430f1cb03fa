"""What earlier releases stored, in today's form. Only this and `config/stored.py` know of releases."""

import csv
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.config.resolving import resolve
from t2s_jax.config.stored import from_json
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.dataset import Dataset, name_digests
from t2s_jax.datasets.subset import hold_out
from t2s_jax.errors import UserError
from t2s_jax.inference.predict.journal import JOURNAL, Entry
from t2s_jax.inference.predict.measuring import Measured
from t2s_jax.inference.predict.tables import SUMMARY
from t2s_jax.inference.zoom import TargetMemory, memory_of, remembered_role
from t2s_jax.runtime import buckets
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.lines import read_lines, write_lines
from t2s_jax.workdir.folder import Workdir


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


def first_segment(workdir: Workdir) -> list[dict[str, Any]]:
    """Before segments.jsonl, config.json alone told what had run a workdir. Empty if it does not."""
    try:
        versions = json.loads(buckets.located(workdir.config).read_bytes())["environment"]
        devices = {"kind": versions.pop("device_kind"), "count": versions.pop("device_count")}
        return [{"step": 0, "devices": devices, "precision": versions.pop("precision"), "versions": versions}]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def comparable_digests(stored: Mapping[str, list[str]], now: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """`now`, as far as `stored` goes. 86c9369 kept no image's entry in an annotation file of many."""
    parts = max(map(len, stored.values()), default=0)
    return {name: digests[:parts] if parts else digests for name, digests in now.items()}


def config_without_provenance(workdir: Workdir) -> ConfigDict | None:
    """Before provenance.json, config.json had a run's latest settings."""
    try:
        stored = json.loads(buckets.located(workdir.config).read_bytes())
    except (OSError, ValueError):
        return None
    is_a_runs = isinstance(stored, dict) and stored.keys() >= {"classes", "source", "val", "model"}
    return from_json(stored) if is_a_runs else None


def changes_without_provenance(
    meta: dict[str, Any], config: ConfigDict, datasets: dict[str, Dataset]
) -> list[str]:
    """Before provenance.json, a checkpoint knew only its images' names and its labels' class counts."""
    names = name_digests(datasets)
    stored = resolve(from_json(meta["config"]))
    source = datasets["source"]
    if others := [role for role in names if names[role] != meta["data"].get(role)]:
        return [f"{role}: the images have other names" for role in others]
    census = source.census()
    if census.problems or source.digests() is None or stored.source.label_map != config.source.label_map:
        return []
    trained_on = hold_out(source, census, stored.guard.held_out if stored.head_start.steps else 0)[0]
    if census.pixels[trained_on.indices].sum(0, dtype=int).tolist() != meta["source_pixels"]:
        return ["source: the labels have changed"]
    if stored.head_start.steps and stored.source_loss.class_weights != config.source_loss.class_weights:
        return ["the labels' class shares have changed"]
    return []


def predates_ledgers(workdir: Workdir) -> bool:
    """Such a run's results are taken as they are, since nothing tells whether they were edited."""
    return not any(map(Ledger().lists, (workdir.provenance, workdir.report)))


def has_unlisted_run(workdir: Workdir) -> bool:
    """One from before the ledgers that had not saved yet."""
    return (
        workdir.metrics.is_file()
        and workdir.config.is_file()
        and b'"device_kind"' in workdir.config.read_bytes()
    )


def is_unlisted_sweep_table(results: Path) -> bool:
    """Whether a results.json that no ledger lists is a sweep's, from before the ledgers."""
    is_unlisted = not Ledger().lists(results) and Ledger().protects(results)
    return is_unlisted and b'"difference_from_first"' in buckets.located(results).read_bytes()


def with_request(choices: dict[str, Any]) -> dict[str, Any]:
    """choices.json with `asked`. At first the effort stood only in a choice's reason."""
    efforts = re.findall(r"the effort is (\w+)", " ".join(each["why"] for each in choices["chosen"]))
    return {"asked": {"effort": next(iter(efforts), None), "minutes": None, "size": None}} | choices


def memory_in(meta: dict[str, Any], config: ConfigDict, stored: ConfigDict) -> TargetMemory | None:
    """Before checkpoints remembered their target, only its files can tell, if they are still there."""
    if (role := remembered_role(config)) is None:
        return None
    if "memory" in meta:
        return meta["memory"] and TargetMemory(*meta["memory"])
    try:
        return memory_of(open_dataset(stored, role), ())
    except UserError:
        return None
