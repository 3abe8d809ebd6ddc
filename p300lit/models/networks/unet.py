"""A one-dimensional UNet for 'Guess the number'."""

import math
from itertools import pairwise

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.models.blocks.layers import Dropout
from p300lit.models.network import Network
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction


def _stage(conv: nn.Conv1d | nn.ConvTranspose1d) -> nn.Sequential:
    return nn.Sequential(conv, nn.BatchNorm1d(conv.out_channels), nn.LeakyReLU(0.3))


class UNet(Network):
    """The paper gives no widths, and its training suits thousands of long epochs, so the defaults are our own.

    Unless they are given, the first `filters` grow with the channels (16 for 8, 32 for 64), and the `levels` pool
    an epoch to no fewer than eight samples. There are at most five, which give the paper's 56 Keras layers.
    """

    defaults = ModelDefaults(
        "Classification of event-related potential signals with a variant of UNet algorithm using a large P300 dataset",
        {"band": [1, 16], "sfreq": 40, "scale": "robust"},
        {"batch_size": 64, "max_epochs": 100, "patience": 10, "monitor": "auc", "balance": "weights"},
        space={"dropout": {"low": 0.0, "high": 0.6}, "filters": [8, 16, 32], "levels": [1, 2, 3], "kernel": [3, 7]},
        published={"optimizer": "adam", "lr": 0.001, "max_epochs": 500, "batch_size": 1200},
    )

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        filters: PositiveInt | None = None,
        levels: PositiveInt | None = None,
        kernel: PositiveInt = 3,
        dense: PositiveInt = 128,
        dropout: Fraction = 0.3,
    ) -> None:
        super().__init__()
        filters = filters or round(8 * n_chans ** (1 / 3))
        levels = levels or min(max(int(math.log2(n_times / 8)), 1), 5)
        widths, kernel = [filters * 2**level for level in range(levels)], kernel | 1
        self.encoder = nn.ModuleList(
            _stage(nn.Conv1d(before, after, kernel, padding=kernel // 2))
            for before, after in pairwise([n_chans, *widths])
        )
        self.decoder = nn.ModuleList(
            _stage(nn.ConvTranspose1d(below + skip, skip, kernel, padding=kernel // 2))
            for below, skip in pairwise([widths[-1], *widths[::-1]])
        )
        sizes = [filters * n_times, *(max(dense // 2**i, 2) for i in range(4))]
        self.dense = nn.Sequential(nn.Flatten())
        for before, after in pairwise(sizes):
            self.dense.extend([Dropout(dropout), nn.Linear(before, after), nn.ReLU()])
        self.output = nn.Linear(sizes[-1], 2)
        self.glorot()

    def logits(self, x: Tensor) -> Tensor:
        skips = []
        for stage in self.encoder:
            skips.append(stage(x))
            x = F.max_pool1d(skips[-1], 2, ceil_mode=True)
        for stage, skip in zip(self.decoder, reversed(skips), strict=True):
            x = stage(torch.cat([F.interpolate(x, scale_factor=2)[..., : skip.shape[2]], skip], dim=1))
        return self.output(self.dense(x))
