"""choices.json: what `adapt` was asked for, what it found, and what it chose."""

import json
from typing import Any, NamedTuple

from t2s_jax.adapting.proposal import Proposal
from t2s_jax.adapting.rules import Choice, settings_of
from t2s_jax.runtime import buckets
from t2s_jax.training.staleness import changed_training_data
from t2s_jax.workdir.bucket import fetched
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.migrate import with_request
from t2s_jax.workdir.provenance import contents_of


class Request(NamedTuple):
    effort: str | None = None
    minutes: float | None = None
    size: int | None = None

    @property
    def name(self) -> str:
        effort = str(self.effort) if self.minutes is None else f"{self.minutes:g}min"
        return effort if self.size is None else f"{effort}-{self.size}px"


def as_record(proposal: Proposal, request: Request, translations: dict[str, Any]) -> dict[str, Any]:
    fingerprint = proposal.fingerprint
    domains = {role: domain._asdict() for role, domain in fingerprint.domains.items()}
    return {
        "asked": request._asdict(),
        "found": fingerprint._asdict() | {"domains": domains},
        "chosen": [choice._asdict() for choice in proposal.choices],
        "translations": translations,
    }


def stored_record(workdir: Workdir) -> dict[str, Any] | None:
    """Of a run that has saved a model."""
    if not buckets.located(workdir.checkpoints).exists():
        return None
    try:
        record = with_request(json.loads(buckets.located(workdir.choices).read_bytes()))
        _choices_in(record)
    except (OSError, ValueError, KeyError, TypeError):
        return None  # the rules choose anew, and resuming refuses what differs
    return record


def tried_translations(workdir: Workdir) -> dict[str, dict[str, float]]:
    """What the search measured. Empty if there was none, or one by other signs."""
    candidates = (stored_record(workdir) or {}).get("translations", {})
    return candidates if all("agreement" in each for each in candidates.values()) else {}


def resumed(proposal: Proposal, record: dict[str, Any], workdir: Workdir) -> Proposal | None:
    """With the run's own choices, which another machine or release would not repeat. None for other data."""
    choices = _choices_in(record)
    if len(settings_of(choices).get("source_loss.class_weights", ())) != len(proposal.config.classes):
        return None
    stored = proposal.with_choices(choices)
    contents = {role: contents_of(each) for role, each in stored.datasets.items()}
    with fetched(workdir.path) as folder:
        return (
            None
            if changed_training_data(Workdir(folder), proposal.config, stored.datasets, contents)
            else stored
        )


def _choices_in(record: dict[str, Any]) -> list[Choice]:
    return [Choice(**each) for each in record["chosen"]]
