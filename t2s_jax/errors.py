"""The ways in which a command ends early without a traceback."""

import re
from collections import defaultdict
from collections.abc import Iterable
from difflib import get_close_matches

EXAMPLES = 3
"""Of the files that share a problem, a message names this many."""


class UserError(Exception):
    """A mistake in a path, a file or a setting. Its message names the cause, and says what to do.

    The command line prints it, and exits with status 2.

    Example:
        >>> try:
        ...     t2s_jax.load("no_such_run")
        ... except t2s_jax.UserError as error:
        ...     print(error)
        There is no checkpoint no_such_run. Give a workdir, a step in it, or a file.
    """


class WriteError(UserError, OSError):
    """A file cannot be written, as on a full disk."""


class Failed(Exception):
    """A test of the installation has failed. The command line exits with status 1."""


class Stopped(Exception):
    """The run was asked to stop, and has saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.status = 128 + signal_number


def abridge(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """The first few items, and a count of the rest."""
    names = [str(item) for item in items]
    if len(names) > most:
        names[most:] = [f"and {len(names) - most} more"]
    return separator.join(names)


def grouped(faults: Iterable[tuple[str, str]]) -> list[str]:
    """Each problem once. A fault is a file's path and a message; paths and numbers tell none apart."""
    groups = defaultdict(list)
    for path, message in faults:
        kind = re.sub(r"\S*/\S*", "", message.replace(path, "") if "/" in path else message)
        groups[re.sub(r"\d[\d, ()]*(and \d+ more)?", "", kind)].append((path, message))
    lines = []
    for group in groups.values():
        paths = list(dict.fromkeys(path for path, _ in group))
        count = f" {len(paths)} files have this problem: {abridge(paths, EXAMPLES)}." if paths[1:] else ""
        lines.append(group[0][1] + count)
    return lines


def suggestion(wrong: str, known: Iterable[str]) -> str:
    close = get_close_matches(wrong, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""
