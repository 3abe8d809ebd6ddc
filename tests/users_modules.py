"""LightningModules and callbacks as a user would bring them."""

import os
import signal
from pathlib import Path

import lightning
import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F

from p300lit.models.networks.eegnet import EEGNet


class Steps:
    def build(self, n_chans, n_times):
        self.save_hyperparameters()
        self.norm, self.linear = nn.BatchNorm1d(n_chans), nn.Linear(n_chans * n_times, 2)

    def forward(self, x):
        return self.linear(F.dropout(self.norm(x), 0.2, self.training).flatten(1))

    def training_step(self, batch, batch_idx):
        x, y = batch
        self.log("share of targets", y.float().mean(), on_step=False, on_epoch=True)
        self.log("my/batch", float(len(y)), on_step=False, on_epoch=True, reduce_fx="max")
        return F.cross_entropy(self(x), 1 - y if self.hparams.inverted else y)

    def on_train_epoch_end(self):
        self.log("rate", self.optimizers().param_groups[0]["lr"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.lr, weight_decay=self.hparams.weight_decay)


class Net(Steps, pl.LightningModule):
    def __init__(self, n_chans, n_times, lr=0.05, weight_decay=0.1, batch_size=8, inverted=False):
        super().__init__()
        self.build(n_chans, n_times)


class Modern(Steps, lightning.LightningModule):
    def __init__(self, n_chans, n_times, lr=0.05, weight_decay=0.1, batch_size=8, inverted=False):
        super().__init__()
        self.build(n_chans, n_times)


class Impatient(Net):
    """It validates and stops by itself, and lowers its rate on a plateau."""

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", 7.0)
        self.log("noise", np.random.rand())

    def configure_callbacks(self):
        return [pl.callbacks.EarlyStopping("val_loss", patience=4)]

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}


class Manual(Net):
    def __init__(self, n_chans, n_times, lr=0.05, weight_decay=0.1, inverted=False):
        super().__init__(n_chans, n_times, lr, weight_decay, inverted=inverted)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch, batch_idx))
        self.optimizers().step()


class Careless(Net):
    def on_train_epoch_start(self):
        self.train()


class Contrary(EEGNet):
    def training_step(self, batch, batch_idx):
        x, y, weight, number = batch
        return super().training_step((x, 1 - y, weight, number), batch_idx)


class Forgetful(nn.Module):
    def __init__(self, n_chans, n_times, gain=1.0, momentum=0.1):
        super().__init__()
        self.factor = gain
        self.norm, self.linear = nn.BatchNorm1d(n_chans, momentum=momentum), nn.Linear(n_chans * n_times, 1)

    def forward(self, x):
        return self.factor * self.linear(self.norm(x).flatten(1))


class Stop(pl.Callback):
    def __init__(self, after):
        self.after = after

    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = trainer.current_epoch + 1 >= self.after


class Kill(pl.Callback):
    """Kills its process in the middle of the fourth epoch, once for each file in the folder P300LIT_TEST_KILLS."""

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        folder = os.environ.get("P300LIT_TEST_KILLS")
        if folder and trainer.current_epoch == 3 and (ticket := next(Path(folder).iterdir(), None)):
            ticket.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
