"""DAFormer and its training step in eager PyTorch, with the same passes and layouts as the reference."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

HEADS = (1, 2, 5, 8)
REDUCTIONS = (8, 4, 2, 1)
THINGS = (6, 7, 11, 12, 13, 14, 15, 16, 17, 18)


def _resized(x: Tensor, size: tuple[int, ...]) -> Tensor:
    return functional.interpolate(x, size, mode="bilinear")


def _tokens(x: Tensor) -> Tensor:
    return x.flatten(2).transpose(1, 2)


def _planes(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    return x.transpose(1, 2).unflatten(2, grid).contiguous()


@dataclass
class Network:
    """A function of a state dict with the reference's names. Images are normalised, [B, 3, H, W]."""

    tensors: dict[str, Tensor]
    batch_statistics: bool = False
    dropout: bool = False

    @staticmethod
    def of(
        arrays: Mapping[str, np.ndarray],
        batch_statistics: bool = False,
        dropout: bool = False,
        device: str = "cpu",
    ) -> "Network":
        return Network(
            {k: torch.tensor(v, device=device) for k, v in arrays.items()}, batch_statistics, dropout
        )

    def parameters(self) -> Iterator[Tensor]:
        return (tensor for name, tensor in self.tensors.items() if name.endswith(("weight", "bias")))

    def encode(self, x: Tensor) -> list[Tensor]:
        stages = []
        for i in range(1, 5):
            stride, padding = (4, 3) if i == 1 else (2, 1)
            x = functional.conv2d(x, *self._pair(f"backbone.patch_embed{i}.proj"), stride, padding)
            grid = x.shape[2:]
            x = self._norm(f"backbone.patch_embed{i}.norm", _tokens(x), 1e-5)
            depth = 0
            while f"{(block := f'backbone.block{i}.{depth}')}.norm1.bias" in self.tensors:
                x = x + self._drop_path(self._attend(block, self._norm(f"{block}.norm1", x), grid, i - 1))
                x = x + self._drop_path(self._mix(block, self._norm(f"{block}.norm2", x), grid))
                depth += 1
            x = _planes(self._norm(f"backbone.norm{i}", x), grid)
            stages.append(x)
        return stages

    def decode(self, stages: list[Tensor]) -> Tensor:
        embedded = [
            _planes(self._linear(f"decode_head.embed_layers.{i}.proj", _tokens(x)), x.shape[2:])
            for i, x in enumerate(stages)
        ]
        wide = torch.cat([embedded[0], *(_resized(x, stages[0].shape[2:]) for x in embedded[1:])], 1)
        branches = [self._conv_block("aspp_modules.0", wide)]
        for i, dilation in enumerate((6, 12, 18), 1):
            spread = self._conv_block(f"aspp_modules.{i}.depthwise_conv", wide, dilation)
            branches.append(self._conv_block(f"aspp_modules.{i}.pointwise_conv", spread))
        x = functional.dropout2d(self._conv_block("bottleneck", torch.cat(branches, 1)), 0.1, self.dropout)
        return functional.conv2d(x, *self._pair("decode_head.conv_seg"))

    def logits(self, image: Tensor, stages: list[Tensor] | None = None) -> Tensor:
        return _resized(self.decode(stages or self.encode(image)), image.shape[2:])

    def _attend(self, block: str, x: Tensor, grid: tuple[int, ...], stage: int) -> Tensor:
        reduced = x
        heads = HEADS[stage]
        if REDUCTIONS[stage] > 1:
            planes = functional.conv2d(_planes(x, grid), *self._pair(f"{block}.attn.sr"), REDUCTIONS[stage])
            reduced = self._norm(f"{block}.attn.norm", _tokens(planes), 1e-5)
        parts = self._linear(f"{block}.attn.q", x), *self._linear(f"{block}.attn.kv", reduced).chunk(2, -1)
        query, key, value = (part.unflatten(2, (heads, -1)).transpose(1, 2) for part in parts)
        mixed = (query @ key.mT * query.shape[-1] ** -0.5).softmax(-1) @ value
        return self._linear(f"{block}.attn.proj", mixed.transpose(1, 2).flatten(2))

    def _mix(self, block: str, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        x = _planes(self._linear(f"{block}.mlp.fc1", x), grid)
        x = functional.conv2d(x, *self._pair(f"{block}.mlp.dwconv.dwconv"), padding=1, groups=x.shape[1])
        return self._linear(f"{block}.mlp.fc2", functional.gelu(_tokens(x).contiguous()))

    def _conv_block(self, name: str, x: Tensor, dilation: int = 1) -> Tensor:
        name = f"decode_head.fuse_layer.{name}"
        kernel = self.tensors[f"{name}.conv.weight"]
        padding = dilation * (kernel.shape[-1] // 2)
        groups = x.shape[1] // kernel.shape[1]
        x = functional.conv2d(x, kernel, None, 1, padding, dilation, groups)
        mean, variance = (self.tensors[f"{name}.bn.running_{each}"] for each in ("mean", "var"))
        return functional.batch_norm(
            x, mean, variance, *self._pair(f"{name}.bn"), self.batch_statistics
        ).relu_()

    def _drop_path(self, x: Tensor) -> Tensor:
        return x * functional.dropout(x.new_ones(len(x), 1, 1), 0.05) if self.dropout else x

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return functional.linear(x, *self._pair(name))

    def _norm(self, name: str, x: Tensor, epsilon: float = 1e-6) -> Tensor:
        return functional.layer_norm(x, x.shape[-1:], *self._pair(name), epsilon)

    def _pair(self, name: str) -> tuple[Tensor, Tensor]:
        return self.tensors[f"{name}.weight"], self.tensors[f"{name}.bias"]


class Trainer:
    """The baseline: self-training and feature distance. It is spared the colour jitter and the blur."""

    def __init__(self, arrays: Mapping[str, np.ndarray], device: str = "cpu", bfloat16: bool = False) -> None:
        self.student = Network.of(arrays, True, True, device)
        self.teacher = Network.of(arrays, True, device=device)
        self.frozen = Network.of(arrays, device=device)
        self.optimizer = torch.optim.AdamW([p.requires_grad_() for p in self.student.parameters()], 6e-5)
        self._forward = partial(torch.autocast, device, torch.bfloat16, enabled=bfloat16)

    def step(self, source: Tensor, label: Tensor, target: Tensor) -> None:
        self.optimizer.zero_grad()
        with torch.no_grad():
            for follower, leader in zip(self.teacher.parameters(), self.student.parameters(), strict=True):
                follower.lerp_(leader, 0.001)
        self._learn_source(source, label)
        with torch.no_grad(), self._forward():
            confidence, pseudo_label = self.teacher.logits(target).softmax(1).max(1)
        ids = label.unique()
        pasted = torch.stack([torch.isin(x, ids[torch.randperm(len(ids))[::2]]) for x in label])
        weight = torch.where(pasted, 1, (confidence >= 0.968).float().mean())
        with self._forward():
            logits = self.student.logits(torch.where(pasted[:, None], source, target))
            loss = (_cross_entropy(logits, torch.where(pasted, label, pseudo_label)) * weight).mean()
        loss.backward()
        self.optimizer.step()

    def _learn_source(self, source: Tensor, label: Tensor) -> None:
        with self._forward():
            stages = self.student.encode(source)
            loss = _cross_entropy(self.student.logits(source, stages), label).mean()
        loss.backward(retain_graph=True)
        with torch.no_grad(), self._forward():
            anchor = self.frozen.encode(source)[-1]
        shares = functional.avg_pool2d(torch.stack([label == each for each in THINGS], 1).float(), 32)
        (0.005 * (stages[-1] - anchor).norm(dim=1)[shares.amax(1) >= 0.75].mean()).backward()


def _cross_entropy(logits: Tensor, label: Tensor) -> Tensor:
    return functional.cross_entropy(logits, label, ignore_index=255, reduction="none")
