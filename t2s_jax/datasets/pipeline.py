"""The tf.data pipeline: it makes examples in parallel and ahead of time, and keeps their order."""

import threading
from collections.abc import Generator

import numpy as np

from t2s_jax.datasets.batch import Batch
from t2s_jax.datasets.crops import Cropper
from t2s_jax.datasets.tf_runtime import tensorflow
from t2s_jax.threads import core_count


def batches(
    cropper: Cropper, steps: range, batch_size: int, share: range | None = None, ahead: int = 2
) -> Generator[Batch, None, None]:
    """The batch of each step, or the positions `share` of it that this host reads.

    A file's error is raised when its batch is due, not when it is read ahead.
    """
    tf, fields = tensorflow(), cropper.contents.fields()
    positions = share or range(batch_size)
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
            num_parallel_calls=min(core_count(), 16),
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
