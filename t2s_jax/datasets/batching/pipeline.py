"""The input pipeline: it makes examples on all cores and ahead of time, and keeps their order.

tf.data and plain threads give the same batches, since an example depends on its number alone.
"""

import threading
from collections.abc import Generator
from contextlib import closing

import numpy as np

from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.datasets.batching.crops import Cropper
from t2s_jax.datasets.tf_runtime import tensorflow
from t2s_jax.packages import is_installed
from t2s_jax.runtime.threads import core_count, parallel_map


def batches(
    cropper: Cropper,
    steps: range,
    batch_size: int,
    share: range | None = None,
    ahead: int = 2,
    tf_data: bool = True,
) -> Generator[Batch, None, None]:
    """The batch of each step, or the positions `share` of it that this host reads.

    Threads make them unless `tf_data` is true and TensorFlow is installed. A file's error is raised when its
    batch is due, not when it is read ahead.
    """
    make = _by_tf_data if tf_data and is_installed("tensorflow") else _by_threads
    return make(cropper, steps, batch_size, share or range(batch_size), ahead)


def stacked(examples: list[dict[str, np.ndarray]]) -> Batch:
    return Batch(**{name: np.stack([each[name] for each in examples]) for name in examples[0]})


def _by_threads(
    cropper: Cropper, steps: range, batch_size: int, positions: range, ahead: int
) -> Generator[Batch, None, None]:
    numbers = (step * batch_size + at for step in steps for at in positions)
    workers = core_count()
    with closing(parallel_map(cropper.example, numbers, workers, ahead * len(positions) + workers)) as made:
        for _ in steps:
            yield stacked([next(made) for _ in positions])


def _by_tf_data(
    cropper: Cropper, steps: range, batch_size: int, positions: range, ahead: int
) -> Generator[Batch, None, None]:
    tf = tensorflow()
    fields = cropper.contents.fields()
    failures: dict[int, Exception] = {}
    closed = threading.Event()

    def make(count: np.ndarray) -> list[np.ndarray]:
        step, position = divmod(int(count), len(positions))
        try:
            if not closed.is_set():
                return list(cropper.example(step * batch_size + positions[position]).values())
        except Exception as error:  # TensorFlow would bury it in one of its own
            failures[step] = error
        return [np.zeros(*field) for field in fields.values()]

    types = [tf.as_dtype(field.dtype) for field in fields.values()]
    options = tf.data.Options()
    options.autotune.enabled = False
    dataset = (
        tf.data.Dataset.range(steps.start * len(positions), steps.stop * len(positions))
        .map(
            tf.autograph.experimental.do_not_convert(
                lambda count: tuple(tf.numpy_function(make, [count], types))
            ),
            num_parallel_calls=core_count(),
            deterministic=True,
        )
        .batch(len(positions))
        .prefetch(ahead)
        .with_options(options)
    )
    iterator = dataset.as_numpy_iterator()
    try:
        for step in steps:
            arrays = next(iterator)
            if step in failures:
                raise failures[step]
            yield Batch(**dict(zip(fields, arrays, strict=True)))
    finally:
        closed.set()
        del iterator  # joins TensorFlow's threads, which must not outlive the interpreter
