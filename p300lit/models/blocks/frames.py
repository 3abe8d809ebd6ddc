"""What the networks of Maddula et al. share: epochs as a film of scalp images, and a CNN for each image."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from scipy.interpolate import CloughTocher2DInterpolator
from scipy.spatial.distance import cdist
from torch import Tensor, nn

from p300lit.data.uniform.channels import give_scalp_image, project
from p300lit.errors import UserError, listing
from p300lit.limits import require_memory
from p300lit.models.blocks.features import window_means
from p300lit.models.blocks.layers import ACTIVATIONS, Activation, Dropout, Pooling, fits
from p300lit.models.network import Stage
from p300lit.models.recipe import ModelDefaults

Fill = Literal["zero", "nearest"]
Head = Literal["frames", "shared"]
SOURCE = "Maddula et al. 2017, Deep recurrent convolutional neural networks for classifying P300 BCI signals"
PREPROCESS = {
    "filter": "fir",
    "band": [2, 35],
    "stopband": [0.1, 40],
    "taps": 68,
    "reference": "average",
    "window": [0.15, 0.8],
    "sfreq": 128,
}
SPACE = {"dropout": {"low": 0.0, "high": 0.6}, "filters": [8, 16, 32], "pooling": ["max", "avg"], "grid": [6, 8, 12]}
PUBLISHED = {
    "frames": 10,
    "grid": 8,
    "filters_3d": 24,
    "filters": 32,
    "pooling": "max",
    "pool_size": 2,
    "lstm_units": 32,
    "dropout": 0.2,
    "activation": "relu",
    "optimizer": "adadelta",
    "l2": 0.001,
    "preprocess.filter": "fir",
    "preprocess.band": [2, 35],
    "preprocess.window": [0.15, 0.8],
    "preprocess.whiten": False,
}


def frames_defaults(**space: object) -> ModelDefaults:
    training = {
        "optimizer": "adadelta",
        "lr": 1.0,
        "l2": 0.001,
        "max_epochs": 50,
        "patience": 8,
        "balance": "subsample",
    }
    return ModelDefaults(
        SOURCE,
        PREPROCESS | {"scale": "robust"},
        training,
        space=SPACE | space,
        added={"head": "shared", "activation": "relu"},
        published=PUBLISHED,
    )


def interpolation(channels: Sequence[str], grid: int, fill: Fill) -> np.ndarray:
    """Cubic interpolation from electrodes to pixels, which is linear in the values: (grid * grid, channels)."""
    points = project(channels)
    if not give_scalp_image(channels):
        raise UserError(
            f"Scalp images need at least 4 electrodes at distinct places and not on one line, but the channels "
            f"are {listing(channels, 64)}. Use a model without images, such as eegnet."
        )
    require_memory(24 * grid**2 * len(channels), "The map from electrodes to pixels", "Lower grid.")
    # Pixel centres, so that the outermost pixels can lie within the electrodes' hull.
    low, size = points.min(axis=0), np.ptp(points, axis=0)
    ticks = (np.arange(grid) + 0.5) / grid
    pixels = low + size * np.stack(np.meshgrid(ticks, ticks[::-1]), axis=-1).reshape(-1, 2)
    matrix = CloughTocher2DInterpolator(points, np.eye(len(points)), tol=1e-9)(pixels)
    outside = np.isnan(matrix).any(axis=1)
    nearest = np.eye(len(points))[cdist(pixels[outside], points).argmin(axis=1)]
    matrix[outside] = nearest if fill == "nearest" else 0
    return matrix


class Film(nn.Module):
    """(batch, channels, times) as (batch, frames, grid, grid)."""

    to_pixels: Tensor
    to_frames: Tensor

    def __init__(self, channels: Sequence[str], n_times: int, frames: int, grid: int, fill: Fill) -> None:
        super().__init__()
        self.grid = grid
        for name, matrix in (
            ("to_pixels", interpolation(channels, grid, fill)),
            ("to_frames", window_means(n_times, frames)),
        ):
            self.register_buffer(name, torch.tensor(matrix, dtype=torch.float32), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return (self.to_pixels @ (x @ self.to_frames)).transpose(1, 2).reshape(x.shape[0], -1, self.grid, self.grid)


class ImageCNN(nn.Module):
    """Three 3 x 3 convolutions with 1, 1.5 and 2 times `filters` maps, then pooling, on each frame alike."""

    def __init__(
        self,
        n_in: int,
        grid: int,
        filters: int,
        activation: Activation,
        pooling: Pooling,
        pool_size: int,
        dropout: float,
    ) -> None:
        super().__init__()
        fits("pool_size", pool_size, grid)
        widths = [n_in, filters, filters * 3 // 2, filters * 2]
        self.layers = nn.Sequential()
        for before, after in pairwise(widths):
            self.layers.extend([nn.Conv2d(before, after, 3, padding=1), ACTIVATIONS[activation](inplace=True)])
        if pool_size > 1:
            self.layers.append(nn.MaxPool2d(pool_size) if pooling == "max" else nn.AvgPool2d(pool_size))
        self.dropout = Dropout(dropout)
        self.n_features = widths[-1] * (grid // pool_size) ** 2

    def maps(self, film: Tensor) -> Tensor:
        """(batch, frames, grid, grid, maps) to (batch, frames, features). Maps come last, which is fastest."""
        maps = self.layers((film if film.ndim == 5 else film[..., None]).flatten(0, 1).permute(0, 3, 1, 2))
        return maps.permute(0, 2, 3, 1).reshape(film.shape[0], film.shape[1], self.n_features)

    def stages(self) -> list[Stage]:
        return [(self.layers, self.maps), (self.dropout, self.dropout)]


class MeanScore(nn.Sequential):
    """(batch, frames, features) to the mean of the frames' scores, (batch, 1).

    `shared` scores all frames with the same weights, which discards when a deflection happens. `frames` gives each
    its own. The mean's 1 / frames is then part of the weights, so that the layer starts, learns and is penalised
    like any other dense one, whatever the number of frames.
    """

    def __init__(self, frames: int, n_features: int, head: Head, dropout: float) -> None:
        super().__init__(Dropout(dropout), nn.Linear(n_features * (frames if head == "frames" else 1), 1))
        self.head = head

    def forward(self, steps: Tensor) -> Tensor:
        if self.head == "frames":
            return super().forward(steps.flatten(1))
        return super().forward(steps).mean(dim=1)
