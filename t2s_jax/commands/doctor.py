"""The command `doctor`."""

import math
import platform
import sys
from argparse import Namespace
from importlib import metadata
from typing import Any

import jax

from t2s_jax.commands import runtime
from t2s_jax.diagnostics.doctor import Check, Examination
from t2s_jax.errors import Failed
from t2s_jax.ops.hardware import current
from t2s_jax.runtime import process
from t2s_jax.workdir.segments import PACKAGES

DEVICE_PACKAGES = (
    "jax-cuda",
    "libtpu",
    "nvidia-cudnn",
    "nvidia-cublas",
    "nvidia-nccl",
    "nvidia-cuda-runtime",
)


def run(arguments: Namespace) -> None:
    ledger = runtime.ledger_for(arguments, arguments.output)
    process.configure()
    found = {
        each.name.lower().replace("_", "-"): each.version for each in metadata.distributions() if each.name
    }
    versions = {"python": platform.python_version()}
    versions |= {
        name: found[name] for name in sorted(found) if name in PACKAGES or name.startswith(DEVICE_PACKAGES)
    }
    print(
        f"{platform.platform()}\n" + ", ".join(f"{name} {version}" for name, version in versions.items()),
        flush=True,
    )
    devices = [f"{each.platform} {each.id}: {each.device_kind}" for each in jax.local_devices()]
    backend = " ".join(jax.local_devices()[0].client.platform_version.split())
    print(f"Devices ({backend}; precision=auto is {current().compute_dtype('auto')})", *devices, sep="\n  ")
    examination = Examination()
    results = []
    if reason := process.why_no_gpu():
        print(f"FAILED  the GPU is not in use: {reason}")
        results.append(
            {"name": "the GPU is in use", "ok": False, "error": None, "tolerance": 0, "cause": reason}
        )
    results += map(_outcome, examination.checks())
    if examination.device_count == 1:
        print("not run  several devices against one, since there is only one")
    failed = [str(each["name"]) for each in results if not each["ok"]]
    seconds = None if any("cause" in each for each in results) else examination.seconds_a_step()
    if seconds is not None:
        print(f"A step of the small test model takes {1000 * seconds:.0f} ms on one device.")
    if arguments.output:
        summary = {"ok": not failed, "devices": devices, "checks": results}
        ledger.write_json(arguments.output, summary | {"versions": versions, "seconds_per_step": seconds})
    if failed:
        sys.stdout.flush()
        raise Failed(f"Failed: {', '.join(failed)}. Please put all of this output into a bug report.")


def _outcome(check: Check) -> dict[str, Any]:
    result: dict[str, Any] = {"name": check.name, "ok": False, "error": None, "tolerance": check.tolerance}
    try:
        error = check.measure()
        result |= {"ok": error <= check.tolerance, "error": error if math.isfinite(error) else None}
        found = f"error {error:.1e}, tolerance {check.tolerance:.0e}"
    except Exception as fault:  # a broken installation fails in any way, and the other checks still tell
        found = result["cause"] = f"{type(fault).__name__}: {str(fault)[:2000]}"
    print(f"{'ok' if result['ok'] else 'FAILED':7}  {check.name}: {found}", flush=True)
    return result
