"""`PatchConv`, ReLU and dropout as one operation of autograd, on examples that stay where they are stored."""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from p300lit.accelerator.compiling import compiled
from p300lit.accelerator.masks import draw_mask
from p300lit.accelerator.rows import Rows

_GROUP = 4  # examples whose patches stay in the cache while all filters pass over them


def fused_patches(block: nn.Sequential, rows: Rows) -> Tensor:
    """What the block gives for the gathered rows, but for rounding."""
    conv, _, dropout = block
    return _Fused.apply(rows, dropout, conv.weight, conv.bias)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Rows, dropout: nn.Dropout, weight: Tensor, bias: Tensor) -> Tensor:
        source, index = np.ascontiguousarray(rows.source.numpy()), rows.numbers.numpy()
        columns = weight.numpy().reshape(len(bias), -1).T.copy()
        if source.shape[2:] != columns.shape[:1]:
            raise ValueError(f"patches of shape {source.shape} do not fit filters of shape {tuple(weight.shape)}")
        passes, gain = draw_mask(dropout, len(index), source.shape[1], len(bias))
        ctx.saved, ctx.shape = (source, index, passes, float32(gain)), weight.shape
        return torch.from_numpy(_forward(*ctx.saved, columns, bias.numpy()))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[None, None, Tensor, Tensor]:
        d_weight, d_bias = _backward(*ctx.saved, d_out.contiguous().numpy())
        return None, None, torch.from_numpy(d_weight.reshape(ctx.shape)), torch.from_numpy(d_bias)


@compiled
def _forward(
    source: ndarray, index: ndarray, passes: ndarray, gain: float32, columns: ndarray, bias: ndarray
) -> ndarray:
    """Also takes out of `passes` what the ReLU stops."""
    out = np.empty(passes.shape, float32)
    for b in range(len(index)):
        if not 0 <= index[b] < len(source):
            raise ValueError("these rows do not fit their source")
        np.dot(source[index[b]], columns, out[b])
        for patch in range(source.shape[1]):
            for f in range(len(bias)):
                z = out[b, patch, f] + bias[f]
                passes[b, patch, f] &= z > 0
                out[b, patch, f] = z * gain * float32(passes[b, patch, f])
    return out


@compiled
def _backward(
    source: ndarray, index: ndarray, passes: ndarray, gain: float32, d_out: ndarray
) -> tuple[ndarray, ndarray]:
    """Most outputs pass no gradient. Only the other ones' patches are read, four at a time."""
    batch, n_patches, filters = passes.shape
    x = source.reshape(-1, source.shape[2])
    d_weight, d_bias = np.zeros((filters, source.shape[2]), float32), np.zeros(filters, float32)
    live, g = np.full(_GROUP * n_patches + 3, index[0] * n_patches), np.zeros(_GROUP * n_patches + 3, float32)
    for end in range(batch, 0, -_GROUP):  # backwards, since the last ones read are the likeliest to be cached
        for f in range(filters):
            dw, count = d_weight[f], 0
            for b in range(max(end - _GROUP, 0), end):
                for patch in range(n_patches):
                    live[count], g[count] = index[b] * n_patches + patch, gain * d_out[b, patch, f]
                    count += passes[b, patch, f]
            g[count] = g[count + 1] = g[count + 2] = 0
            for i in range(0, count, 4):
                x0, x1, x2, x3 = x[live[i]], x[live[i + 1]], x[live[i + 2]], x[live[i + 3]]
                g0, g1, g2, g3 = g[i], g[i + 1], g[i + 2], g[i + 3]
                d_bias[f] += g0 + g1 + g2 + g3
                for n in range(len(dw)):
                    dw[n] += g0 * x0[n] + g1 * x1[n] + g2 * x2[n] + g3 * x3[n]
    return d_weight, d_bias
