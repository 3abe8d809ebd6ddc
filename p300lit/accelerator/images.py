"""Convolutions of small scalp images, each as one product with a matrix from all pixels to all pixels.

Most of that matrix is zero. But with a few maps, a library's convolution leaves most of its vector lanes empty.
"""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.models.blocks.frames import ImageCNN


@cache
def _taps(grid: int) -> Tensor:
    """(9, pixels, pixels): 1 where that tap of a padded 3 x 3 kernel takes an output pixel from an input pixel."""
    shifts = [torch.diag(torch.ones(grid - abs(offset)), offset) for offset in (-1, 0, 1)]
    return torch.stack([torch.kron(down, across) for down in shifts for across in shifts])


def _matrix(kernels: Tensor, grid: int) -> Tensor:
    """(maps out, maps in, 3, 3) as (pixels x maps out, pixels x maps in)."""
    matrix = torch.einsum("oit,tpq->poqi", kernels.flatten(2), _taps(grid))
    return matrix.reshape(grid**2 * len(kernels), -1)


def cube_maps(conv: nn.Conv3d, film: Tensor) -> Tensor:
    """What `CubeConv` gives. The frames before and after each one take the place of input maps."""
    batch, frames, grid, _ = film.shape
    assert conv.bias is not None
    neighbours = F.pad(film.flatten(2), (0, 0, 1, 1)).unfold(1, 3, 1).flatten(2)
    maps = F.linear(neighbours, _matrix(conv.weight[:, 0], grid), conv.bias.repeat(grid**2))
    return maps.view(batch, frames, grid, grid, -1)


def image_maps(cnn: ImageCNN, film: Tensor) -> Tensor:
    """What `ImageCNN.maps` gives."""
    batch, frames, grid = film.shape[:3]
    x = film.reshape(batch * frames, -1)
    for layer in cnn.layers:
        if isinstance(layer, nn.Conv2d):
            assert layer.bias is not None
            x = F.linear(x, _matrix(layer.weight, grid), layer.bias.repeat(grid**2))
        elif isinstance(layer, nn.MaxPool2d | nn.AvgPool2d):
            x = layer(x.view(len(x), grid, grid, -1).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        else:
            x = layer(x)
    return x.reshape(batch, frames, cnn.n_features)
