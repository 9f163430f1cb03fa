"""The command `compare`."""

from argparse import Namespace
from pathlib import Path

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import figure, plain_table, short_names
from t2s_jax.errors import UserError, abridge
from t2s_jax.runtime.progress import say
from t2s_jax.studies.comparing import compare, read_run, workdirs_in
from t2s_jax.studies.comparison_files import FILES, write_comparison


def run(arguments: Namespace) -> None:
    if not arguments.tolerance >= 0:
        raise UserError(f"--tolerance must be 0 or more, not {arguments.tolerance}.")
    paths = short_names([str(each) for each in workdirs_in(arguments.runs)])
    ledger = runtime.ledger_for(arguments, *(arguments.output / name for name in FILES))
    runs = [read_run(name, Path(path)) for name, path in paths.items()]
    entries = compare(runs, arguments.tolerance)
    write_comparison(arguments.output, runs, entries, arguments.tolerance, ledger)
    rows = [
        ("run", "mIoU", "parts at", "weights", "differs in"),
        (runs[0].name, figure(entries[0]["miou"]), "", "", ""),
    ]
    for each in entries[1:]:
        parts_at = "never" if each["parts_at"] is None else f"{each['parts_at']}, {each['parts_in']}"
        weights = "n/a" if each["weights"] is None else f"{each['weights']:.2g}"
        rows.append(
            (
                each["name"],
                figure(each["miou"]),
                parts_at,
                weights,
                abridge([*each["settings"], *each["environment"]], 3),
            )
        )
    print(plain_table(rows))
    say(f"See {arguments.output / FILES[0]}")
