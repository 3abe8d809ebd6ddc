"""Vařeka's convolutional network."""

from pydantic import PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.front import Front
from p300lit.models.blocks.layers import ACTIVATIONS, Activation, Dropout, Pooling
from p300lit.models.network import Network
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction

SOURCE = "Vařeka 2021, Comparison of convolutional and recurrent neural networks for the P300 detection"
PREPROCESS = {"band": None, "window": [-0.2, 1.0], "baseline": [-0.2, 0.0], "sfreq": None}
TRAINING = {"batch_size": 16, "max_epochs": 30, "patience": 5}
PUBLISHED = TRAINING | {"optimizer": "adam"} | {f"preprocess.{key}": PREPROCESS[key] for key in ("window", "baseline")}
_PUBLISHED_LAYERS = {"activation": "elu", "batch_norm": True, "dropout": 0.5, "pooling": "avg", "pool_size": 8}
FRONT_SPACE = {
    "dropout": {"low": 0.0, "high": 0.8},
    "filters": [4, 6, 12],
    "kernel": [3, 9, 30],
    "pooling": ["avg", "max"],
    "pool_size": [4, 8, 16],
}


def dense_layers(n_in: int, sizes: list[int], activation: Activation, norm: bool, dropout: float) -> nn.Sequential:
    layers = nn.Sequential()
    for before, size in zip([n_in, *sizes], sizes, strict=False):
        layers.extend([nn.Linear(before, size), ACTIVATIONS[activation]()])
        layers.extend([nn.BatchNorm1d(size, eps=1e-3) if norm else nn.Identity(), Dropout(dropout)])
    return layers


class VarekaCNN(Network):
    defaults = ModelDefaults(
        SOURCE, PREPROCESS, TRAINING, space=FRONT_SPACE, arithmetic=1, published=PUBLISHED | _PUBLISHED_LAYERS
    )

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        filters: PositiveInt = 6,
        kernel: PositiveInt = 3,
        activation: Activation = "elu",
        batch_norm: bool = True,
        dropout: Fraction = 0.5,
        pooling: Pooling = "avg",
        pool_size: PositiveInt = 8,
        dense: PositiveInt | list[PositiveInt] = 100,
    ) -> None:
        super().__init__()
        sizes = dense if isinstance(dense, list) else [dense]
        self.conv = Front(n_chans, n_times, filters, kernel, activation, batch_norm, dropout, pooling, pool_size)
        self.dense = dense_layers(filters * self.conv.n_steps, sizes, activation, batch_norm, dropout)
        self.output = nn.Linear(sizes[-1] if sizes else filters * self.conv.n_steps, 2)
        self.glorot()

    def logits(self, x: Tensor) -> Tensor:
        return self.output(self.dense(self.conv(x).flatten(1)))
