"""Fitting and resizing NumPy images and labels on the host."""

import cv2
import numpy as np

from t2s_jax.ops.resize import nearest_taps

Size = tuple[int, ...]
"""(height, width)"""


def fitted_size(size: Size, limit: Size) -> Size:
    """The largest size within `limit` that keeps the ratio of `size`."""
    scale = min(limit[0] / size[0], limit[1] / size[1])
    return tuple(max(int(side * scale + 0.5), 1) for side in size[:2])


def resize_image(image: np.ndarray, size: Size) -> np.ndarray:
    """Bilinear, without antialiasing."""
    if image.shape[:2] == tuple(size):
        return image
    return cv2.resize(image, (size[1], size[0]), interpolation=cv2.INTER_LINEAR)


def zoomed(image: np.ndarray, zoom: float) -> np.ndarray:
    return resize_image(image, tuple(max(int(side * zoom + 0.5), 1) for side in image.shape[:2]))


def resize_label(label: np.ndarray, size: Size) -> np.ndarray:
    if label.shape == tuple(size):
        return label
    rows, columns = (nearest_taps(old, new) for old, new in zip(label.shape, size, strict=True))
    return label.take(rows, axis=0).take(columns, axis=1)


def same_proportions(first: Size, second: Size) -> bool:
    """Whether the two aspect ratios are within 5% of each other."""
    return abs(first[1] * second[0] / (first[0] * second[1]) - 1) <= 0.05 + 1e-9


def centred_resize(label: np.ndarray, size: Size) -> np.ndarray:
    """Nearest by the pixels' centres. `resize_label`, as the reference, shifts a label by half a pixel."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(label.shape[:2], size, strict=True)
    )
    return label.take(rows, axis=0).take(columns, axis=1)
