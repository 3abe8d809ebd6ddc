"""EEGNet."""

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.layers import Dropout, Pool, Pooling, SharedFilters, fits
from p300lit.models.network import Network, Stage
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction


class EEGNet(Network):
    """Temporal and depthwise spatial filters, then a separable convolution.

    Both first filters are linear, so the spatial ones run first and the temporal ones see few maps. The
    paper's batch norm between the two is left out: the one that follows them undoes it.
    """

    defaults = ModelDefaults(
        "Lawhern et al. 2018, EEGNet: a compact convolutional neural network for EEG-based brain-computer interfaces",
        {"band": [0.5, 20], "order": 2, "scale": "robust"},
        {
            "lr": 0.01,
            "weight_decay": 1e-3,
            "batch_size": 64,
            "max_epochs": 40,
            "patience": None,
            "cosine": True,
            "balance": "weights",
        },
        finetune={"lr": 1e-3, "batch_size": 32, "max_epochs": 20},
        space={
            "dropout": {"low": 0.1, "high": 0.6},
            "filters": [4, 8, 16],
            "depth": [1, 2, 4],
            "pooling": ["avg", "max"],
            "lr": {"low": 1e-3, "high": 0.03, "log": True},
        },
        arithmetic=1,
    )

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        sfreq: float = 128.0,
        filters: PositiveInt = 8,
        depth: PositiveInt = 2,
        kernel: PositiveInt | None = None,
        separable_kernel: PositiveInt = 8,
        pooling: Pooling = "avg",
        pool_size: PositiveInt = 4,
        second_pool: PositiveInt = 2,
        dropout: Fraction = 0.25,
        max_norm: PositiveFloat | None = 1.0,
    ) -> None:
        """`kernel` is in samples; by default it lasts half a second."""
        super().__init__()
        fits("pool_size * second_pool", pool_size * second_pool, n_times)
        maps, steps = filters * depth, n_times // pool_size
        self.max_norm = max_norm
        self.spatial = Pointwise(n_chans, maps, bias=False)
        self.temporal = nn.Sequential(
            SharedFilters(filters, kernel or max(round(sfreq / 2), 1), n_times),
            *(nn.BatchNorm1d(maps, eps=1e-3), nn.ELU(), Pool(pooling, pool_size), Dropout(dropout)),
        )
        self.separable = nn.Sequential(
            SharedFilters(maps, separable_kernel, steps),
            Pointwise(maps, maps, bias=False),
            *(nn.BatchNorm1d(maps, eps=1e-3), nn.ELU(), Pool(pooling, second_pool), Dropout(dropout)),
        )
        self.output = nn.Linear(maps * (steps // second_pool), 2)
        self.glorot()

    def stages(self) -> list[Stage]:
        layers = (self.spatial, *self.temporal, *self.separable)
        return [*((layer, layer) for layer in layers), (self.output, lambda x: self.output(x.flatten(1)))]

    def constrain(self) -> None:
        if self.max_norm and self.spatial.weight.requires_grad:
            self.spatial.weight.data.renorm_(2, 0, self.max_norm)


class Pointwise(nn.Linear):
    """Mixes the maps of (batch, maps, times) at every time."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.bmm(self.weight.expand(x.shape[0], -1, -1), x)
