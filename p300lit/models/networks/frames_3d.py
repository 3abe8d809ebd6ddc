"""3D-2D3-L of Maddula et al. With `conv3d` pretrained and frozen, it is their S(3D)-2D3-L."""

from collections.abc import Sequence

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.models.blocks.frames import Fill, Film, Head, ImageCNN, MeanScore, frames_defaults
from p300lit.models.blocks.layers import ACTIVATIONS, Activation, Pooling
from p300lit.models.network import Network, Stage
from p300lit.settings import Fraction


class CubeConv(nn.Conv3d):
    """A padded 3 x 3 x 3 convolution of one map, as the faster 2D one with three neighbouring frames for its maps.

    Takes (batch, frames, height, width), and gives the maps as the last axis.
    """

    def __init__(self, filters: int) -> None:
        super().__init__(1, filters, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        if torch.jit.is_tracing():
            return super().forward(x[:, None]).permute(0, 2, 3, 4, 1)
        neighbours = F.pad(x, (0, 0, 0, 0, 1, 1)).unfold(1, 3, 1).flatten(0, 1)  # (images, height, width, 3)
        maps = F.conv2d(neighbours.permute(0, 3, 1, 2), self.weight[:, 0], self.bias, padding=1)
        return maps.permute(0, 2, 3, 1).unflatten(0, x.shape[:2])


class Frames3D(Network):
    """A convolution across neighbouring frames, in front of 2D3-L."""

    defaults = frames_defaults(lstm_units=[8, 16, 32, 64], filters_3d=[8, 16, 24])

    def __init__(
        self,
        n_times: int,
        channels: Sequence[str],
        frames: PositiveInt = 10,
        grid: PositiveInt = 8,
        fill: Fill = "zero",
        filters_3d: PositiveInt = 24,
        filters: PositiveInt = 32,
        pooling: Pooling = "max",
        pool_size: PositiveInt = 2,
        lstm_units: PositiveInt = 32,
        dropout: Fraction = 0.2,
        head: Head = "frames",
        activation: Activation = "relu",
    ) -> None:
        super().__init__()
        self.film = Film(channels, n_times, frames, grid, fill)
        self.conv3d = CubeConv(filters_3d)
        self.activation = ACTIVATIONS[activation]()
        self.conv2d = ImageCNN(filters_3d, grid, filters, activation, pooling, pool_size, dropout)
        self.lstm = nn.LSTM(self.conv2d.n_features, lstm_units, batch_first=True)
        self.output = MeanScore(frames, lstm_units, head, dropout)
        self.glorot()

    def lay_out(self, x: Tensor) -> Tensor:
        return self.film(x)

    def stages(self) -> list[Stage]:
        return [
            (self.conv3d, lambda x: self.activation(self.conv3d(x))),
            *self.conv2d.stages(),
            (self.lstm, lambda x: self.lstm(x)[0]),
            (self.output, self.output),
        ]
