"""Whether a mask's borders lie on its image's edges."""

import numpy as np


def border_contrast(
    image: np.ndarray, label: np.ndarray, gap: int, inside: np.ndarray | None = None
) -> tuple[float, float]:
    """The mean distance between the colours of pixels `gap` apart: where their classes differ, and anywhere.

    `image` is [..., H, W, 3] and `label` [..., H, W]. Only pixels that are `inside` count.
    """
    inside = np.ones(label.shape, bool) if inside is None else inside
    distances = []
    differs = []
    for axis in (-2, -1):
        colours = np.moveaxis(image, axis - 1, 0).astype(np.float32)
        classes = np.moveaxis(label, axis, 0)
        counts = np.moveaxis(inside, axis, 0)
        both_count = counts[gap:] & counts[:-gap]
        distances.append(np.linalg.norm(colours[gap:] - colours[:-gap], axis=-1)[both_count])
        differs.append((classes[gap:] != classes[:-gap])[both_count])
    anywhere = np.concatenate(distances)
    across = anywhere[np.concatenate(differs)]
    return float(across.sum() / max(len(across), 1)), float(anywhere.sum() / max(len(anywhere), 1))
