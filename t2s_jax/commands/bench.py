"""The command `bench`."""

import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import jax

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import plain_table
from t2s_jax.config import load_config
from t2s_jax.diagnostics.bench import Bench, Figures
from t2s_jax.errors import UserError
from t2s_jax.runtime.progress import say
from t2s_jax.training.compiling import explaining_lack_of_memory
from t2s_jax.training.data import load_pipeline


def run(arguments: Namespace) -> None:
    ledger = runtime.ledger_for(arguments, arguments.output)

    def keep(result: Figures) -> None:
        if arguments.output:
            ledger.write_json(arguments.output, result)

    config = load_config(arguments.config, arguments.changes)
    if not config.steps:
        raise UserError("`bench` times training steps, and this config has none. Set steps.")
    runtime.start(arguments, config.deterministic)
    load_pipeline(config)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(config, Path(folder))
        say(f"Compiling and timing {arguments.config}, on random weights and images. This can take minutes.")
        with explaining_lack_of_memory():
            result = bench.measure({})
        print(_summary(result), flush=True)
        keep(result)
        if arguments.variants:
            _add_variants(bench, result, keep)
            print(_comparison(result))


def _add_variants(bench: Bench, result: Figures, keep: Callable[[Figures], None]) -> None:
    variants = result["variants"] = {}
    for changes in bench.variants(result):
        name = " ".join(f"{key}={str(value).lower()}" for key, value in changes.items())
        say(f"Compiling and timing {name}.")
        jax.clear_caches()  # or every variant's program would stay in memory
        try:
            variants[name] = bench.measure(changes)
        except jax.errors.JaxRuntimeError as error:  # a device may lack the memory or the kernel for one
            variants[name] = {"error": str(error).splitlines()[0][:300]}
        keep(result)


def _summary(result: Figures) -> str:
    rows = [
        (f"{result['device_count']} x {result['device']}", result["precision"]),
        ("the student's passes run", result["passes"].replace("_", " ")),
        ("compiling", f"{result['compile_seconds']:.0f} s"),
        ("a step, with its input", f"{result['seconds_per_step']:.3g} s"),
        ("its input alone", f"{result['input_seconds_per_step']:.3g} s"),
        ("its peak memory on a device", f"{result['peak_bytes'] / 1e9:.2f} GB"),
    ]
    if "kernels" in result:
        rows += [
            ("its kernels", f"{result['kernels']:,}"),
            ("its waits of the host", str(result["host_waits"])),
        ]
    rows.append(("scoring an image", f"{result['inference_seconds']:.3g} s"))
    evaluations = "with" if result["val_images"] else "without"
    lines = [
        plain_table(rows),
        f"The run's {result['steps']:,} steps will take about {_duration(result['hours'])}, "
        f"{evaluations} evaluations.",
    ]
    if result["input_seconds_per_step"] > 0.8 * result["seconds_per_step"]:
        lines.append(
            "Input sets the pace. Give it more cores, or read from the records that `prepare` writes."
        )
    return "\n".join(lines)


def _duration(hours: float) -> str:
    return f"{hours:,.1f} hours" if hours >= 1 else f"{60 * hours:.1f} minutes"


def _comparison(result: Figures) -> str:
    rows = [("--config.", "s a step", "peak GB", "compiling, s", "first loss", "hours")]
    faults = []
    for name, each in ({"(as it is)": result} | result["variants"]).items():
        if "error" in each:
            faults.append(f"{name} failed: {each['error']}")
            continue
        loss = "not finite" if each["first_loss"] is None else f"{each['first_loss']:.4f}"
        seconds = f"{each['seconds_per_step']:.3g}"
        peak = f"{each['peak_bytes'] / 1e9:.2f}"
        rows.append((name, seconds, peak, f"{each['compile_seconds']:.0f}", loss, f"{each['hours']:.2f}"))
    return "\n".join(["", plain_table(rows), *faults])
