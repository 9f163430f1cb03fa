"""How a T2S-DA step of MiT-B0 grows with four times the pixels, the images or the classes."""

from benchmarks import product
from benchmarks.timing import alternating, show

BASE = {"model.encoder": "mit_b0", "crop_size": 256}
CHANGES: dict[str, dict[str, object]] = {
    "crop 256, batch 2, 19 classes": {},
    "crop 512": {"crop_size": 512},
    "batch 8": {"batch_size": 8},
    "76 classes": {"classes": tuple(map(str, range(76))), "feature_distance.classes": (6, 7, 11, 12)},
}

if __name__ == "__main__":
    for name, changes in CHANGES.items():
        show(name, alternating(3, (product.step, BASE | changes))[0])
