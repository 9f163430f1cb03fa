"""What `adapt` prints of the data and of its choices."""

from collections.abc import Iterator, Mapping
from typing import Any

from t2s_jax.adapting.proposal import Proposal
from t2s_jax.adapting.rules import Choice
from t2s_jax.datasets.guesses import as_flags, described
from t2s_jax.errors import abridge


def describe(proposal: Proposal, overrides: Mapping[str, Any]) -> str:
    found = proposal.fingerprint
    lines = ["Found"]
    for role, dataset in proposal.datasets.items():
        size = " of about {1}x{0}".format(*found.domains[role].size) if role in found.domains else ""
        lines.append(f"  {role}: " + "; ".join([f"{len(dataset)} images{size}", *dataset.notes]))
        lines += (f"    {line}" for line in described(as_flags(role, dataset.guesses)))
    shares = (f"{name} {share:.1%}" for name, share in found.class_shares.items())
    lines += [f"  classes: {abridge(shares, most=20)}", "Chosen"]
    return "\n".join([*lines, *choice_lines(proposal.choices, overrides)])


def choice_lines(choices: list[Choice], overrides: Mapping[str, Any]) -> Iterator[str]:
    for choice in choices:
        changed = [f"{key}={overrides[key]}" for key in choice.settings if key in overrides]
        yield f"  {choice.what}: {choice.why}" + (f" (overridden: {', '.join(changed)})" if changed else "")


def candidates_table(candidates: dict[str, dict[str, float]]) -> str:
    rows = (
        f"  {name:<16}{x['distance']:8.3f}{x['edges']:7.3f}{x['agreement']:11.0f}{x['share']:7.0%}"
        for name, x in candidates.items()
    )
    return "\n".join(["Tried             distance  edges  agreement  share", *rows])
