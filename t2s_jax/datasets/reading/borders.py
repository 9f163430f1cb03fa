"""Whether a mask's borders lie on its image's edges."""

import numpy as np


def border_contrast(image: np.ndarray, label: np.ndarray, gap: int) -> tuple[float, float]:
    """The mean distance between the colours of pixels `gap` apart: across borders, and anywhere."""
    distances = colour_distances(image, gap)
    across = distances[np.not_equal(*neighbours(label, gap))]
    return float(across.sum() / max(len(across), 1)), float(distances.sum() / max(len(distances), 1))


def colour_distances(image: np.ndarray, gap: int) -> np.ndarray:
    """Between the `neighbours` of `image` [..., H, W, 3]."""
    channels = np.moveaxis(image.astype(np.float32), -1, 0)
    return np.linalg.norm([np.subtract(*neighbours(each, gap)) for each in channels], axis=0)


def neighbours(x: np.ndarray, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of all pairs in [..., H, W] that are `gap` apart, down or across."""
    return (
        np.append(x[..., gap:, :], x[..., gap:]),
        np.append(x[..., :-gap, :], x[..., :-gap]),
    )
