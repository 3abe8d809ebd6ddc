"""The stack that Vařeka proposes as future work. Its sizes are our choice."""

from pydantic import PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.front import Front
from p300lit.models.blocks.layers import Activation, Dropout, Pooling
from p300lit.models.network import Network
from p300lit.models.networks.vareka_cnn import PREPROCESS, PUBLISHED, SOURCE, TRAINING
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction

_SPACE = {
    "dropout": {"low": 0.1, "high": 0.5},
    "filters": [6, 12, 16],
    "pool_size": [2, 4, 8],
    "lstm_units": [6, 16, 25],
    "l2": [0.0, 0.005, 0.01, 0.02],
    "lr": {"low": 1e-3, "high": 0.02, "log": True},
}
# The defaults are Vařeka's, for thousands of epochs. These were chosen within the training runs of one speller.
_PROMISING = {
    **{"dropout": 0.2, "filters": 16, "pool_size": 4, "lstm_units": 16, "batch_norm": False, "l2": 0.01, "lr": 0.01},
    **{"patience": None, "cosine": True, "max_epochs": 20, "batch_size": 32, "balance": "weights"},
    **{"preprocess.sfreq": 64, "preprocess.window": [0, 0.8], "preprocess.baseline": None},
    **{"preprocess.band": [0.25, 20], "preprocess.scale": "robust", "preprocess.whiten": True},
}


class CNNLSTM(Network):
    """The CNN's front end, an LSTM over its pooled steps, and an output that sees the whole sequence."""

    defaults = ModelDefaults(
        SOURCE, PREPROCESS, TRAINING, space=_SPACE, promising=_PROMISING, arithmetic=1, published=PUBLISHED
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
        lstm_units: PositiveInt = 6,
    ) -> None:
        super().__init__()
        self.conv = Front(n_chans, n_times, filters, kernel, activation, batch_norm, dropout, pooling, pool_size)
        self.lstm = nn.LSTM(filters, lstm_units, batch_first=True)
        self.output = nn.Sequential(Dropout(dropout), nn.Linear(self.conv.n_steps * lstm_units, 2))
        self.glorot()

    def logits(self, x: Tensor) -> Tensor:
        outputs, _ = self.lstm(self.conv(x).transpose(1, 2))
        return self.output(outputs.flatten(1))
