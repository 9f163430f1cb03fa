"""Do `adapt`'s largest choices fit a card? It needs the `cuda` extra, but no device and no data.

    python -m benchmarks.adapt_plan

The data that it assumes are large images with thin classes, which get the most cells and the largest crops.
"""

import argparse

from ml_collections import ConfigDict

from t2s_jax.adapting.fingerprint import Domain, Fingerprint
from t2s_jax.adapting.rules import choose, settings_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.diagnostics.absent_devices import ABSENT_DEVICES
from t2s_jax.diagnostics.plan import Plan


def largest_config(class_count: int, effort: str) -> ConfigDict:
    classes = tuple(f"class {i}" for i in range(class_count))
    domain = Domain(1000, (2048, 2048), (0,) * 6)
    shares = dict.fromkeys(classes, 1 / class_count)
    thickness = dict.fromkeys(classes, 1e-3)
    found = Fingerprint({"source": domain, "target": domain}, shares, thickness)
    chosen = settings_of(choose(found, effort, accelerated=True))
    data = {f"{role}.name": "folder" for role in ("source", "target", "labelled")}
    return resolve(with_changes(defaults(), data | chosen | {"classes": classes, "val.name": "none"}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", nargs="+", type=int, default=[19, 150])
    parser.add_argument("--effort", choices=("standard", "thorough"), default="thorough")
    parser.add_argument("--device", choices=ABSENT_DEVICES, default="rtx3070")
    arguments = parser.parse_args()
    rows = [["classes", "crops a domain", "peak GB", "fits"]]
    for count in arguments.classes:
        config = largest_config(count, arguments.effort)
        figures, _ = Plan(config, arguments.device).compile()
        crops = f"{config.batch_size} of {config.crop_size}²"
        peak = f"{figures['peak_bytes'] / 1e9:.2f}"
        rows.append([str(count), crops, peak, "yes" if figures["fits"] else "no"])
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
