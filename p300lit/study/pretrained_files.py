"""What `transfer.pretrained` names: a decoder, or a checkpoint of Lightning's."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from p300lit.data.epoching.epochs import Geometry
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.file import stored_kinds
from p300lit.errors import UserError
from p300lit.files import file_digest
from p300lit.models import is_users
from p300lit.models.custom.code import name_of
from p300lit.models.kinds import is_network, schema_of
from p300lit.models.spec import ModelSpec
from p300lit.training.examples.scaler import Scaler
from p300lit.training.trained import Trained


@dataclass(frozen=True)
class BareWeights:
    """Of a checkpoint that does not say how its input was filtered and scaled, so that the study must."""

    path: str
    weights: dict[str, Any]
    params: dict[str, Any]  # those of its hyperparameters that the model has
    seen: list[list[str]]  # see `Origin`

    def trained(self, spec: ModelSpec, geometry: Geometry) -> Trained:
        from p300lit.decoder.ckpt import network_with  # loads torch

        scaler = Scaler(spec.steps, len(geometry.channels))
        scaler.is_fitted = not scaler.learns
        return Trained(spec, geometry, scaler, network_with(spec, geometry, self.weights, self.path))


def open_pretrained(path: str, kind: str) -> tuple[Decoder | BareWeights, str]:
    """The file's model, and the hash of its content."""
    if not Path(path).is_file():
        raise UserError(f"{path}: no such file.")
    content = file_digest(Path(path))
    return _open(path, content, kind, name_of(kind)), content


@lru_cache(maxsize=4)
def _open(path: str, content: str, kind: str, code: str) -> Decoder | BareWeights:
    """`content` and `code` keep a changed file or class from being served from memory."""
    if Path(path).suffix in (".ckpt", ".pt", ".pth"):
        return _open_ckpt(path, kind)
    _require_kind(path, stored_kinds(path)[0], kind)
    return Decoder.load(path, trust=is_users(kind))  # the study itself names the class


def _require_kind(path: str, stored: str, kind: str) -> None:
    if stored != kind:
        raise UserError(f"{path} holds the model '{stored}', not '{kind}'.")


def _open_ckpt(path: str, kind: str) -> Decoder | BareWeights:
    from p300lit.decoder.ckpt import decoder_parts_in  # these load torch
    from p300lit.training.lightning.ckpt_files import read_ckpt

    if not is_network(kind):
        raise UserError(f"{path} holds a network, and '{kind}' is none.")
    checkpoint = read_ckpt(Path(path))
    ours, params = checkpoint.get("p300lit", {}), checkpoint.get("hyper_parameters", {})
    if ours:  # a `NetworkModule` wrote it
        _require_kind(path, params["kind"], kind)
        params = params["params"]
    params = {key: value for key, value in params.items() if key in schema_of(kind).model_fields and key != "device"}
    if "input" in ours:
        return Decoder(*decoder_parts_in(checkpoint, params, path))
    return BareWeights(path, checkpoint["state_dict"], params, ours.get("seen", []))
