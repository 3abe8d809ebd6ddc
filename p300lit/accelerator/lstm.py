"""A narrow LSTM with its gradients written out. Each step is one small matrix product and a few loops.

A step's values are (features, batch). The three sigmoid gates are computed as (1 + tanh(z / 2)) / 2.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from p300lit.accelerator.compiling import compiled, inlined, tanh

MOST_UNITS = 64  # beyond these, torch's own layer is the faster
_HALF, _ONE = float32(0.5), float32(1)


def fused_lstm(lstm: nn.LSTM, x: Tensor) -> Tensor:
    """The outputs of one layer for (batch, steps, features), as one operation of autograd."""
    if x.ndim != 3 or x.shape[2] != lstm.input_size:
        raise ValueError(f"input of shape {tuple(x.shape)} does not fit {lstm}")
    return _Fused.apply(x, *lstm.parameters())


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, *weights: Tensor) -> Tensor:
        ctx.run = LSTMRun([weight.numpy() for weight in weights], x.numpy().transpose(1, 2, 0))
        return torch.from_numpy(ctx.run.states.transpose(2, 0, 1).copy())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        d_weights = ctx.run.weight_gradients(d_out.permute(1, 2, 0).contiguous().numpy())
        d_x = torch.from_numpy(ctx.run.input_gradient()).permute(2, 0, 1) if ctx.needs_input_grad[0] else None
        return d_x, *(torch.from_numpy(gradient.copy()) for gradient in d_weights)


class LSTMRun:
    """One layer's pass over (steps, features, batch), from a state of zeros. `weights` are in the order of torch's."""

    def __init__(self, weights: Sequence[ndarray], x: ndarray) -> None:
        self.by_input, self.by_state, bias, other_bias = weights
        (steps, _, batch), units = x.shape, self.by_state.shape[1]
        halved = _HALF * np.column_stack([self.by_state, self.by_input, bias + other_bias])
        halved[2 * units : 3 * units] *= 2
        self.seen = np.empty((steps + 1, halved.shape[1], batch), float32)  # each step's state, input, and a one
        self.seen[0, :units], self.seen[:-1, units:-1], self.seen[:, -1] = 0, x, 1
        self.gates, self.cells = _forward(halved, self.seen)
        self.states = self.seen[1:, :units]

    def weight_gradients(self, d_states: ndarray) -> tuple[ndarray, ...]:
        self.d_gates, d_weight = _backward(d_states, self.by_state, self.seen, self.gates, self.cells)
        units = d_states.shape[1]
        return d_weight[:, units:-1], d_weight[:, :units], d_weight[:, -1], d_weight[:, -1]

    def input_gradient(self) -> ndarray:
        """It follows `weight_gradients`."""
        return self.by_input.T @ self.d_gates


@inlined
def _quarters(gates: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The input gate, the forget gate, the candidate and the output gate."""
    flat = gates.reshape(4, -1)
    return flat[0], flat[1], flat[2], flat[3]


@compiled
def _forward(halved: ndarray, seen: ndarray) -> tuple[ndarray, ndarray]:
    """Each gate's tanh, and the cells. The states are entered in `seen`."""
    steps, units, batch = len(seen) - 1, len(halved) // 4, seen.shape[2]
    gates = np.empty((steps, 4 * units, batch), float32)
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
    return gates, cells


@compiled
def _backward(
    d_states: ndarray, by_state: ndarray, seen: ndarray, gates: ndarray, cells: ndarray
) -> tuple[ndarray, ndarray]:
    """The gradients of the gates' sums, and of the weights with which they read `seen`."""
    steps, units, batch = d_states.shape
    d_gates, d_weight = np.empty_like(gates), np.zeros((4 * units, seen.shape[1]), float32)
    d_before, d_cell = np.zeros((units, batch), float32), np.zeros(units * batch, float32)
    share = np.empty_like(d_weight)
    d_state, total, part = d_before.ravel(), d_weight.ravel(), share.ravel()
    for t in range(steps - 1, -1, -1):
        from_above = d_states[t].ravel()
        for n in range(len(d_state)):
            d_state[n] += from_above[n]
        di, df, dg, do = _quarters(d_gates[t])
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
        np.dot(d_gates[t], seen[t].T, share)
        for n in range(len(total)):
            total[n] += part[n]
        np.dot(by_state.T, d_gates[t], d_before)
    return d_gates, d_weight
