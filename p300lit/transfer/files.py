"""What `transfer.pretrained` names: a decoder, or a checkpoint of Lightning's."""

from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from p300lit.data.epoching.epochs import Geometry
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.file import stored_kinds
from p300lit.errors import UserError
from p300lit.files import digest, file_digest
from p300lit.models import is_users
from p300lit.models.custom.code import name_of
from p300lit.models.kinds import is_network, schema_of
from p300lit.models.spec import ModelSpec
from p300lit.training.examples.scaler import Scaler
from p300lit.training.trained import Trained


@dataclass(frozen=True)
class CheckpointWeights:
    """The weights of a checkpoint that does not say how its input was filtered and scaled, so that the study must."""

    checkpoint: dict[str, Any]
    params: dict[str, Any]  # those of its hyperparameters that the model has
    seen: list[list[str]]  # see `Origin`


@dataclass(frozen=True)
class PretrainedFile:
    """A model that was pretrained elsewhere. `content` is the hash of its file."""

    path: str
    content: str
    model: Decoder | CheckpointWeights

    @classmethod
    def open(cls, path: str, kind: str) -> Self:
        if not Path(path).is_file():
            raise UserError(f"{path}: no such file.")
        content = file_digest(Path(path))
        return cls(path, content, _open(path, content, kind, name_of(kind)))

    @property
    def seen(self) -> list[list[str]]:
        """The recordings that it has learnt from, as far as it says. See `Origin`."""
        if isinstance(self.model, Decoder):
            return self.model.origin.seen
        return self.model.seen


@dataclass(frozen=True)
class ImportedWeights:
    """A file's weights as the store of fits holds them. A checkpoint's take on a candidate's epochs and scaling."""

    file: PretrainedFile
    spec: ModelSpec
    geometry: Geometry

    @property
    def key(self) -> str:
        if isinstance(self.file.model, Decoder):
            return self.file.content
        return digest(self.file.content, self.spec.plain(), asdict(self.geometry))

    def trained(self) -> Trained:
        """Raises a `UserError` if the weights do not fit the network."""
        model = self.file.model
        if isinstance(model, Decoder):
            return model.model
        from p300lit.decoder.ckpt import trained_with  # loads torch

        scaler = Scaler(self.spec.steps, len(self.geometry.channels))
        scaler.is_fitted = not scaler.learns
        return trained_with(self.spec, self.geometry, scaler, model.checkpoint, self.file.path)


@lru_cache(maxsize=4)
def _open(path: str, content: str, kind: str, code: str) -> Decoder | CheckpointWeights:
    """`content` and `code` keep a changed file or class from being served from memory."""
    if Path(path).suffix in (".ckpt", ".pt", ".pth"):
        return _open_ckpt(path, kind)
    _require_kind(path, stored_kinds(path)[0], kind)
    return Decoder.load(path, trust=is_users(kind))  # the study itself names the class


def _require_kind(path: str, stored: str, kind: str) -> None:
    if stored != kind:
        raise UserError(f"{path} holds the model '{stored}', not '{kind}'.")


def _open_ckpt(path: str, kind: str) -> Decoder | CheckpointWeights:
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
    return CheckpointWeights(checkpoint, params, ours.get("seen", []))
