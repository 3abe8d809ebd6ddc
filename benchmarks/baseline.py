"""The glue that a researcher would write from the tutorials of Lightning, MLflow and Optuna."""

import logging
import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import MLFlowLogger
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)  # it would greet each of a hundred fits


def glorot(network: nn.Module) -> nn.Module:
    """The first weights that Keras gives the papers' layers."""
    for layer in network.modules():
        if isinstance(layer, nn.Linear | nn.Conv1d):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
    return network


def _front(filters: int, dropout: float, pooling: str, pool_size: int) -> nn.Module:
    pool = (nn.AvgPool1d if pooling == "avg" else nn.MaxPool1d)(pool_size)
    return nn.Sequential(nn.Conv1d(3, filters, 3), nn.ELU(), nn.BatchNorm1d(filters, 1e-3), nn.Dropout(dropout), pool)


def vareka_cnn(filters: int = 6, dropout: float = 0.5, pooling: str = "avg", pool_size: int = 8) -> nn.Module:
    front = _front(filters, dropout, pooling, pool_size)
    dense = nn.Linear(filters * (1198 // pool_size), 100), nn.ELU(), nn.BatchNorm1d(100, 1e-3), nn.Dropout(dropout)
    return glorot(nn.Sequential(front, nn.Flatten(), *dense, nn.Linear(100, 2)))


class Recurrent(nn.LSTM):
    """Maps (batch, features, times) to (batch, times, units)."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.transpose(1, 2))[0]


def vareka_rnn() -> nn.Module:
    dense = nn.Dropout(0.5), nn.Linear(25, 50), nn.ELU(), nn.Dropout(0.5)
    return glorot(nn.Sequential(Recurrent(3, 25, batch_first=True), *dense, nn.Flatten(), nn.Linear(1200 * 50, 2)))


def cnn_lstm() -> nn.Module:
    output = nn.Flatten(), nn.Dropout(0.5), nn.Linear(149 * 6, 2)
    return glorot(nn.Sequential(_front(6, 0.5, "avg", 8), Recurrent(6, 6, batch_first=True), *output))


def oclnn() -> nn.Module:
    return glorot(
        nn.Sequential(nn.Conv1d(64, 16, 16, 16), nn.ReLU(), nn.Dropout(0.25), nn.Flatten(), nn.Linear(240, 2))
    )


def eegnet(filters: int = 8, depth: int = 2, pooling: str = "avg", dropout: float = 0.25) -> nn.Module:
    """The paper's layers in the paper's order, for 8 channels and 64 samples at 80 Hz."""
    maps, pool = filters * depth, nn.AvgPool2d if pooling == "avg" else nn.MaxPool2d
    network = nn.Sequential(
        nn.Unflatten(1, (1, 8)),
        *(nn.Conv2d(1, filters, (1, 40), padding="same", bias=False), nn.BatchNorm2d(filters, 1e-3)),
        nn.Conv2d(filters, maps, (8, 1), groups=filters, bias=False),
        *(nn.BatchNorm2d(maps, 1e-3), nn.ELU(), pool((1, 4)), nn.Dropout(dropout)),
        *(nn.Conv2d(maps, maps, (1, 8), padding="same", groups=maps, bias=False), nn.Conv2d(maps, maps, 1, bias=False)),
        *(nn.BatchNorm2d(maps, 1e-3), nn.ELU(), pool((1, 2)), nn.Dropout(dropout)),
        *(nn.Flatten(), nn.Linear(maps * 8, 2)),
    )
    for layer in network:
        if isinstance(layer, nn.Conv2d):
            nn.init.xavier_uniform_(layer.weight)
    return glorot(network)


class Frames3D(nn.Module):
    """Takes ready-made scalp images, (batch, 10, 8, 8)."""

    def __init__(self) -> None:
        super().__init__()
        self.conv3d = nn.Sequential(nn.Conv3d(1, 24, 3, padding=1), nn.ReLU())
        self.conv2d = nn.Sequential(
            *(nn.Conv2d(24, 32, 3, padding=1), nn.ReLU(), nn.Conv2d(32, 48, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(48, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Dropout(0.2)),
        )
        self.lstm = nn.LSTM(1024, 32, batch_first=True)
        self.output = nn.Sequential(nn.Dropout(0.2), nn.Linear(32, 2))

    def forward(self, x: Tensor) -> Tensor:
        frames = self.conv3d(x[:, None]).transpose(1, 2).flatten(0, 1)
        return self.output(self.lstm(self.conv2d(frames).view(len(x), 10, -1))[0]).mean(dim=1)


class SmallFrames3D(nn.Module):
    """The network of the study `frozen-transfer`. Takes ready-made scalp images, (batch, 32, 5, 5)."""

    def __init__(self) -> None:
        super().__init__()
        self.conv3d = nn.Sequential(nn.Conv3d(1, 8, 3, padding=1), nn.ELU())
        self.conv2d = nn.Sequential(
            *(nn.Conv2d(8, 4, 3, padding=1), nn.ELU(), nn.Conv2d(4, 6, 3, padding=1), nn.ELU()),
            *(nn.Conv2d(6, 8, 3, padding=1), nn.ELU(), nn.Flatten(), nn.Dropout(0.3)),
        )
        self.lstm = nn.LSTM(200, 16, batch_first=True)
        self.output = nn.Sequential(nn.Flatten(), nn.Dropout(0.3), nn.Linear(32 * 16, 2))

    def forward(self, x: Tensor) -> Tensor:
        frames = self.conv3d(x[:, None]).transpose(1, 2).flatten(0, 1)
        return self.output(self.lstm(self.conv2d(frames).view(len(x), 32, -1))[0])


class Classifier(pl.LightningModule):
    stops_early = True

    def __init__(self, network: nn.Module, optimizer: Callable[[Any], torch.optim.Optimizer]) -> None:
        super().__init__()
        self.network, self.optimizer = network, optimizer
        self.outputs: list[tuple[Tensor, Tensor]] = []
        self.history: list[tuple[float, float]] = []
        self.ticks: list[float] = []

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        loss = nn.functional.cross_entropy(self.network(batch[0]), batch[1])
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.outputs.append((self.network(batch[0]), batch[1]))

    def on_validation_epoch_end(self) -> None:
        logits, y = (torch.cat(part) for part in zip(*self.outputs, strict=True))
        self.outputs.clear()
        self.history.append(
            (float(nn.functional.cross_entropy(logits, y)), roc_auc_score(y, logits[:, 1] - logits[:, 0]))
        )
        self.log_dict(dict(zip(("val_loss", "val_auc"), self.history[-1], strict=True)))

    def on_train_epoch_end(self) -> None:
        self.ticks.append(time.perf_counter())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer(self.parameters())


class EEGNetClassifier(Classifier):
    """Trains as our `eegnet` does: with class weights, a cosine schedule and a bound on the spatial filters."""

    stops_early = False

    def __init__(self, y: Tensor, lr: float, **shape: Any) -> None:
        super().__init__(eegnet(**shape), lambda weights: torch.optim.Adam(weights, lr, weight_decay=1e-3))
        self.class_weights = len(y) / 2 / y.bincount()

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        loss = nn.functional.cross_entropy(self.network(batch[0]), batch[1], self.class_weights)
        self.log("train_loss", loss)
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self.network[3].weight.data.renorm_(2, 0, 1.0)

    def configure_optimizers(self) -> Any:
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]


def fit(
    model: Classifier, train: TensorDataset, val: TensorDataset | None, batch_size: int, epochs: int, uri: str
) -> Classifier:
    """Without checkpoints, a progress bar or a sanity check, all of which would only slow it."""
    trainer = pl.Trainer(
        max_epochs=epochs,
        logger=MLFlowLogger("baseline", tracking_uri=uri),
        callbacks=[EarlyStopping("val_loss", patience=5)] if val and model.stops_early else [],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        accelerator="cpu",
    )
    trainer.fit(model, DataLoader(train, batch_size, shuffle=True), val and DataLoader(val, 64))
    return model
