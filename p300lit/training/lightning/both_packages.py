"""Lightning comes as `pytorch_lightning` and as `lightning.pytorch`, and neither's `Trainer` takes the other's objects.

These bases belong to both, where the second is installed. So our callbacks and our DataModule serve a user's module of
either package.
"""

import importlib
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING

from p300lit.models.custom.lightning import PACKAGES


def _in_both(name: str) -> type:
    classes = []
    for package in PACKAGES:
        with suppress(ImportError):
            classes.append(attrgetter(name)(importlib.import_module(package)))
    return type(classes[0])(classes[0].__name__, tuple(classes), {"__module__": __name__})


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
    from pytorch_lightning.callbacks import Checkpoint
    from pytorch_lightning.loggers.logger import DummyLogger
    from pytorch_lightning.plugins import CheckpointIO
else:
    Callback = _in_both("Callback")
    Checkpoint = _in_both("callbacks.Checkpoint")
    CheckpointIO = _in_both("plugins.CheckpointIO")
    DummyLogger = _in_both("loggers.logger.DummyLogger")
    LightningDataModule = _in_both("LightningDataModule")
    LightningModule = _in_both("LightningModule")

__all__ = ["Callback", "Checkpoint", "CheckpointIO", "DummyLogger", "LightningDataModule", "LightningModule"]
