"""Joins the images that several threads hand to the network into batches."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future

import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_PIXELS = 2**22


class Abandoned(Exception):
    """Nobody waits for the result any more, as after Ctrl-C."""


class Batcher:
    """No thread waits for a batch to fill: it takes what has gathered while the devices were busy.

    Short batches are filled up, so that each size compiles once and no result depends on its neighbours.
    """

    def __init__(self, most_images: int, at_once: int, abandoned: threading.Event) -> None:
        """`at_once` batches may be on their way through the devices. None starts once `abandoned` is set."""
        self._most_images = most_images
        self._turns = threading.Semaphore(at_once)
        self._abandoned = abandoned
        self._lock = threading.Lock()
        self._waiting: dict[tuple[int, ...], dict[Future[Array], np.ndarray]] = defaultdict(dict)

    def __call__(self, network: Callable[[np.ndarray], Array], image: np.ndarray) -> Array:
        """`image` is a batch of one. `network` computes the same in all calls."""
        size = max(min(self._most_images, _MOST_PIXELS // math.prod(image.shape[1:3])), 1)
        result = Future[Array]()
        with self._lock:
            waiting = self._waiting[image.shape]
            waiting[result] = image
        with self._turns:
            with self._lock:
                others = [each for each in waiting if each is not result][: size - 1]
                batch = {each: waiting.pop(each) for each in (result, *others)} if result in waiting else {}
            if batch:
                self._run(network, batch, size)
        return result.result()

    def _run(
        self,
        network: Callable[[np.ndarray], Array],
        batch: dict[Future[Array], np.ndarray],
        size: int,
    ) -> None:
        images = list(batch.values())
        try:
            if self._abandoned.is_set():
                raise Abandoned
            outputs = network(np.concatenate(images + images[:1] * (size - len(images)))).block_until_ready()
        except BaseException as error:
            for result in batch:
                result.set_exception(error)
        else:
            for result, output in zip(
                batch, jnp.split(outputs, size) if size > 1 else [outputs], strict=False
            ):
                result.set_result(output)
