"""What every encoder takes and gives."""

import flax.linen as nn
from jax import Array

from t2s_jax.models.layers import Mode


class Encoder(nn.Module):
    """The settings that `encoders.ENCODERS` passes; an encoder ignores those it has no use for."""

    drop_path: float = 0.0
    output_stride: int = 32
    remat: bool = False
    fused_attention: bool = True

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
