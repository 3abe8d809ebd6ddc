"""Restoring a network from its checkpoint, and scoring with it, through the hooks that Lightning would call."""

import copy
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from p300lit.errors import UserError
from p300lit.models.custom.lightning import overridden_hooks, package_of
from p300lit.models.custom.wrappers import ForeignNetwork
from p300lit.models.network import Network
from p300lit.training.lightning.isolation import leaving_no_trace, single_process

Checkpoint = dict[str, Any]
# What serves only to go on with a fit, or what the study states itself.
_NOT_THE_MODELS = {"loops", "callbacks", "optimizer_states", "lr_schedulers", "MixedPrecision", "p300lit"}
_NOT_THE_MODELS |= {"current_model_state", "averaging_state", "hyper_parameters", "hparams_name", "hparams_type"}
_BEFORE_PREDICTING = ("on_predict_model_eval", "on_predict_start", "on_predict_epoch_start")


def lightning_module(network: Network) -> Any:
    """The module that a `Trainer` is given: the user's own if it has steps or hooks, and else the network."""
    if isinstance(network, ForeignNetwork) and overridden_hooks(type(network.module)):
        return network.module
    return network


def model_part(checkpoint: Mapping[str, Any]) -> Checkpoint:
    """A copy, on the CPU, of what a trained model needs of a checkpoint: its weights, and what its hooks have added."""
    part = {key: entry for key, entry in checkpoint.items() if key not in _NOT_THE_MODELS}
    part["state_dict"] = {name: _in_full_precision(tensor) for name, tensor in part["state_dict"].items()}
    return copy.deepcopy(move_data_to_device(part, "cpu"))


def _in_full_precision(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype in (torch.bfloat16, torch.float16):
        return value.float()
    return value


def checkpoint_of(module: Any) -> Checkpoint:
    """That of any module as it is now, which no `Trainer` need hold."""
    if package_of(type(module)) is None:
        return {"state_dict": module.state_dict()}
    checkpoint = {"epoch": module.current_epoch, "global_step": module.global_step, "state_dict": module.state_dict()}
    checkpoint |= _left_out(module)
    module.on_save_checkpoint(checkpoint)
    return model_part(checkpoint)


def _left_out(module: Any) -> Checkpoint:
    """Entries that a model's checkpoint lacks, and that a hook may look for."""
    return {"hyper_parameters": dict(module.hparams), "optimizer_states": [], "lr_schedulers": [], "callbacks": {}}


def has_hooks_entries(checkpoint: Mapping[str, Any]) -> bool:
    """Whether `on_save_checkpoint` has had a hand in it, as in any that a `Trainer` writes. Bare weights have not."""
    return "global_step" in checkpoint


def make_layers(network: Network, weights: Collection[str] | None = None) -> None:
    """Call the hooks in which a new module may make its layers. `weights` names those that it is about to load."""
    module = lightning_module(network)
    if not overridden_hooks(type(module)):
        return
    _attach_trainer(module)
    try:
        module.setup("predict")
    except Exception:  # it may ask for the data of a fit; without layers to make, the fit's check has the last word
        if _lacks_layers(module, weights):
            raise
    module.configure_model()
    if _lacks_layers(module, weights):  # some make their layers only for a fit
        module.setup("fit")


def _lacks_layers(module: Any, weights: Collection[str] | None) -> bool:
    return weights is None or not set(map(uncompiled, weights)) <= set(map(uncompiled, module.state_dict()))


def load_checkpoint(network: Network, checkpoint: Mapping[str, Any]) -> None:
    """Into a module that has its layers."""
    module, given = lightning_module(network), copy.deepcopy(dict(checkpoint))  # the hook may change or keep parts
    if has_hooks_entries(given):
        given |= _left_out(module)
        module.on_load_checkpoint(given)
    own_names = {uncompiled(name): name for name in module.state_dict()}
    weights = {own_names.get(uncompiled(name), name): tensor for name, tensor in given["state_dict"].items()}
    module.load_state_dict(weights, strict=module.strict_loading)


def uncompiled(name: str) -> str:
    """A weight's name without what `torch.compile` adds to it."""
    return name.replace("_orig_mod.", "")


def restore_for_scoring(network: Network, checkpoint: Mapping[str, Any]) -> Network:
    """Make a newly built network the trained one."""
    make_layers(network, checkpoint["state_dict"])
    load_checkpoint(network, checkpoint)
    module = lightning_module(network.eval())
    for hook in _BEFORE_PREDICTING:
        if hook in overridden_hooks(type(module)):
            getattr(module, hook)()
    return network


def predict(network: Network, x: Tensor) -> Tensor:
    """The log-odds of epochs that have passed the module's hooks for batches."""
    return network.score(epochs_in(transferred_batch(network, x)))


def transferred_batch(network: Network, x: Tensor) -> Any:
    """The batch that a step would get for these epochs. Its labels are all 0, since none may reach a score."""
    module, labels = lightning_module(network), x.new_zeros(x.shape[0])
    batch: Any = (x, labels, None, None) if module is network else (x, labels.long())
    hooks = overridden_hooks(type(module))
    if not hooks:
        return batch
    _attach_trainer(module)
    batch = (x.clone(), *batch[1:])  # a hook may work in place
    batch = module.on_before_batch_transfer(batch, 0)
    if "transfer_batch_to_device" in hooks:
        batch = module.transfer_batch_to_device(batch, module.device, 0)
    return module.on_after_batch_transfer(batch, 0)


def epochs_in(batch: Any) -> Tensor:
    if isinstance(batch, tuple | list) and isinstance(batch[0], Tensor):
        return batch[0]
    raise UserError(
        f"a hook such as on_after_batch_transfer has made the batch a {type(batch).__name__}. Scores come from "
        "forward(batch[0]), so let the batch stay a tuple that starts with the epochs."
    )


def _attach_trainer(module: Any) -> None:
    """Give the module a `Trainer` that is predicting, since hooks ask it for the stage. A copy has lost its own."""
    with suppress(RuntimeError):
        if module.trainer.predicting:
            return
    lightning: Any = package_of(type(module))
    with leaving_no_trace():
        trainer = lightning.Trainer(accelerator="cpu", devices=1, barebones=True, plugins=[single_process(lightning)])
    trainer.strategy.connect(module)
    trainer.predicting = True
    module.trainer = trainer
