"""The one-convolution-layer network of Shan et al."""

from pydantic import PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.layers import Dropout, PatchConv, patches
from p300lit.models.network import Network
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction

PREPROCESS = {"band": [0.1, 20], "window": [0, 1], "sfreq": 240, "scale": "epoch"}


class OCLNN(Network):
    """Filters that each span all channels and a fifteenth of the epoch, then the output."""

    defaults = ModelDefaults(
        "Shan, Liu and Stefanov 2018, A simple convolutional neural network for accurate P300 detection and "
        "character spelling in brain computer interface",
        PREPROCESS,
        {"optimizer": "sgd", "lr": 0.01, "weight_decay": 5e-4, "batch_size": 128, "max_epochs": 40, "patience": None},
        space={"dropout": {"low": 0.0, "high": 0.7}, "filters": [8, 16, 32], "segments": [10, 15, 20, 30]},
        arithmetic=1,
        published={"filters": 16, "segments": 15, "dropout": 0.25, "optimizer": "sgd", "lr": 0.01, "momentum": 0.9}
        | {"weight_decay": 5e-4, "batch_size": 128}
        | {f"preprocess.{key}": value for key, value in PREPROCESS.items()},
    )

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        filters: PositiveInt = 16,
        segments: PositiveInt = 15,
        dropout: Fraction = 0.25,
    ) -> None:
        super().__init__()
        self.width = -(-n_times // segments)
        self.conv = nn.Sequential(PatchConv(n_chans, filters, self.width), nn.ReLU(), Dropout(dropout))
        self.output = nn.Linear(filters * -(-n_times // self.width), 2)
        self.glorot()

    def lay_out(self, x: Tensor) -> Tensor:
        return patches(x, self.width)

    def logits(self, x: Tensor) -> Tensor:
        return self.output(self.conv(x).flatten(1))
