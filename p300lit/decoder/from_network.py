"""What a decoder needs, from a network that a user trained with Lightning."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import nn

from p300lit.data.settings import Epoching
from p300lit.decoder.adaptive_model import statistics_to_store
from p300lit.decoder.ckpt import trained_with
from p300lit.decoder.origin import Origin
from p300lit.errors import UserError
from p300lit.models.custom.object_kinds import kind_of_class, plain_arguments
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.evaluation import abstention_rule
from p300lit.scoring.metrics import flash_metrics
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.fit_check import require_logits
from p300lit.training.lightning.restoring import checkpoint_of
from p300lit.training.network_module import NetworkModule
from p300lit.training.trained import Trained


def decoder_parts(module: nn.Module, data: EpochsDataModule) -> tuple[Trained, Epoching, Calibration, Origin]:
    epochs = data.epochs
    is_of_other_shape = isinstance(module, NetworkModule) and module.geometry != epochs.geometry
    if epochs.epoching is None or epochs.provenance is None or is_of_other_shape:
        raise UserError("The DataModule needs epochs from p300lit.read, of the shape that the network was built for.")
    if isinstance(module, NetworkModule):
        spec = replace(module.spec, steps=data.scaler.steps)
        model = trained_with(spec, epochs.geometry, data.scaler, checkpoint_of(module), "The network")
    else:
        model = _rebuilt(module, data)
    earlier = module.seen if isinstance(module, NetworkModule) else []
    val, test, calibration = data.val_rows, data.test_rows[epochs.y[data.test_rows] >= 0], Calibration()
    if len(val):
        scores = model.score_rows(epochs, val)
        calibration = replace(Calibration.fit(epochs.y[val], scores), rule=abstention_rule(epochs, [(val, scores)]))
    held = test if len(test) else val
    if len(held):
        estimate = flash_metrics(epochs.y[held], model.score_rows(epochs, held))
    else:
        estimate = {}
    seen = {*map(tuple, earlier), *map(tuple, epochs.identify(np.r_[data.train_rows, val]))}
    origin = Origin(epochs.provenance.in_microvolts, epochs.provenance.reading, sorted(map(list, seen)), estimate)
    origin.statistics = [statistics_to_store(model, epochs, data.train_rows)]
    return model, epochs.epoching, calibration, origin


def _rebuilt(module: nn.Module, data: EpochsDataModule) -> Trained:
    """A decoder's file names the class and its arguments, so those must give this very network again."""
    cls = type(module)
    path = f"{cls.__module__}:{cls.__qualname__}"
    if "." in cls.__qualname__:
        raise UserError(f"A decoder imports its class, and {path} cannot be. Define it at the top of a module.")
    spec = ModelSpec.resolve(kind_of_class(cls), plain_arguments(module), data.scaler.steps)
    model = trained_with(spec, data.epochs.geometry, data.scaler, checkpoint_of(module), "The network")
    network = cast(Network, model.core)

    x, was_training = data.scaler.apply_to(data.epochs, data.train_rows[:8]), module.training
    with torch.no_grad():
        theirs = module.eval()(x.to(next(module.parameters()))).reshape(len(x), -1).float().cpu()
        module.train(was_training)
        if not torch.allclose(network(x), theirs, rtol=1e-2, atol=1e-3):
            raise UserError(
                f"Built again with {plain_arguments(module)}, {path} gives other scores. Call "
                "self.save_hyperparameters() in its constructor, or keep each argument in an attribute of its name. "
                "Keep what training changes in a buffer, or in on_save_checkpoint and on_load_checkpoint."
            )
    require_logits(network, x)
    return model
