"""Between a decoder's network and a checkpoint of `NetworkModule`."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import pytorch_lightning as pl
import torch
from torch import Tensor

from p300lit.data.epoching.epochs import Geometry
from p300lit.data.settings import Epoching
from p300lit.decoder.origin import Origin
from p300lit.errors import UserError
from p300lit.files import atomic
from p300lit.models.custom.wrappers import ForeignNetwork
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec
from p300lit.scoring.calibration import Calibration
from p300lit.training.examples.scaler import Scaler
from p300lit.training.footprint import require_room_to_fit
from p300lit.training.lightning.ckpt_files import Input
from p300lit.training.lightning.restoring import lightning_module, model_part, uncompiled
from p300lit.training.network_module import NetworkModule
from p300lit.training.threads import reproducibly
from p300lit.training.train import inherit_weights
from p300lit.training.trained import Trained


def export_ckpt(model: Trained, epoching: Epoching, origin: Origin, path: Path) -> Path:
    if not isinstance(model.core, Network):
        raise UserError(f"A .ckpt holds one network, and this decoder is '{model.spec.kind}'. Export it as .onnx.")
    with reproducibly(model.spec):
        module = NetworkModule(model.spec.kind, asdict(model.geometry), model.spec.all_params)
        of_model = model.whole_checkpoint()
        inherit_weights(module.network, of_model)
    module.seen, module.input = origin.seen, Input(epoching, model.scaler, origin.in_microvolts, origin.reading)
    checkpoint = of_model | {
        "pytorch-lightning_version": pl.__version__,
        "state_dict": module.state_dict(),
        "hyper_parameters": dict(module.hparams),
        "p300lit": module.checkpoint_facts(),
    }
    with atomic(path) as file:
        torch.save(checkpoint, file)
    return path


def trained_with(
    spec: ModelSpec, geometry: Geometry, scaler: Scaler, checkpoint: Mapping[str, Any], origin: str
) -> Trained:
    """The checkpoint is of the network itself, of a `NetworkModule` around it, or of a user's own module."""
    require_room_to_fit(spec, geometry, spec.recipe.batch_size)
    weights = _under_our_names(spec, geometry, checkpoint["state_dict"])
    try:
        return Trained.of_checkpoint(spec, geometry, scaler, model_part({**checkpoint, "state_dict": weights}))
    except RuntimeError as error:
        first_fault = str(error).splitlines()[:2][-1].strip()[:200]
        raise UserError(
            f"{origin}: its weights do not fit '{spec.kind}' for {len(geometry.channels)} channels and "
            f"{geometry.n_times} samples ({first_fault}). State the params and the preprocess that it was trained with."
        ) from None


def _under_our_names(spec: ModelSpec, geometry: Geometry, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The weights as the module that a study's `Trainer` is given names them."""
    with reproducibly(spec):
        network = cast(Network, spec.build(geometry))
    module = network.module if isinstance(network, ForeignNetwork) else network
    wrapper = "network.module." if isinstance(network, ForeignNetwork) else "network."
    named = {uncompiled(name): tensor for name, tensor in weights.items()}
    if set(named) != set(map(uncompiled, module.state_dict())):
        named = {name.removeprefix(wrapper): tensor for name, tensor in named.items()}
    prefix = "" if lightning_module(network) is module else "module."
    return {prefix + name: tensor for name, tensor in named.items()}


def decoder_parts_in(
    checkpoint: Mapping[str, Any], params: Mapping[str, Any], origin: str
) -> tuple[Trained, Epoching, Calibration, Origin]:
    """Of a checkpoint that says how its input was made. Its probabilities are not calibrated."""
    ours, built = checkpoint["p300lit"], checkpoint["hyper_parameters"]
    given = Input.from_plain(ours["input"])
    geometry = Geometry(**built["epochs"] | {"channels": tuple(built["epochs"]["channels"])})
    spec = ModelSpec.resolve(built["kind"], params, given.scaler.steps)
    model = trained_with(spec, geometry, given.scaler, checkpoint, origin)
    return model, given.epoching, Calibration(), Origin(given.in_microvolts, given.reading, ours["seen"])
