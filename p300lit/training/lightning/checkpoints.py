"""A fit's checkpoint as arrays and JSON, since a workspace holds no pickles."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from p300lit.errors import UserError, blaming_the_workspace
from p300lit.files import Arrays, DamagedFile, read_bundle, write_bundle
from p300lit.training.lightning.both_packages import CheckpointIO

IN_MEMORY = Path("kept-in-memory")  # a checkpoint that is saved under this path is never written
_SEQUENCES = {"list": list, "tuple": tuple, "set": set}


def write_checkpoint(path: Path, checkpoint: Mapping[str, Any]) -> None:
    """One that holds other objects is not written. Its fit then starts afresh after a crash, and ends the same."""
    arrays: Arrays = {}
    with suppress(TypeError), blaming_the_workspace():
        write_bundle(path, {"checkpoint": _plain(checkpoint, arrays)}, arrays)


def dump_checkpoint(checkpoint: Mapping[str, Any]) -> tuple[dict[str, Any], Arrays]:
    """A trained model's, as plain data and the arrays that this names."""
    plain: dict[str, Any] = {}
    arrays: Arrays = {}
    for key, entry in checkpoint.items():
        try:
            plain[key] = _plain(entry, arrays)
        except TypeError as error:
            raise UserError(
                f"checkpoint['{key}'] holds what only a pickle could store ({error}). Let on_save_checkpoint and "
                "get_extra_state give tensors, arrays, numbers and text, or lists and dictionaries of those."
            ) from None
    return plain, arrays


def restore_checkpoint(plain: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
    return {key: _restored(entry, arrays) for key, entry in plain.items()}


def read_checkpoint(path: Path | None) -> dict[str, Any] | None:
    """None unless it is there and whole."""
    if path is None:
        return None
    try:
        with blaming_the_workspace():
            header, arrays = read_bundle(path)
    except DamagedFile:
        return None
    if "checkpoint" in header:
        return _restored(header["checkpoint"], arrays)
    return None


def _plain(value: Any, arrays: Arrays) -> Any:
    """Numbers and text as they are, and anything else as [its type, its content]."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, Tensor | np.ndarray):
        name = str(len(arrays))
        arrays[name] = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
        if arrays[name].dtype.hasobject:
            raise TypeError("an array of objects")
        return ["tensor" if isinstance(value, Tensor) else "array", name]
    if isinstance(value, Mapping):
        items = [[_plain(key, arrays), _plain(item, arrays)] for key, item in value.items()]
        return ["counter" if isinstance(value, Counter) else "dict", items]
    if type(value) in _SEQUENCES.values():
        return [type(value).__name__, [_plain(item, arrays) for item in value]]
    raise TypeError(type(value).__name__)


def _restored(plain: Any, arrays: Arrays) -> Any:
    if not isinstance(plain, list):
        return plain
    kind, content = plain
    if kind == "tensor":
        return torch.tensor(arrays[content])
    if kind == "array":
        return arrays[content]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_restored(item, arrays) for item in content)
    items = {_restored(key, arrays): _restored(item, arrays) for key, item in content}
    return Counter(items) if kind == "counter" else items


class WorkspaceCheckpoints(CheckpointIO):
    """Lightning's plugin for the fit's own checkpoints. Those of a user's `ModelCheckpoint` stay torch's.

    `on_save` sees each with its path.
    """

    def __init__(
        self, fit_checkpoint: Path | None, usual: CheckpointIO, on_save: Callable[[dict[str, Any], Path], None]
    ) -> None:
        self.fit_checkpoint, self.usual, self.on_save = fit_checkpoint, usual, on_save

    def _is_the_fits(self, path: Any) -> bool:
        return Path(path) == self.fit_checkpoint

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        self.on_save(checkpoint, Path(path))
        if self._is_the_fits(path):  # the module is built anew from the study, so it needs no hyperparameters
            write_checkpoint(Path(path), {key: v for key, v in checkpoint.items() if "hyper_parameters" not in key})
        elif Path(path) != IN_MEMORY:
            self.usual.save_checkpoint(checkpoint, path, storage_options)

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        if self._is_the_fits(path):
            return read_checkpoint(Path(path)) or {}
        return self.usual.load_checkpoint(path, *arguments, **options)

    def remove_checkpoint(self, path: Any) -> None:
        self.usual.remove_checkpoint(path)
