"""Draws the tutorial's folders in `scenes/`: streets by day with labels, and streets at dusk."""

from pathlib import Path

from PIL import Image

from t2s_jax.datasets.demo import CLASSES, draw_scene

FOLDERS = (("day", "day", 20, True), ("dusk", "dusk", 12, False), ("dusk_checked", "dusk_val", 6, True))

for name, split, count, labelled in FOLDERS:
    folder = Path("scenes", name)
    for number in range(count):
        image, mask = draw_scene(split, number, dusk=name != "day")
        for place, pixels in ({"images": image, "masks": mask} if labelled else {"": image}).items():
            (folder / place).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / place / f"{number:02}.png")
    if labelled:
        (folder / "classes.txt").write_text("\n".join(CLASSES) + "\n")
    print(f"Drew {count} scenes in {folder}.")
