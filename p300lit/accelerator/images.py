"""The convolutions of Maddula's networks on scalp images, each with its activation as one operation of autograd."""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from p300lit.accelerator import image_loops as loops
from p300lit.accelerator.lanes import WIDTH
from p300lit.models.blocks.frames import ImageCNN


def image_maps(cnn: ImageCNN, film: Tensor, cube: nn.Conv3d | None = None) -> Tensor:
    """What `ImageCNN.maps` gives. With a `cube`, the film first goes through that and the same activation."""
    batch, frames, grid = film.shape[:3]
    activation = loops.ELU if isinstance(cnn.layers[1], nn.ELU) else loops.RELU
    if cube:  # the frames before and after each one take the place of input maps
        x = _as_blocks(F.pad(film.flatten(2), (0, 0, 1, 1)).unfold(1, 3, 1).flatten(0, 1))
        x = _Convolution.apply(x, cube.weight[:, 0], cube.bias, activation)
    else:
        x = _as_blocks(film.reshape(batch * frames, grid**2, -1))
    for layer in cnn.layers:
        if isinstance(layer, nn.Conv2d):
            x = _Convolution.apply(x, layer.weight, layer.bias, activation)
        elif isinstance(layer, nn.MaxPool2d | nn.AvgPool2d):  # for which each lane of each map is a map
            x = layer(x.view(len(x), grid, grid, -1).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    images = x.reshape(len(x), cnn.n_features, WIDTH).transpose(1, 2).flatten(0, 1)
    return images[: batch * frames].view(batch, frames, cnn.n_features)


def _as_blocks(images: Tensor) -> Tensor:
    """(images, pixels, maps) as the loops take them. Blank images fill the last block."""
    lacking = -len(images) % WIDTH
    filled = F.pad(images, (0, 0, 0, 0, 0, lacking)) if lacking else images
    return filled.unflatten(0, (-1, WIDTH)).permute(0, 2, 3, 1).contiguous()


def _filled(values: ndarray) -> ndarray:
    """With zeros that make whole groups of the last axis."""
    count = values.shape[-1]
    filled = np.zeros((*values.shape[:-1], count + -count % loops.GROUP), float32)
    filled[..., :count] = values
    return filled


def _convolved(x: ndarray, kernel: ndarray, bias: ndarray, activation: int) -> ndarray:
    out = np.empty((*x.shape[:2], len(bias), WIDTH), float32)
    loops.convolve(x, _filled(kernel), _filled(bias), loops.neighbours(math.isqrt(x.shape[1])), activation, out)
    return out


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, activation: int) -> Tensor:
        if weight.shape[1:] != (x.shape[2], 3, 3):
            raise ValueError(f"images of {x.shape[2]} maps do not fit kernels of shape {tuple(weight.shape)}")
        kernel = weight.flatten(2).numpy().transpose(2, 1, 0)
        out = _convolved(x.numpy(), kernel, bias.numpy(), activation)
        ctx.saved = x.numpy(), kernel, out, activation
        return torch.from_numpy(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, kernel, out, activation = ctx.saved
        _, n_in, n_out = kernel.shape
        d_sum, d_x = np.empty_like(out), None
        loops.before_activation(d_out.contiguous().numpy(), out, activation, d_sum)
        if ctx.needs_input_grad[0]:
            mirrored = kernel[::-1].transpose(0, 2, 1)
            d_x = torch.from_numpy(_convolved(d_sum, mirrored, np.zeros(n_in, float32), loops.LINEAR))

        by_lane = np.zeros((*_filled(kernel).shape, WIDTH), float32)
        loops.add_kernel_gradient(x, d_sum, loops.neighbours(math.isqrt(x.shape[1])), by_lane)
        d_weight = torch.from_numpy(by_lane[:, :, :n_out]).sum(3).permute(2, 1, 0).reshape(n_out, n_in, 3, 3)
        d_bias = torch.from_numpy(d_sum).flatten(0, 1).sum(0).sum(1)
        return d_x, d_weight, d_bias, None
