"""Vařeka's recurrent network."""

from pydantic import PositiveInt
from torch import Tensor, nn

from p300lit.models.blocks.layers import Dropout
from p300lit.models.network import Network
from p300lit.models.networks.vareka_cnn import PREPROCESS, PUBLISHED, SOURCE, TRAINING
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Fraction


class VarekaRNN(Network):
    """An LSTM's whole sequence, a dense layer at each step, and the output. Where dropout acts is our choice."""

    defaults = ModelDefaults(
        SOURCE,
        PREPROCESS,
        TRAINING,
        space={"dropout": {"low": 0.0, "high": 0.9}, "lstm_units": [4, 6, 25]},
        arithmetic=1,
        published=PUBLISHED,
    )

    def __init__(
        self, n_chans: int, n_times: int, lstm_units: PositiveInt = 25, dense: PositiveInt = 50, dropout: Fraction = 0.5
    ) -> None:
        super().__init__()
        self.lstm = nn.LSTM(n_chans, lstm_units, batch_first=True)
        self.dense = nn.Sequential(Dropout(dropout), nn.Linear(lstm_units, dense), nn.ELU(), Dropout(dropout))
        self.output = nn.Linear(n_times * dense, 2)
        self.glorot()

    def lay_out(self, x: Tensor) -> Tensor:
        return x.transpose(1, 2)

    def logits(self, x: Tensor) -> Tensor:
        outputs, _ = self.lstm(x)
        return self.output(self.dense(outputs).flatten(1))
