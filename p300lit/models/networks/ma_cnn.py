"""The network of Ma and Feng."""

from pydantic import PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.layers import Dropout, ShortConv
from p300lit.models.network import Network
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction

SOURCE = (
    "Ma and Feng 2021, Classification and recognition of P300 event related potential based on convolutional "
    "neural network"
)
PREPROCESS = {"band": [1, 30], "notch": 50, "window": [0, 0.7], "sfreq": 250, "ica": True, "scale": "channel"}


class MaCNN(Network):
    """Spatial, spatio-temporal, 5 x 5 and temporal convolutions. All sizes but 5 and 128 are our choice."""

    defaults = ModelDefaults(
        SOURCE,
        PREPROCESS,
        {"max_epochs": 100, "patience": None, "lr_steps": [40, 60, 80], "batch_size": 64, "balance": "replicate"},
        space={"dropout": {"low": 0.1, "high": 0.7}, "filters": [4, 8, 16], "spatial_filters": [4, 8, 16]},
        published={"max_epochs": 100, "lr": 0.001, "lr_steps": [40, 60, 80], "lr_gamma": 0.5}
        | {f"preprocess.{key}": PREPROCESS[key] for key in ("band", "window", "sfreq", "ica")},
    )

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        spatial_filters: PositiveInt = 8,
        filters: PositiveInt = 8,
        dropout: Fraction = 0.5,
    ) -> None:
        super().__init__()
        height, length = -(-spatial_filters // 2), -(-n_times // 10)
        self.spatial = nn.Sequential(ShortConv(n_chans, spatial_filters, 1), nn.ReLU())
        self.mixed = nn.Sequential(nn.Conv2d(1, filters, (3, 11), (1, 5), (1, 5)), nn.ReLU(), Dropout(dropout))
        self.wide = nn.Sequential(nn.Conv2d(filters, filters, 5, 2, 2), nn.ReLU(), Dropout(dropout))
        # A convolution whose kernel covers all that is left of the epoch is a dense layer.
        self.temporal = nn.Sequential(nn.Flatten(), nn.Linear(filters * height * length, 128), nn.ReLU())
        self.output = nn.Sequential(Dropout(dropout), nn.Linear(128, 2))

    def logits(self, x: Tensor) -> Tensor:
        return self.output(self.temporal(self.wide(self.mixed(self.spatial(x)[:, None]))))
