"""The share of a fit's processor time that goes to checking a user's LightningModule, on real recordings.

python benchmarks/fit_check.py
"""

import time
from collections.abc import Callable
from functools import wraps
from statistics import median
from typing import Any

import pytorch_lightning as pl
import torch
from common import print_table, recordings
from torch import Tensor, nn
from torch.nn import functional as F

import p300lit
from p300lit.data.settings import Steps
from p300lit.models.spec import ModelSpec
from p300lit.training import train as training
from p300lit.training.lightning.keeping import KeepModel

checking: list[float] = []


class Net(pl.LightningModule):
    def __init__(self, n_chans: int, n_times: int, filters: int = 0) -> None:
        super().__init__()
        front = [nn.Conv1d(n_chans, filters, 9, padding=4), nn.BatchNorm1d(filters), nn.ELU()] if filters else []
        self.layers = nn.Sequential(*front, nn.Flatten(), nn.Linear((filters or n_chans) * n_times, 2))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def wrapper(*arguments: Any) -> Any:
        began = time.process_time()
        result = function(*arguments)
        checking.append(time.process_time() - began)
        return result

    return wrapper


def main() -> None:
    training.restored_and_checked = timed(training.restored_and_checked)
    for name in ("on_train_batch_end", "on_validation_batch_end", "chosen"):
        setattr(KeepModel, name, timed(getattr(KeepModel, name)))
    epochs = p300lit.read(recordings() / "bnci2015-003", {"band": [0.5, 20], "sfreq": 80}, subjects="s8")
    rows = epochs.events.index[epochs.events["part"] == "train"].to_numpy()
    table = []
    for filters, max_epochs in ((0, 8), (0, 30), (32, 8), (32, 30)):
        spec = ModelSpec.resolve("__main__:Net", {"filters": filters, "max_epochs": max_epochs}, Steps(scale="robust"))
        seconds, shares = [], []
        for seed in range(5):
            checking.clear()
            began = time.process_time()
            training.train(spec, epochs, rows[:720], rows[720:], seed)
            seconds.append(time.process_time() - began)
            shares.append(sum(checking) / (seconds[-1] - sum(checking)))
        table.append([filters or "none", max_epochs, median(seconds), f"{median(shares):.1%}"])
    print_table(["Filters", "Epochs", "Seconds", "The check adds"], table)


if __name__ == "__main__":
    main()
