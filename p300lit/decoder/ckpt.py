"""Between a decoder's network and a checkpoint of `NetworkModule`."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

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
from p300lit.training.footprint import require_room_to_fit
from p300lit.training.lightning.ckpt_files import Input
from p300lit.training.network_module import NetworkModule
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained


def export_ckpt(model: Trained, epoching: Epoching, origin: Origin, path: Path) -> Path:
    if not isinstance(model.core, Network):
        raise UserError(f"A .ckpt holds one network, and this decoder is '{model.spec.kind}'. Export it as .onnx.")
    with reproducibly(model.spec):
        module = NetworkModule(model.spec.kind, asdict(model.geometry), model.spec.all_params)
    module.network.load_state_dict(model.core.state_dict())
    module.seen, module.input = origin.seen, Input(epoching, model.scaler, origin.in_microvolts, origin.reading)
    checkpoint = {
        "pytorch-lightning_version": pl.__version__,
        "state_dict": module.state_dict(),
        "hyper_parameters": dict(module.hparams),
        "p300lit": module.checkpoint_facts(),
    }
    with atomic(path) as file:
        torch.save(checkpoint, file)
    return path


def network_with(spec: ModelSpec, geometry: Geometry, weights: Mapping[str, Tensor], origin: str) -> Network:
    """The weights are those of the network itself, of a `NetworkModule` around it, or of a user's own module."""
    require_room_to_fit(spec, geometry, spec.recipe.batch_size)
    with reproducibly(spec):
        network = spec.build(geometry)
    assert isinstance(network, Network)
    module = network.module if isinstance(network, ForeignNetwork) else network
    wrapped = "network.module." if isinstance(network, ForeignNetwork) else "network."
    if set(weights) != set(module.state_dict()):
        weights = {name.removeprefix(wrapped): tensor for name, tensor in weights.items()}
    try:
        module.load_state_dict(weights)
    except RuntimeError as error:
        first_fault = str(error).splitlines()[1].strip()[:200]
        raise UserError(
            f"{origin}: its weights do not fit '{spec.kind}' for {len(geometry.channels)} channels and "
            f"{geometry.n_times} samples ({first_fault}). State the params and the preprocess that it was trained with."
        ) from None
    return network.eval()


def decoder_parts_in(
    checkpoint: Mapping[str, Any], params: Mapping[str, Any], origin: str
) -> tuple[Trained, Epoching, Calibration, Origin]:
    """Of a checkpoint that says how its input was made. Its probabilities are not calibrated."""
    ours, built = checkpoint["p300lit"], checkpoint["hyper_parameters"]
    given = Input.from_plain(ours["input"])
    geometry = Geometry(**built["epochs"] | {"channels": tuple(built["epochs"]["channels"])})
    spec = ModelSpec.resolve(built["kind"], params, given.scaler.steps)
    model = Trained(spec, geometry, given.scaler, network_with(spec, geometry, checkpoint["state_dict"], origin))
    return model, given.epoching, Calibration(), Origin(given.in_microvolts, given.reading, ours["seen"])
