"""The LightningModules of `formats/modules-3.tar.xz`. Their code names its fits, so they must stay as they are."""

import logging

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F

SIZES = {"gain": 1.0}
log = logging.getLogger(__name__)


class Sound(pl.LightningModule):
    def __init__(self, n_chans, n_times):
        super().__init__()
        SIZES.update(inputs=n_chans * n_times)
        self.linear = nn.Linear(SIZES["inputs"], 2)

    def forward(self, x):
        return SIZES["gain"] * self.linear(x.flatten(1))

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self(batch[0]), batch[1])

    def on_train_epoch_end(self):
        log.debug("an epoch has ended")

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


class ChangesItsBatch(Sound):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return -batch[0], batch[1]


class NeverSaved(Sound):
    sign = 1.0

    def on_train_start(self):
        self.sign = -1.0

    def forward(self, x):
        return super().forward(x * self.sign)
