"""Layers that several architectures share. The fast ones compute what their `nn` parents do.

While a network is traced for ONNX, which cannot express their views, they fall back on those parents.
"""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Pooling = Literal["avg", "max"]
Activation = Literal["elu", "relu"]
ACTIVATIONS = {"elu": nn.ELU, "relu": nn.ReLU}
FEWEST_FOR_BYTES = 2048  # values; for fewer, torch's dropout is the faster


def fits(what: str, size: int, length: int) -> None:
    if size > length:
        raise ValueError(f"impossible shape: {what} is {size}, but its input is only {length} long")


def in_256ths(rate: float) -> int:
    return min(round(rate * 256), 255)


def random_bytes(least: int, device: torch.device | None = None) -> Tensor:
    return torch.empty((least + 7) // 8, dtype=torch.int64, device=device).random_(-(2**63), None).view(torch.uint8)


def keep_mask(like: Tensor, rate: float) -> tuple[Tensor, float]:
    """A random mask from one byte for each element, and the share that it keeps: 1 - rate, in 256ths."""
    dropped = in_256ths(rate)
    mask = random_bytes(like.numel(), like.device)[: like.numel()].ge_(dropped).view(like.shape)
    return mask.to(like.dtype), 1 - dropped / 256


class Dropout(nn.Dropout):
    """Dropout whose masks cost a fraction of torch's on a CPU."""

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and self.p):
            return x
        if x.numel() < FEWEST_FOR_BYTES or not x.is_cpu:
            return super().forward(x)
        mask, kept = keep_mask(x, self.p)
        return x * mask.div_(kept)


class Pool(nn.Module):
    """Pools the last axis in steps of `size`; a remainder is dropped."""

    def __init__(self, kind: Pooling, size: int) -> None:
        super().__init__()
        self.kind, self.size = kind, size

    def forward(self, x: Tensor) -> Tensor:
        if self.kind == "avg":
            return F.avg_pool1d(x, self.size)
        return F.max_pool1d(x, self.size)


class ShortConv(nn.Conv1d):
    """A convolution with few weights for each filter, as one matrix product."""

    def __init__(self, n_in: int, n_out: int, kernel: int) -> None:
        super().__init__(n_in, n_out, kernel)

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.kernel_size[0]
        if torch.jit.is_tracing() or (kernel > 1 and kernel * self.in_channels > 32):
            return super().forward(x)
        assert self.bias is not None
        shifted = x.unfold(2, x.shape[2] - kernel + 1, 1).flatten(1, 2)
        weight = self.weight.flatten(1).expand(x.shape[0], -1, -1)
        return torch.baddbmm(self.bias[:, None], weight, shifted)


def patches(x: Tensor, width: int) -> Tensor:
    """(batch, channels, times) as (batch, patches, channels * width), with zeros to fill the last patch."""
    missing = -x.shape[2] % width
    if missing:
        x = F.pad(x, (0, missing))
    return x.unflatten(2, (-1, width)).transpose(1, 2).flatten(2)


class PatchConv(nn.Conv1d):
    """A convolution whose stride is its width. Takes `patches`, and gives (batch, patches, filters)."""

    def __init__(self, n_in: int, n_out: int, width: int) -> None:
        super().__init__(n_in, n_out, width, stride=width)

    def forward(self, x: Tensor) -> Tensor:
        # As a 1 x 1 convolution with the channels last, which reads the patches in place and beats a matrix product.
        maps = F.conv2d(x[:, :, None].permute(0, 3, 1, 2), self.weight.flatten(1)[..., None, None], self.bias)
        return maps[..., 0].transpose(1, 2)


class SharedFilters(nn.Conv1d):
    """Filters in time, with 'same' padding, each of which runs over its own group of consecutive maps.

    On short input the filters become banded matrices, and the layer one batched product.
    """

    def __init__(self, filters: int, kernel: int, n_times: int) -> None:
        super().__init__(filters, filters, kernel, groups=filters, bias=False)
        self.before, self.n_times = (kernel - 1) // 2, n_times

    def forward(self, x: Tensor) -> Tensor:
        filters, kernel, n = self.out_channels, self.kernel_size[0], self.n_times
        if n > 160 or torch.jit.is_tracing():
            weight = self.weight.repeat_interleave(int(x.shape[1]) // filters, dim=0)
            return F.conv1d(F.pad(x, (self.before, kernel - 1 - self.before)), weight, groups=int(x.shape[1]))
        taps = F.pad(self.weight[:, 0], (n - 1 - self.before, n - kernel + self.before))
        band = taps.unfold(1, n, 1).flip(2)  # [f, s, t] weighs input s in output t
        grouped = x.unflatten(1, (filters, -1)).transpose(0, 1)
        return torch.bmm(grouped.flatten(1, 2), band).view(grouped.shape).transpose(0, 1).flatten(1, 2)
