"""EEG-Inception."""

from collections.abc import Iterable

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.layers import Dropout, Pool, Pooling, fits
from p300lit.models.network import Network, Stage
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction

_POOLED = 32  # by all four steps together


class EEGInception(Network):
    """Two Inception modules, each with a branch for every time scale, and two convolutions that narrow the maps."""

    defaults = ModelDefaults(
        "Santamaría-Vázquez et al. 2020, EEG-Inception: a novel deep convolutional neural network for assistive "
        "ERP-based brain-computer interfaces",
        {"band": [0.5, 45], "window": [0, 1.0], "sfreq": 128, "scale": "robust"},
        {"lr": 0.003, "batch_size": 64, "max_epochs": 20, "patience": None, "cosine": True, "balance": "weights"},
        finetune={"lr": 1e-3, "batch_size": 32, "max_epochs": 10},
        space={"dropout": {"low": 0.1, "high": 0.5}, "filters": [4, 8], "pooling": ["avg", "max"]},
    )

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        sfreq: float = 128.0,
        filters: PositiveInt = 8,
        depth: PositiveInt = 2,
        longest: PositiveFloat = 0.5,
        pooling: Pooling = "avg",
        dropout: Fraction = 0.25,
        max_norm: PositiveFloat | None = 1.0,
    ) -> None:
        """The branches' kernels last `longest` seconds, half of that, and a quarter."""
        super().__init__()
        fits("the pooling of all four steps", _POOLED, n_times)
        kernels = [max(int(longest * sfreq / share), 1) for share in (1, 2, 4)]
        wide, half, quarter = 3 * filters, max(3 * filters // 2, 1), max(3 * filters // 4, 1)
        self.max_norm = max_norm
        self.first = Branches(ByElectrode(n_chans, filters, kernel, depth, dropout) for kernel in kernels)
        self.first_pool = Pool(pooling, 4)
        self.second = Branches(
            nn.Sequential(*_in_time(wide * depth, filters, max(kernel // 4, 1)), Dropout(dropout)) for kernel in kernels
        )
        self.narrowing = nn.Sequential(
            Pool(pooling, 2),
            *(*_in_time(wide, half, 8), Pool(pooling, 2), Dropout(dropout)),
            *(*_in_time(half, quarter, 4), Pool(pooling, 2), Dropout(dropout)),
        )
        self.output = nn.Linear(quarter * (n_times // _POOLED), 2)
        self.glorot()
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d) and layer.groups == 1:
                nn.init.kaiming_normal_(layer.weight)

    def stages(self) -> list[Stage]:
        blocks = (self.first, self.first_pool, self.second, self.narrowing)
        return [*((block, block) for block in blocks), (self.output, lambda x: self.output(x.flatten(1)))]

    def constrain(self) -> None:
        for branch in self.first.branches:
            assert isinstance(branch, ByElectrode)
            if self.max_norm and branch.spatial.weight.requires_grad:
                branch.spatial.weight.data.renorm_(2, 0, self.max_norm)


class Branches(nn.Module):
    """Their maps, side by side."""

    def __init__(self, branches: Iterable[nn.Module]) -> None:
        super().__init__()
        self.branches = nn.ModuleList(branches)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self.branches], dim=1)


class ByElectrode(nn.Module):
    """Filters in time that all electrodes share, and then `depth` spatial filters for each of them."""

    def __init__(self, n_chans: int, filters: int, kernel: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.temporal = nn.Sequential(
            nn.ZeroPad2d(((kernel - 1) // 2, kernel // 2, 0, 0)),
            *(nn.Conv2d(1, filters, (1, kernel)), nn.BatchNorm2d(filters, eps=1e-3), nn.ELU(), Dropout(dropout)),
        )
        self.spatial = nn.Conv2d(filters, filters * depth, (n_chans, 1), groups=filters, bias=False)
        self.after = nn.Sequential(nn.BatchNorm1d(filters * depth, eps=1e-3), nn.ELU(), Dropout(dropout))

    def forward(self, x: Tensor) -> Tensor:
        return self.after(self.spatial(self.temporal(x[:, None]))[:, :, 0])


def _in_time(n_in: int, n_out: int, kernel: int) -> list[nn.Module]:
    """A convolution that keeps the length, with its norm and activation."""
    padding = nn.ConstantPad1d(((kernel - 1) // 2, kernel // 2), 0.0)
    return [padding, nn.Conv1d(n_in, n_out, kernel, bias=False), nn.BatchNorm1d(n_out, eps=1e-3), nn.ELU()]
