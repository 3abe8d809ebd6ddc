"""Lightning's `.ckpt` files: what ours say of a network's input, and opening any without running its code."""

import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.settings import Epoching, Steps
from p300lit.errors import UserError
from p300lit.training.examples.scaler import Scaler


@dataclass(frozen=True)
class Input:
    """How the epochs that a network learnt from were made of recordings."""

    epoching: Epoching
    scaler: Scaler
    in_microvolts: bool
    reading: dict[str, Any]  # see `Provenance`

    @classmethod
    def of(cls, epochs: Epochs, scaler: Scaler) -> Self | None:
        """None unless the epochs come from `p300lit.read`."""
        if epochs.epoching is None or epochs.provenance is None:
            return None
        return cls(epochs.epoching, scaler, epochs.provenance.in_microvolts, epochs.provenance.reading)

    def plain(self) -> dict[str, Any]:
        """Tensors and plain data, which torch opens with `weights_only`."""
        return {
            "cut": self.epoching.plain(),
            "steps": self.scaler.steps.plain(),
            "subjects": [str(name) for name in self.scaler.subjects],
            "scaler": {name: torch.tensor(array) for name, array in self.scaler.arrays().items()},
            "in_microvolts": self.in_microvolts,
            "reading": self.reading,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        arrays = {name: tensor.cpu().numpy() for name, tensor in plain["scaler"].items()}
        scaler = Scaler.of_arrays(Steps(**plain["steps"]), plain["subjects"], arrays)
        return cls(Epoching(**plain["cut"]), scaler, plain["in_microvolts"], plain["reading"])


def read_ckpt(path: Path) -> dict[str, Any]:
    """A checkpoint of Lightning's, or a bare `state_dict` in the same form."""
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if not zipfile.is_zipfile(path):
            raise UserError(f"{path}: not a checkpoint, or a damaged one.") from None
        raise UserError(
            f"{path}: it holds objects other than tensors and plain data, which are never unpickled. Where you trust "
            "it, load it and save its weights alone: torch.save(module.state_dict(), 'weights.ckpt')."
        ) from None
    except Exception:  # torch reports a bad file with errors of every type
        raise UserError(f"{path}: not a checkpoint, or a damaged one.") from None
    if isinstance(content, dict) and "state_dict" in content:
        checkpoint = content
    else:
        checkpoint = {"state_dict": content}
    weights = checkpoint["state_dict"]
    if not (isinstance(weights, dict) and all(isinstance(tensor, torch.Tensor) for tensor in weights.values())):
        raise UserError(f"{path}: it holds no network's weights.")
    return checkpoint
