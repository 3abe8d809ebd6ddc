"""Maddula's networks as links of a `Chain`. Their maps have the frames first, and the columns last."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
from numpy import float32, ndarray
from torch import Tensor, nn

from p300lit.accelerator import image_loops as loops
from p300lit.accelerator import lstm
from p300lit.accelerator.chain import Columns, Dense, Drop, Link, UnderAutograd
from p300lit.models.blocks.frames import ImageCNN
from p300lit.models.blocks.layers import Dropout
from p300lit.models.network import Stage
from p300lit.models.networks.frames_3d import CubeConv, Frames3D
from p300lit.models.networks.frames_conv import FramesConv
from p300lit.models.networks.frames_lstm import FramesLSTM

Maddula = Frames3D | FramesLSTM | FramesConv
_MOST_MAPS = 32  # beyond these, torch's own convolution is the faster


def has_few_maps(network: Maddula) -> bool:
    convolutions = (layer for layer in network.modules() if isinstance(layer, nn.Conv2d | nn.Conv3d))
    return max(layer.out_channels for layer in convolutions) <= _MOST_MAPS


def maddula_links(network: Maddula, learning: Sequence[Stage]) -> list[Link]:
    """From the first stage that has no link of its own, the rest of the network runs as plain layers."""
    activation = loops.ELU if isinstance(network.conv2d.layers[1], nn.ELU) else loops.RELU
    has_dense_head = network.output.head == "frames"
    links: list[Link] = [Columns()]
    for number, (layer, _) in enumerate(learning):
        if isinstance(layer, CubeConv):
            links.append(CubeConvolution(layer, activation))
        elif layer is network.conv2d.layers:
            links += _image_links(network.conv2d, activation)
        elif isinstance(layer, Dropout):
            links.append(Drop(layer))
        elif isinstance(layer, nn.LSTM) and layer.hidden_size <= lstm.MOST_UNITS and has_dense_head:
            links.append(Recurrent(layer))
        elif layer is network.output and has_dense_head:
            dropout, linear = cast("tuple[Dropout, nn.Linear]", layer)
            links += [Drop(dropout), Dense(linear)]
        else:
            return [*links, _plain_ending(learning[number:])]
    return links


def _image_links(cnn: ImageCNN, activation: int) -> list[Link]:
    links: list[Link] = []
    for layer in cnn.layers:
        if isinstance(layer, nn.Conv2d):
            links.append(Convolution(layer, activation))
        elif isinstance(layer, nn.MaxPool2d | nn.AvgPool2d):
            links.append(UnderAutograd(partial(_pooled, layer)))
    return links


def _plain_ending(stages: Sequence[Stage]) -> Link:
    def outputs(maps: Tensor, batch: int) -> Tensor:
        x = maps.flatten(1, -2)[..., :batch].permute(2, 0, 1).contiguous()  # (batch, frames, features)
        for _, step in stages:
            x = step(x)
        return x.T[:, None]

    return UnderAutograd(outputs, *(weight for layer, _ in stages for weight in layer.parameters()))


def _pooled(pool: nn.Module, film: Tensor, batch: int) -> Tensor:
    """To the layer, each column of each map is a map."""
    pooled = pool(film.flatten(3).permute(0, 3, 1, 2))
    return pooled.permute(0, 2, 3, 1).unflatten(3, film.shape[3:])


def _filled(values: ndarray) -> ndarray:
    """With zeros that make whole groups of the last axis."""
    count = values.shape[-1]
    filled = np.zeros((*values.shape[:-1], count + -count % loops.GROUP), float32)
    filled[..., :count] = values
    return filled


class Convolution(Link):
    """A 3 x 3 convolution of each frame, and its activation."""

    def __init__(self, layer: nn.Conv2d | CubeConv, activation: int) -> None:
        super().__init__(*layer.parameters())
        self.activation, self.n_out = activation, layer.out_channels
        self.kernel = self.weights[0].reshape(self.n_out, -1, 3, 3).transpose(2, 3, 1, 0)

    def forward(self, x: ndarray) -> ndarray:
        pixels, columns = x.shape[:3], x.shape[-1]
        self.x = x.reshape(*pixels, self.kernel.shape[2], columns)
        self.out = self.buffer("out", *pixels, self.n_out, columns)
        loops.convolve(self.x, _filled(self.kernel), _filled(self.weights[1]), self.activation, self.out)
        return self.out

    def backward(self, d: ndarray) -> ndarray:
        d = d.reshape(self.out.shape)
        d_weight, d_bias = self.gradients
        loops.before_activation(d, self.out, self.activation, d_bias)
        if self.learning:
            loops.kernel_gradient(self.x, d, d_weight.ravel())
        if not self.passes_back:
            return d[:0]
        mirrored, d_x = _filled(self.kernel[::-1, ::-1].swapaxes(2, 3)), self.buffer("d", *self.x.shape)
        loops.convolve(d, mirrored, np.zeros(mirrored.shape[3], float32), loops.LINEAR, d_x)
        return d_x


class CubeConvolution(Convolution):
    """The first layer's 3 x 3 x 3 convolution. The frames before and after each one take the place of input maps."""

    def forward(self, x: ndarray) -> ndarray:
        stacked = self.buffer("stacked", *x.shape[:3], 3, x.shape[3])
        stacked[1:, :, :, 0] = x[:-1]
        stacked[:, :, :, 1] = x
        stacked[:-1, :, :, 2] = x[1:]
        return super().forward(stacked)


class Recurrent(Link):
    """An LSTM over the frames."""

    def __init__(self, layer: nn.LSTM) -> None:
        super().__init__(*layer.parameters())

    def forward(self, x: ndarray) -> ndarray:
        self.run = lstm.LSTMRun(self.weights, x.reshape(len(x), -1, x.shape[-1]))
        return self.run.states.copy()

    def backward(self, d: ndarray) -> ndarray:
        for gradient, found in zip(self.gradients, self.run.weight_gradients(d), strict=True):
            gradient[:] = found
        return self.run.input_gradient() if self.passes_back else d[:0]
