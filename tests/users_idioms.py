"""Habits from Lightning's documentation, and a few mistakes, each as a small module or callback."""

import sys

import lightning
import numpy as np
import pytorch_lightning as pl
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F
from torch.optim import lr_scheduler


class Steps:
    def __init__(self, n_chans, n_times, lr=0.01):
        super().__init__()
        self.save_hyperparameters()
        self.n_chans, self.n_inputs, self.lr = n_chans, n_chans * n_times, lr
        self.build()

    def build(self):
        self.backbone = nn.Sequential(nn.Flatten(), nn.Linear(self.n_inputs, 4), nn.Tanh(), nn.Dropout(0.1))
        self.head = nn.Linear(4, 2)

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.cross_entropy(self(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam([weight for weight in self.parameters() if weight.requires_grad], self.lr)


class Plain(Steps, pl.LightningModule):
    pass


class OfTheOtherPackage(Steps, lightning.LightningModule):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return -batch[0], batch[1]


class Normalised(Plain):
    def build(self):
        super().build()
        self.backbone.insert(0, nn.BatchNorm1d(self.n_chans))


class Forgets(Plain):
    def on_train_epoch_start(self):
        if self.current_epoch == 2:
            self.optimizers().param_groups[0]["lr"] *= 5

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.cross_entropy(self(x), y if self.current_epoch < 2 else 1 - y)


class ChoosesItsCheckpoint(Forgets):
    def configure_callbacks(self):
        return pl.callbacks.ModelCheckpoint(monitor="val_auc", mode="max", save_weights_only=True)


class ChangesItsBatch(Plain):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return -batch[0], batch[1]


class ChangesItsBatchInPlace(Plain):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        batch[0].neg_()
        return batch


class MovesItsBatch(Plain):
    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        x, y = super().transfer_batch_to_device(batch, device, dataloader_idx)
        return x.flip(2), y


class Augments(Plain):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        x, y = batch
        return (x + torch.randn_like(x) if self.trainer.training else x), y


class NeverSaved(Plain):
    sign = 1.0

    def on_train_start(self):
        self.sign = -1.0

    def forward(self, x):
        return super().forward(x * self.sign)


class SavedByHooks(NeverSaved):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["sign"] = {"value": torch.tensor([self.sign])}

    def on_load_checkpoint(self, checkpoint):
        self.sign = float(checkpoint["sign"]["value"][0])


class SavedAsExtraState(NeverSaved):
    def get_extra_state(self):
        return {"sign": self.sign}

    def set_extra_state(self, state):
        self.sign = state["sign"]


class SavesAnObject(Plain):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["generator"] = np.random.default_rng(0)


class SavesOnlyItsHead(Plain):
    def build(self):
        super().build()
        self.strict_loading = False
        self.backbone[1].requires_grad_(False).bias.zero_()
        self.backbone[1].weight.copy_(torch.eye(4, self.n_inputs))

    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {name: w for name, w in checkpoint["state_dict"].items() if "head" in name}


class BuiltInSetup(Plain):
    def build(self):
        self.head = None

    def setup(self, stage):
        if self.head is None:
            super().build()


class BuiltForEachFit(BuiltInSetup):
    def setup(self, stage):
        if stage == "fit":
            Plain.build(self)


class BuiltInConfigureModel(Plain):
    def build(self):
        self.head = None

    def configure_model(self):
        if self.head is None:
            super().build()


class LooksAtItsDataInSetup(Plain):
    def setup(self, stage):
        self.n_batches = len(self.trainer.datamodule.train_dataloader())

    def on_load_checkpoint(self, checkpoint):
        self.was_resumed = bool(checkpoint["optimizer_states"]) and self.trainer.training


class Lazy(Plain):
    def build(self):
        self.backbone, self.head = nn.Flatten(), nn.LazyLinear(2)


class TakesStatisticsFromTheData(Plain):
    def build(self):
        super().build()
        self.register_buffer("mean", torch.zeros(1))

    def on_fit_start(self):
        self.mean += next(iter(self.trainer.datamodule.val_dataloader()))[0][0].mean() + 0.1

    def forward(self, x):
        return super().forward(x - self.mean)


class AnnealsAfterEachEpoch(TakesStatisticsFromTheData):
    def on_fit_start(self):
        pass

    def on_train_epoch_end(self):
        self.mean += 0.2


class WarmsUp(Plain):
    steps = 0

    def training_step(self, batch, batch_idx):
        x, y = batch
        self.steps += 1
        return F.cross_entropy(self(x), y, label_smoothing=min(0.5, self.steps / 20))


class HasAGenerator(Plain):
    def build(self):
        super().build()
        self.rng = np.random.default_rng(0)

    def training_step(self, batch, batch_idx):
        return super().training_step((batch[0] * self.rng.random(), batch[1]), batch_idx)


class GathersOutputs(Plain):
    def build(self):
        super().build()
        self.losses, self.accuracy = [], torchmetrics.Accuracy(task="multiclass", num_classes=2)

    def validation_step(self, batch, batch_idx):
        self.losses.append(F.cross_entropy(self(batch[0]), batch[1]))
        self.accuracy(self(batch[0]), batch[1])
        self.log("accuracy", self.accuracy)

    def on_validation_epoch_end(self):
        self.log("val_loss", torch.stack(self.losses).mean())
        self.losses.clear()


class OneCycle(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = lr_scheduler.OneCycleLR(optimizer, 0.03, total_steps=self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class Cosine(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]


class OnAPlateau(Forgets):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, "max", patience=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_auc"}}


class WarmsUpItsRate(Plain):
    def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
        optimizer.step(closure=optimizer_closure)
        optimizer.param_groups[0]["lr"] = self.lr * min(1.0, (self.trainer.global_step + 1) / 12)


class AccumulatesByHand(Plain):
    def build(self):
        super().build()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.manual_backward(super().training_step(batch, batch_idx))
        if batch_idx % 2 == 0:
            self.optimizers().step()
            self.optimizers().zero_grad()


class HasAClosure(Plain):
    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), lr=0.1, max_iter=2)


class UsesItsLogger(Plain):
    def on_train_epoch_end(self):
        self.logger.log_metrics({"epochs_done": self.current_epoch + 1}, step=self.current_epoch)
        self.logger.experiment.add_histogram("head", self.head.weight)


class HasItsOwnLoops(Plain):
    def train_dataloader(self):
        raise NotImplementedError

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.training_step(batch, batch_idx))

    def predict_step(self, batch):
        return self(batch[0]).log_softmax(1)


class PredictsOtherwise(Plain):
    def predict_step(self, batch, batch_idx):
        return self(-batch[0])


class EndsInSigmoid(Plain):
    def forward(self, x):
        return super().forward(x).sigmoid()[:, 1]

    def training_step(self, batch, batch_idx):
        return F.binary_cross_entropy(self(batch[0]), batch[1].float())


class EndsInSoftmax(Plain):
    def forward(self, x):
        return super().forward(x).softmax(1)


class AlwaysDrops(Plain):
    def forward(self, x):
        return super().forward(F.dropout(x))


class ScalesByItsBatch(Plain):
    def forward(self, x):
        return super().forward(x - x.mean(0))


class PeeksAtLabels(Plain):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        x, y = batch
        return x + y[:, None, None], y


class Exits(Plain):
    def on_train_epoch_end(self):
        sys.exit(0)


class Keywords(Plain):
    def __init__(self, n_chans, n_times, **kwargs):
        super().__init__(n_chans, n_times, **kwargs)
        self.save_hyperparameters()


class CountsInForward(nn.Module):
    def __init__(self, n_chans, n_times):
        super().__init__()
        self.linear, self.calls = nn.Linear(n_chans * n_times, 1), 0

    def forward(self, x):
        self.calls += self.training
        return self.linear(x.flatten(1)) * (1 + self.calls)


class SwapsInAnAverage(pl.Callback):
    """A running average that stands in for validation and prediction, and is in no checkpoint."""

    def on_train_start(self, trainer, module):
        self.other = [weight.detach().clone() for weight in module.parameters()]

    def on_train_batch_end(self, trainer, module, *_):
        for mean, weight in zip(self.other, module.parameters(), strict=True):
            mean.lerp_(weight.detach(), 0.2)

    def swap(self, trainer, module):
        for other, weight in zip(self.other, module.parameters(), strict=True):
            other.data, weight.data = weight.data, other.data

    on_validation_start = on_validation_end = on_predict_start = swap


class HalvesAtTheEnd(pl.Callback):
    def on_train_end(self, trainer, module):
        for weight in module.parameters():
            weight.data /= 2
