"""What an engineer would write in an hour: a small head on a frozen DINOv2, in PyTorch. `adapt`'s peer.

    python -m benchmarks.peer_script SOURCE VAL

Both folders have images/, labels/ and classes.txt.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional
from transformers import Dinov2Model

PATCH = 14
LAYERS = (3, 6, 9, 12)
STEPS = 500
CELLS = 768
IGNORE = 255
MEAN = torch.tensor([0.485, 0.456, 0.406])
STD = torch.tensor([0.229, 0.224, 0.225])


def encoded(encoder: nn.Module, folder: Path) -> Iterator[tuple[Tensor, Tensor]]:
    """Each image's features [rows, columns, D], and its label."""
    for path in sorted((folder / "images").iterdir()):
        image = Image.open(path).convert("RGB")
        columns, rows = (round(side / PATCH) for side in image.size)
        pixels = np.array(image.resize((columns * PATCH, rows * PATCH), Image.Resampling.BILINEAR))
        batch = ((torch.from_numpy(pixels) / 255 - MEAN) / STD).permute(2, 0, 1)[None]
        with torch.no_grad():
            states = encoder(batch, output_hidden_states=True).hidden_states
        tokens = [functional.layer_norm(states[i][0, 1:], states[i].shape[-1:]) for i in LAYERS]
        label = torch.from_numpy(np.array(Image.open(folder / "labels" / f"{path.stem}.png"))).long()
        yield torch.cat(tokens, -1).reshape(rows, columns, -1), label


def cell_labels(label: Tensor, rows: int, columns: int, k: int) -> Tensor:
    small = functional.interpolate(label[None, None].float(), (rows * k, columns * k), mode="nearest-exact")
    return small.reshape(rows, k, columns, k).transpose(1, 2).reshape(-1, k, k).long()


def fitted_head(features: Tensor, labels: Tensor, class_count: int) -> nn.Module:
    k = labels.shape[-1]
    pixels = torch.bincount(labels[labels != IGNORE], minlength=class_count).clamp(min=1)
    weights = (pixels / pixels.sum()) ** -0.3
    head = nn.Sequential(
        nn.Dropout(0.2),
        nn.Linear(features.shape[-1], 192),
        nn.GELU(),
        nn.Linear(192, class_count * k * k),
        nn.Unflatten(-1, (class_count, k, k)),
    )
    optimizer = torch.optim.AdamW(head.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=STEPS)
    for _ in range(STEPS):
        chosen = torch.randint(len(features), (CELLS,))
        optimizer.zero_grad()
        functional.cross_entropy(
            head(features[chosen]), labels[chosen], weights, ignore_index=IGNORE
        ).backward()
        optimizer.step()
        schedule.step()
    return head.eval()


def score(source: Path, val: Path, seed: int) -> float:
    """mIoU, or the object's IoU where there are two classes."""
    torch.manual_seed(seed)
    count = len((source / "classes.txt").read_text().splitlines())
    encoder = Dinov2Model.from_pretrained("facebook/dinov2-small").eval()
    k = 7 if count == 2 else 4
    examples = [(x.flatten(0, 1), cell_labels(y, len(x), x.shape[1], k)) for x, y in encoded(encoder, source)]
    features, labels = map(torch.cat, zip(*examples, strict=True))
    mean = features.mean(0)
    spread = features.std(0)
    head = fitted_head(features.sub_(mean).div_(spread), labels, count)
    confusion = torch.zeros(count * count, dtype=torch.long)
    for x, label in encoded(encoder, val):
        with torch.no_grad():
            logits = head((x - mean) / spread).permute(2, 0, 3, 1, 4).reshape(1, count, len(x) * k, -1)
        prediction = functional.interpolate(logits, label.shape, mode="bilinear")[0].argmax(0)
        confusion += torch.bincount((label * count + prediction)[label != IGNORE], minlength=count * count)
    confusion = confusion.reshape(count, count)
    iou = 100 * confusion.diag() / (confusion.sum(0) + confusion.sum(1) - confusion.diag())
    return float(iou[1] if count == 2 else iou.nanmean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("val", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(json.dumps({"score": score(arguments.source, arguments.val, arguments.seed)}))


if __name__ == "__main__":
    main()
