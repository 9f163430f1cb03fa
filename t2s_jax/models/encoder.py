"""What every encoder takes and gives."""

import flax.linen as nn
from jax import Array

from t2s_jax.constants import MEAN, STD
from t2s_jax.models.layers import Mode


class Encoder(nn.Module):
    """The base class of encoders. A subclass turns an image [B, H, W, 3] into four maps [B, h, w, D].

    It ignores the fields that it has no use for. It may override `normalisation`.

    Args:
        drop_path: the probability of skipping its last block in training.
        output_stride: how many times smaller than the image its last map should be.
        remat: whether to recompute activations in the backward pass.
        fused_attention: whether it may use cuDNN's attention.

    Example:
        >>> class Subsample(t2s_jax.Encoder):
        ...     def __call__(self, image, mode):
        ...         return [image[:, ::stride, ::stride] for stride in (4, 8, 16, 32)]
        >>> Subsample().apply({}, np.zeros((1, 64, 64, 3)), None)[-1].shape
        (1, 2, 2, 3)
    """

    drop_path: float = 0.0
    output_stride: int = 32
    remat: bool = False
    fused_attention: bool = True

    @property
    def normalisation(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The mean and the standard deviation of red, green and blue, in 0-255. These are ImageNet's."""
        return MEAN, STD

    @property
    def stride(self) -> int:
        """Of the last stage, nominally."""
        return 32

    @property
    def cell(self) -> int:
        """The pixels along one side of a cell of the last stage, exactly."""
        return self.stride

    def __call__(self, image: Array, mode: Mode) -> list[Array]:
        """Four stages [B, h, w, c] of a normalised image [B, H, W, 3], in the image's dtype."""
        raise NotImplementedError
