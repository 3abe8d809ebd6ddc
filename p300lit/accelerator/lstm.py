"""A narrow LSTM as one operation of autograd. Each step is one small matrix product and a few loops.

A step's values are (features, batch). The three sigmoid gates are computed as (1 + tanh(z / 2)) / 2.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from p300lit.accelerator.compiling import compiled, inlined, tanh

_HALF, _ONE = float32(0.5), float32(1)


def fused_lstm(lstm: nn.LSTM, x: Tensor) -> Tensor:
    """The outputs of one layer that starts from zeros, for (batch, steps, features)."""
    if x.ndim != 3 or x.shape[2] != lstm.input_size:
        raise ValueError(f"input of shape {tuple(x.shape)} does not fit {lstm}")
    return _Fused.apply(x, *lstm.parameters())


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, *weights: Tensor) -> Tensor:
        (batch, steps, _), (by_input, by_state, bias, other_bias) = x.shape, (w.numpy() for w in weights)
        units, weight = by_state.shape[1], np.column_stack([by_state, by_input, bias + other_bias])
        seen = np.empty((steps + 1, weight.shape[1], batch), float32)  # each step's state, input, and a one
        seen[0, :units], seen[:-1, units:-1], seen[:, -1] = 0, x.numpy().transpose(1, 2, 0), 1
        halved = weight * _HALF
        halved[2 * units : 3 * units] *= 2
        out, *saved = _forward(halved, seen)
        ctx.saved = weight, seen, *saved
        return torch.from_numpy(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor, ...]:
        d_x, d_weight = _backward(d_out.contiguous().numpy(), *ctx.saved)
        units = d_out.shape[2]
        parts = d_weight[:, units:-1], d_weight[:, :units], d_weight[:, -1], d_weight[:, -1]
        return torch.from_numpy(d_x.transpose(2, 0, 1)), *(torch.from_numpy(part.copy()) for part in parts)


@inlined
def _quarters(gates: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The input gate, the forget gate, the candidate and the output gate."""
    flat = gates.reshape(4, -1)
    return flat[0], flat[1], flat[2], flat[3]


@compiled
def _forward(halved: ndarray, seen: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The outputs, each gate's tanh, and the cells. The states are entered in `seen`."""
    steps, units, batch = len(seen) - 1, len(halved) // 4, seen.shape[2]
    out, gates = np.empty((batch, steps, units), float32), np.empty((steps, 4 * units, batch), float32)
    cells = np.empty((steps + 1, units * batch), float32)
    cells[0].fill(0)
    for t in range(steps):
        z = np.dot(halved, seen[t], gates[t]).ravel()
        for n in range(len(z)):
            z[n] = tanh(z[n])
        (i, f, g, o), before, cell, state = _quarters(gates[t]), cells[t], cells[t + 1], seen[t + 1].ravel()
        for n in range(len(cell)):
            cell[n] = _HALF * ((_ONE + f[n]) * before[n] + (_ONE + i[n]) * g[n])
        for n in range(len(cell)):
            state[n] = _HALF * (_ONE + o[n]) * tanh(cell[n])
        for b in range(batch):
            for u in range(units):
                out[b, t, u] = seen[t + 1, u, b]
    return out, gates, cells


@compiled
def _backward(
    d_out: ndarray, weight: ndarray, seen: ndarray, gates: ndarray, cells: ndarray
) -> tuple[ndarray, ndarray]:
    """The gradients of the input, as (steps, features, batch), and of `weight`."""
    batch, steps, units = d_out.shape
    d_x, d_weight = np.empty((steps, weight.shape[1] - units - 1, batch), float32), np.zeros(weight.shape, float32)
    d_seen, d_cell = np.zeros(seen.shape[1:], float32), np.zeros(units * batch, float32)
    dz, share = np.empty(gates.shape[1:], float32), np.empty(weight.shape, float32)
    (di, df, dg, do), d_state, total, part = _quarters(dz), d_seen.ravel(), d_weight.ravel(), share.ravel()
    for t in range(steps - 1, -1, -1):
        for b in range(batch):
            for u in range(units):
                d_seen[u, b] += d_out[b, t, u]
        (i, f, g, o), before, cell = _quarters(gates[t]), cells[t], cells[t + 1]
        for n in range(len(cell)):
            shown = tanh(cell[n])
            do[n] = d_state[n] * shown * _HALF * _HALF * (_ONE - o[n] * o[n])
            d_cell[n] += d_state[n] * _HALF * (_ONE + o[n]) * (_ONE - shown * shown)
        for n in range(len(cell)):
            di[n] = d_cell[n] * g[n] * _HALF * _HALF * (_ONE - i[n] * i[n])
            dg[n] = d_cell[n] * _HALF * (_ONE + i[n]) * (_ONE - g[n] * g[n])
        for n in range(len(cell)):
            df[n] = d_cell[n] * before[n] * _HALF * _HALF * (_ONE - f[n] * f[n])
            d_cell[n] *= _HALF * (_ONE + f[n])
        np.dot(dz, seen[t].T, share)
        for n in range(len(total)):
            total[n] += part[n]
        np.dot(weight.T, dz, d_seen)
        for c in range(d_x.shape[1]):
            for b in range(batch):
                d_x[t, c, b] = d_seen[units + c, b]
    return d_x, d_weight
