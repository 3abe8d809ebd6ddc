"""`Front` as one operation of autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from p300lit.accelerator import front_loops
from p300lit.accelerator.masks import deal_mask, draw_mask
from p300lit.models.blocks.front import Front


def fused_front(front: Front, x: Tensor) -> Tensor:
    """What `front(x)` gives, but for rounding."""
    weight, bias, norm = front.conv.weight, front.conv.bias, front.norm
    filters = len(weight)
    if isinstance(norm, nn.BatchNorm1d):
        pooled = _Fused.apply(front, x, weight, bias, norm.weight, norm.bias)
    else:
        pooled = _Fused.apply(front, x, weight, bias, torch.ones(filters), torch.zeros(filters))
    return pooled.view(filters, -1, len(x)).permute(2, 0, 1)


class Statistics:
    """The running statistics of a batch norm, as arrays. Any other layer has those that change nothing."""

    def __init__(self, norm: Any, maps: int) -> None:
        self.norm = norm if isinstance(norm, nn.BatchNorm1d) else None
        statistics = list(norm.buffers()) or [torch.zeros(maps), torch.ones(maps), torch.tensor(0)]
        self.mean, self.variance, self.batches = (statistic.numpy() for statistic in statistics)

    def for_batch(self) -> tuple[np.ndarray, np.ndarray, bool, float, float]:
        """The mean and the variance, whether this batch updates them, its share in them, and epsilon."""
        norm = self.norm
        if norm is None:
            return self.mean, self.variance, False, 0.0, 0.0
        self.batches[()] += norm.training
        return self.mean, self.variance, norm.training, norm.momentum or 0.0, norm.eps


def run_front(front: Front, x: np.ndarray, weights: tuple, known: Statistics) -> tuple[np.ndarray, tuple]:
    """The pooled maps as (filters, steps * batch), and what `front_loops.backward` needs."""
    (filters, n_chans, kernel), pool = weights[0].shape, front.pool
    if x.ndim != 3 or x.shape[1] != n_chans or x.shape[2] < kernel + pool.size - 1:
        raise ValueError(f"input of shape {x.shape} does not fit {front.conv} and {pool.size} to a pool")
    dealt, lengths = front_loops.deal(x, pool.size, kernel)
    mask, gain = draw_mask(front.dropout, len(x), filters, x.shape[2] - kernel + 1)
    passes = deal_mask(mask, pool.size)
    norm, elu, largest = known.for_batch(), isinstance(front.activation, nn.ELU), pool.kind == "max"
    gain /= 1 if largest else pool.size
    pooled, maps, used = front_loops.forward(dealt, lengths, passes, weights, norm, elu, largest, gain)
    return pooled, (dealt, lengths, passes, maps, used, weights[2], norm[2], elu, gain)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, front: Front, x: Tensor, *tensors: Tensor) -> Tensor:
        ctx.weights = tuple(tensor.numpy() for tensor in tensors)
        known = Statistics(front.norm, len(tensors[0]))
        pooled, ctx.saved = run_front(front, x.contiguous().numpy(), ctx.weights, known)
        return torch.from_numpy(pooled)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_pooled: Tensor) -> tuple[Tensor | None, ...]:
        gradients = tuple(np.zeros(weight.shape, np.float32) for weight in ctx.weights)
        front_loops.backward(d_pooled.contiguous().numpy(), ctx.saved, gradients)
        return None, None, *map(torch.from_numpy, gradients)
