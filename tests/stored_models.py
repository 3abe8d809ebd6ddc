"""A user's LightningModule, as the workspace in `workspace-2.tar.xz` names it. Its loss is inverted on purpose."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F


class Inverted(pl.LightningModule):
    def __init__(self, n_chans, n_times):
        super().__init__()
        self.linear = nn.Linear(n_chans * n_times, 1)

    def forward(self, x):
        return self.linear(x.flatten(1))

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.binary_cross_entropy_with_logits(self(x)[:, 0], 1 - y.float())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)
