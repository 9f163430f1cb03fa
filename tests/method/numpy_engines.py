"""The translation engines, written again in NumPy and OpenCV. They share only the random numbers."""

import cv2
import jax
import numpy as np
from matplotlib.colors import hsv_to_rgb, rgb_to_hsv

LUMA = np.array([0.299, 0.587, 0.114])


def in_hsv(image, turn=0, saturation=1):
    hue, chroma, value = np.moveaxis(rgb_to_hsv(image / 255), -1, 0)
    return 255 * hsv_to_rgb(np.stack([(hue + turn) % 1, np.minimum(chroma * saturation, 1), value], -1))


def blur(key, images):
    sigmas = 0.1 + 1.9 * np.array(jax.random.uniform(key, (len(images),)), float)
    return [cv2.GaussianBlur(image, (17, 17), sigma) for image, sigma in zip(images, sigmas, strict=True)]


def jitter(key, images):
    amount_key, order_key, grey_key = jax.random.split(key, 3)
    amounts = 2 * np.array(jax.random.uniform(amount_key, (4, len(images))), float) - 1
    greyed = jax.random.bernoulli(grey_key, 0.2, (len(images),))
    results = []
    for x, amount, grey in zip(images, amounts.T, greyed, strict=True):
        for change in np.array(jax.random.permutation(order_key, 4)):
            if change == 3:
                x = in_hsv(x, turn=0.2 * amount[3])
            else:  # brightness, contrast and saturation each blend the image with something duller
                dull, factor = (0, (x @ LUMA).mean(), (x @ LUMA)[..., None])[change], 1 + 0.8 * amount[change]
                x = np.clip(factor * x + (1 - factor) * dull, 0, 255)
        results.append((x @ LUMA)[..., None].repeat(3, -1) if grey else x)
    return results


def cartoon(key, images):
    level_key, saturation_key = jax.random.split(key)
    levels = np.array(jax.random.randint(level_key, (len(images),), 6, 11))
    saturations = 1.5 + 0.7 * np.array(jax.random.uniform(saturation_key, (len(images),)), float)
    results = []
    for x, count, saturation in zip(images, levels, saturations, strict=True):
        for reach in (1, 2, 4):
            rows, columns = (np.clip(np.arange(n) + [[-reach], [0], [reach]], 0, n - 1) for n in x.shape[:2])  # noqa: RUF005
            near = np.array([x[row][:, column] for row in rows for column in columns])
            likeness = np.exp(-((near - x) ** 2).sum(-1, keepdims=True) / (6 * 18**2))
            x = np.average(near, 0, np.broadcast_to(likeness, near.shape))
        grey, band = x @ LUMA, 255 / count
        banded = np.clip(x * ((grey // band + 0.5) * band / np.maximum(grey, band / 2))[..., None], 0, 255)
        ink = np.interp(cv2.GaussianBlur(grey, (13, 13), 1.5) - grey, (4, 8), (1, 0.15))
        results.append(in_hsv(banded, saturation=saturation) * ink[..., None])
    return results


def translated(name, translation_key, images):
    engine = {"blur": blur, "jitter": jitter, "cartoon": cartoon}[name]
    return np.clip(engine(jax.random.split(translation_key)[1], np.asarray(images, float)), 0, 255)
